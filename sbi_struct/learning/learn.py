"""`ss.learn_statistics`: its options, and the order of its steps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Dataset, Function
from sbi_struct.inference.noise import require_noise
from sbi_struct.learning import training
from sbi_struct.learning.features import checks_of
from sbi_struct.learning.gain import gain
from sbi_struct.learning.reading import KINDS, Pilot, piloted
from sbi_struct.learning.selection import POINTS, with_companions
from sbi_struct.learning.summary import (
    FeatureScaling,
    LearnedStatistics,
    attached,
    raw_features,
    without_rounding,
)
from sbi_struct.model.base import NO_SIMULATOR, AnyModel, BaseModel
from sbi_struct.model.outputs import Joined
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.run import check_budget, checked_model, simulate_at

_LEAST_SIMULATIONS = 2000
_PILOTS, _EXAMPLES, _HELD_OUT = 200, 5, 1000
_REPLICATES = 100  # at each point where the statistics' noise is measured
_RAW = "features of the data"


def learn_statistics(
    model: AnyModel,
    kind: str,
    simulations: int | None = None,
    seed: int = 0,
    progress: bool = True,
    *,
    columns: Sequence[str] | None = None,
    unit: str | None = None,
    time: str | None = None,
    executor: Any = None,
) -> AnyModel:
    """The same model, with statistics that are learned from its raw data added to any of its own.

    A net learns the posterior mean of each parameter, and those are the statistics `learned[...]`.
    Some plain descriptions of the data go with them, by which `infer` tests the model's fit. The
    new model's `gain` says what its own statistics lose, and its `save` keeps what was learned.

    Args:
        model: It needs no `summarize`. Covariates count if `simulate` returns them as columns, and
            NaN marks a value that is missing by design.
        kind: "sample" for rows in no order; "series" for a row for each period, oldest first; or
            "panel" for arrays of shape (units, periods).
        simulations: In all; by default 60,000 for each of two to four parameters, or 8,000 in a
            black box.
        columns: The entries of a dataset to learn from; by default all but dates.
        unit, time: For a black box whose panel has a row for each unit and period, those columns.
        executor: A Dask `Client` to simulate on.

    Example:
        learned = ss.learn_statistics(model, "series")
        print(learned.gain)
        result = ss.NPE().fit(learned).infer(data)
    """
    model = checked_model(model)
    check_choice("kind", kind, KINDS)
    check_count("seed", seed, least=0)
    if model.simulate is None:
        raise ModelError(NO_SIMULATOR)
    if model.learned is not None:
        raise ModelError(
            "This model has learned statistics already. Give the one that it came from."
        )
    simulations = _default_budget(model) if simulations is None else simulations
    check_count("simulations", simulations, least=_LEAST_SIMULATIONS)
    keys = _keys(model, kind, unit, time)
    columns = [columns] if isinstance(columns, str) else columns
    if columns is None and model.equilibrium is not None and model.summarize is not None:
        # Those that only the conditions need are not in the data.
        columns = list(data) if isinstance(data := model.signature.data, dict) else None

    bare = _summarized(model.largest, lambda _: {"nothing": 0.0})
    datasets = partial(_datasets, bare, min(simulations // 20, _PILOTS))
    pilot = piloted(datasets, kind, columns, keys)
    with using(executor):
        examples = list(islice(datasets(), _EXAMPLES))
        learned = _learned(model, pilot, examples, simulations, seed, progress)
    return attached(model, learned)


def _default_budget(model: BaseModel) -> int:
    each = 60_000 if model.traced else 8000
    return each * int(np.clip(model.space.dimension, 2, 4))


def _keys(
    model: BaseModel, kind: str, unit: str | None, time: str | None
) -> tuple[str, str] | None:
    if unit is None and time is None:
        return None
    if kind != "panel" or unit is None or time is None:
        raise ValueError("unit and time go together, and only with kind='panel'.")
    if model.traced:
        raise ModelError(
            "unit and time are for a BlackBoxModel. In a Model, let simulate return arrays of "
            "shape (units, periods), and let prepare reshape the observed table to those."
        )
    return unit, time


def _summarized(model: BaseModel, more: Function, own: bool = False) -> BaseModel:
    """The model with `more` as its summarize, after any of its `own` statistics if so asked."""

    def change(one: BaseModel) -> BaseModel:
        summarize = Joined(one.summarize, more) if own else more
        return replace(one, summarize=summarize, equilibrium=None)

    return model.changed(change)


def _datasets(model: BaseModel, count: int) -> Iterator[Dataset]:
    """From the prior, one at a time, and without those that a black box failed to give."""
    _ = model.signature  # which refuses a simulator that never works
    values = model.space.values_of(model.space.reference[:count])
    found = (model.dataset_at(index, value)[0] for index, value in enumerate(values))
    return (data for data in found if data is not None)


def _named_features(*given: Any) -> dict[str, Any]:
    return {_RAW: raw_features(*given)}


def _simulated(
    model: BaseModel, z: np.ndarray, seed: int, stream: str, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each dataset's own statistics, with any sample size, and its raw features."""
    rows = simulate_at(model, model.space.values_of(z), seed, stream, progress=progress).statistics
    place = model.signature.statistics.slices[_RAW]
    return np.delete(rows, place, 1), rows[:, place]


def _learned(
    model: BaseModel,
    pilot: Pilot,
    examples: list[Dataset],
    simulations: int,
    seed: int,
    progress: bool,
) -> LearnedStatistics:
    excerpt, space, size = training.Excerpt.of(pilot), model.space, model.space.dimension
    like, of_excerpts = excerpt.features(examples[0]), _summarized(model.largest, excerpt.__call__)
    require_noise(of_excerpts, "Learning statistics")
    first = training.held_excerpts(of_excerpts, simulations // 3)
    net = training.trained_pooling(of_excerpts, like, first, seed, progress)

    whole = _summarized(model, partial(_named_features, pilot.reading, net), own=True)
    check_budget(whole, simulations - first)
    z = space.draw(simulations - first, seed, "features")
    own, raw = _simulated(whole, z, seed, "features", progress)
    ok = np.isfinite(raw).all(1)
    training.require_enough(ok.sum(), len(z))
    z, own, raw, held_out = z[ok], own[ok], raw[ok], min(_HELD_OUT, ok.sum() // 5)
    raw = without_rounding(raw, pilot.reading, examples)
    scaling = FeatureScaling.of(raw, like.fit_count + net.outputs)
    rng = generator(seed, "posterior of features")
    head = training.trained_head(scaling(raw[held_out:]), z[held_out:], rng, progress)
    labels = space.z_layout.labels
    learned = LearnedStatistics(pilot.reading, net, scaling, *head, labels, {}, {}, pd.DataFrame())

    points = z[:POINTS].repeat(min(_REPLICATES, simulations // 50), 0)
    replicates = _simulated(whole.largest, points, seed, "replicates", False)
    learned = with_companions(learned, checks_of(like, pilot.reading.names), raw, *replicates)
    table = gain(space, z, own, learned.candidates(raw)[:, : 2 * size], held_out, seed)
    if model.largest.summarize is None:  # a sample size alone tells nothing
        table = table.assign(without=table["prior"], ratio=table["with"] / table["prior"])
    return replace(learned, gain=table)
