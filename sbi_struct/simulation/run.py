"""Running a model's simulator."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.errors import ModelError, quoted, warn
from sbi_struct.model.model import BaseModel
from sbi_struct.model.options import check_count, check_memory
from sbi_struct.model.seeds import key_data
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations

_FLAGGED_SHARE = 0.001  # rarer flags, such as a 5-sd excursion of a state, move no estimate


class Runs(NamedTuple):
    statistics: np.ndarray
    warnings: list[str]


def simulate(
    model: BaseModel,
    n: int,
    seed: int = 0,
    *,
    batch_size: int | None = None,
    progress: bool = True,
) -> Simulations:
    """Draw `n` parameter vectors from the prior and keep the statistics of a dataset from each.

    Simulation i depends only on `seed` and i: not on `n`, the batch size or the number of cores.
    By default a batch is as large as fits in a core's cache.
    """
    simulations = simulate_prior(model, n, seed, batch_size, progress)
    warn(simulations.warnings)
    return simulations


def simulate_prior(
    model: BaseModel, n: int, seed: int, batch_size: int | None, progress: bool
) -> Simulations:
    check_model(model)
    check_budget(model, n)
    space, labels = model._space, model._signature.statistics.labels
    values = space.values_of(space.draw(n, seed, "simulate"))
    runs = simulate_at(model, values, seed, "simulate", batch_size=batch_size, progress=progress)
    require_survivors(model, values, runs.statistics)
    return Simulations(
        pd.DataFrame(values, columns=space.layout.labels, copy=False),
        pd.DataFrame(runs.statistics, columns=labels, copy=False),
        runs.warnings,
    )


def simulate_at(
    model: BaseModel,
    values: np.ndarray,
    seed: int,
    stream: str,
    *,
    batch_size: int | None = None,
    progress: bool = False,
) -> Runs:
    """One dataset's statistics for each row of parameter values."""
    return simulate_each(model, values[None], [seed], stream, batch_size, progress)[0]


def simulate_each(
    model: BaseModel,
    values: np.ndarray,
    seeds: Sequence[int],
    stream: str,
    batch_size: int | None = None,
    progress: bool = False,
) -> list[Runs]:
    """`simulate_at` for several seeds in one pass, with `values` as [seed, row, parameter]."""
    if batch_size is not None:
        check_count("batch_size", batch_size)
    n, signature = values.shape[1], model._signature
    keys = np.repeat([key_data(seed, stream) for seed in seeds], n, axis=0)
    indices = np.tile(np.arange(n, dtype=np.uint32), len(seeds))
    rows = keys, indices, values.reshape(len(keys), -1)
    outputs = _run_rows(model, model._run_batch, rows, batch_size, progress)

    def runs(values: np.ndarray, statistics: np.ndarray, flags: np.ndarray) -> Runs:
        warnings = [
            f"In {hit.sum():,} of {n:,} simulations{region(model, values, hit)}: {message}"
            for message, hit in zip(signature.flags, flags.T, strict=True)
            if hit.mean() > _FLAGGED_SHARE
        ]
        return Runs(statistics, warnings)

    return list(map(runs, values, *(np.split(output, len(seeds)) for output in outputs)))


def run_common(
    model: Any, keys: np.ndarray, values: np.ndarray, count: int, slopes: bool = False
) -> list[np.ndarray]:
    """Statistics as [row, dataset, statistic], and flags or, with `slopes`, their Jacobians.

    Rows with the same key have the same shocks.
    """
    indices = np.tile(np.arange(count, dtype=np.uint32), len(keys))
    rows = np.repeat(keys, count, axis=0), indices, np.repeat(values, count, axis=0)
    if slopes:  # which take several times the cache
        size = max(model._signature.batch_size // max(values.shape[1] // 4, 4), 1)
        outputs = _run_rows(model, model._run_with_slopes, rows, size)
    else:
        outputs = _run_rows(model, model._run_batch, rows)
    return [output.reshape(len(keys), count, *output.shape[1:]) for output in outputs]


def _run_rows(
    model: BaseModel,
    function: Callable[..., Any],
    rows: tuple[np.ndarray, ...],
    batch_size: int | None = None,
    progress: bool = False,
) -> Any:
    signature = model._signature  # a black box shares nothing: its code need not be thread-safe
    size = 1 if isinstance(model, BlackBoxModel) else batch_size or signature.batch_size
    return map_batches(
        function,
        rows,
        size,
        label="Simulating",
        progress=progress,
        workers=None if size <= signature.largest_shared else 1,
    )


def check_model(model: Any) -> None:
    if not isinstance(model, BaseModel):
        call = " Call it first, as in simulators.brock_mirman()." if callable(model) else ""
        raise ModelError(f"Expected an ss.Model; got {type(model).__name__}.{call}")


def check_budget(model: BaseModel, n: Any) -> None:
    check_count("The number of simulations", n)
    columns = len(model._space.layout) + len(model._signature.statistics)
    check_memory("simulations", n, 32 * columns)  # the table and the copies that training makes


def require_survivors(model: BaseModel, values: np.ndarray, statistics: np.ndarray) -> None:
    finite = np.isfinite(statistics)
    if not finite.all(1).any():
        names = np.array(model._signature.statistics.labels)[~finite[0]]
        raise ModelError(
            f"All {len(values):,} simulations failed. At {model._space.layout.describe(values[0])}"
            f", statistic {quoted(names)} is NaN or infinite. Call simulate and summarize there "
            "to find the cause."
        )


def region(model: BaseModel, values: np.ndarray, hit: np.ndarray) -> str:
    """Where the marked simulations lie, as a phrase such as ', all with rho > 0.97'."""
    if hit.all():
        return ""
    for word, tail in (("all", 0.0), ("most", 0.2)):
        low, high = np.quantile(values[hit], [tail, 1 - tail], axis=0)
        shares = np.stack([(values >= low).mean(0), (values <= high).mean(0)])
        side, column = np.unravel_index(shares.argmin(), shares.shape)
        inside = shares[side, column]
        # Rule out a region that scattered marks would fall in by chance.
        if inside < 0.9 - 2 * tail and inside ** ((1 - tail) * hit.sum()) < 0.01:
            bound = f"< {high[column]:.3g}" if side else f"> {low[column]:.3g}"
            return f", {word} with {model._space.layout.labels[column]} {bound}"
    return ", in no one region of a single parameter"
