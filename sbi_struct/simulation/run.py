"""Running a model's simulator."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, code_of, heard, quoted, warn
from sbi_struct.core.options import check_count, check_memory
from sbi_struct.core.types import FilePath
from sbi_struct.core.workers import TIMED_OUT
from sbi_struct.model.base import AnyModel, BaseModel
from sbi_struct.model.flags import Fault, require_no_fault
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.rows import Rows, batch_of, rows_of, run_rows
from sbi_struct.simulation.simulations import Simulations, require_finished
from sbi_struct.simulation.store import Store, current, with_stored_policies
from sbi_struct.simulation.tally import spend

_FLAGGED_SHARE = 0.001  # rarer flags, such as a 5-sd excursion of a state, move no estimate
_FAULTY_SHARE = 0.02


class Runs(NamedTuple):
    """The statistics of some simulations, a row each, and what their flags warn of."""

    statistics: np.ndarray
    warnings: list[str]
    causes: dict[int, str]  # of a black box's failed calls, by row
    timeouts: int


def simulate(
    model: BaseModel,
    n: int,
    seed: int = 0,
    store: FilePath | None = None,
    executor: Any = None,
    *,
    batch_size: int | None = None,
    progress: bool = True,
) -> Simulations:
    """Draw `n` parameter vectors from the prior and keep the statistics of a dataset from each.

    Simulation i depends only on `seed` and i: not on `n`, the batch size or who runs it.

    Args:
        store: A folder that keeps the simulations as they finish. Those that it holds already are
            not made again.
        executor: A Dask `Client` to simulate on.
        batch_size: Simulations in one compiled call; by default as many as suit the device.

    Example:
        runs = ss.simulate(model, 5000, seed=1)
        runs.statistics.describe()
        fit = ss.NNE().fit(model, runs)
    """
    model = with_stored_policies(store, checked_model(model))
    with using(executor):
        simulations = simulate_prior(model, n, seed, progress, batch_size, store)
    warn(simulations.warnings)
    return simulations


def simulate_prior(
    model: BaseModel,
    n: int,
    seed: int,
    progress: bool,
    batch_size: int | None = None,
    store: FilePath | None = None,
) -> Simulations:
    """`simulate` on the current cluster, if any. It returns its warnings and raises none."""
    model.require_unchanged()
    check_budget(model, n)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    space, labels = model.space, model.signature.statistics.labels
    rows = rows_of(space.values_of(space.draw(n, seed, "simulate"))[None], [seed], "simulate")
    kept = current.get() if store is None else Store(store, model, seed, batch_size)
    with heard() as raised:
        if kept is not None and kept.holds_prior_of(model, seed):
            spend(n)
            outputs, doubts = kept.run(rows, progress), kept.warnings
        else:
            outputs, doubts = _outputs(model, rows, progress, batch_size), []
        jax.effects_barrier()
    runs = _with_warnings(model, raised, rows[2], *outputs)
    require_survivors(model, rows[2], runs.statistics)
    return Simulations(
        pd.DataFrame(rows[2], columns=space.layout.labels, copy=False),
        pd.DataFrame(runs.statistics, columns=labels, copy=False),
        [*model.warnings, *doubts, *runs.warnings],
        runs.causes,
        runs.timeouts,
        int(seed),
        model.references,
    )


def simulate_at(
    model: BaseModel, values: np.ndarray, seed: int, stream: str, *, progress: bool = False
) -> Runs:
    """One dataset's statistics for each row of parameter values."""
    return simulate_each(model, values[None], [seed], stream, progress)[0]


def simulate_each(
    model: BaseModel, values: np.ndarray, seeds: Sequence[int], stream: str, progress: bool = False
) -> list[Runs]:
    """`simulate_at` for several seeds in one pass, with `values` as [seed, row, parameter]."""
    model.require_unchanged()
    with heard() as raised:
        outputs = _outputs(model, rows_of(values, seeds, stream), progress)
        jax.effects_barrier()
    parts = (np.split(output, len(seeds)) for output in outputs)
    found = list(map(partial(_with_warnings, model, raised), values, *parts))
    require_finished(sum(one.timeouts for one in found), len(outputs[0]))
    return found


def _outputs(model: BaseModel, rows: Rows, progress: bool, batch_size: int | None = None) -> Rows:
    """`run_rows`, through the current store if there is one."""
    spend(len(rows[0]))
    run = partial(run_rows, model, batch_size=batch_size, progress=progress)
    if (store := current.get()) is None:
        return run(rows)
    return store.resumed(store.runs_of(model), run, rows, batch_of(model, batch_size), model)


def _with_warnings(
    model: BaseModel,
    raised: list[str],
    values: np.ndarray,
    statistics: np.ndarray,
    flags: np.ndarray,
    texts: np.ndarray | None = None,
) -> Runs:
    """Turn the flags that simulations raised into warnings that say how many, and where."""
    require_no_fault(raised)
    causes, timeouts, warnings = {}, 0, list(raised)
    if texts is not None:
        causes = {int(i): texts[i].decode(errors="ignore") for i in np.flatnonzero(flags.any(1))}
        timeouts = int(flags[:, TIMED_OUT].sum())
    for message, hit in zip(model.signature.flags, flags.T, strict=True):
        if hit.mean() <= (0 if causes else _FLAGGED_SHARE):
            continue
        text = (
            f"In {hit.sum():,} of {len(hit):,} simulations{region(model, values, hit)}: {message}"
        )
        if causes:  # An exception's own text stays out, since warnings go into files and reports.
            first = int(hit.argmax())
            text += (
                f" The first was at {model.space.layout.describe(values[first])}: "
                f"{causes[first].partition('(')[0]}. The failures of ss.simulate give each cause "
                "in full."
            )
        if not isinstance(message, Fault):
            warnings.append(Notice(code_of(message), text))
        elif hit.mean() > _FAULTY_SHARE and hit.sum() > 1:
            raise ModelError(text)
        else:
            warnings.append(Notice("rare-fault", text))
    return Runs(model.excused(statistics), warnings, causes, timeouts)


def checked_model(model: AnyModel) -> AnyModel:
    """The model that a user gave, as its code stands now."""
    if not isinstance(model, BaseModel):
        call = " Call it first, as in simulators.brock_mirman()." if callable(model) else ""
        raise ModelError(f"Expected an ss.Model; got {type(model).__name__}.{call}")
    return model.today()


def check_budget(model: BaseModel, n: int) -> None:
    """Refuse a number of simulations that is not a count, or that memory cannot hold."""
    check_count("The number of simulations", n)
    columns = len(model.space.layout) + len(model.signature.statistics)
    check_memory("simulations", n, 32 * columns)  # the table and the copies that training makes


def require_survivors(model: BaseModel, values: np.ndarray, statistics: np.ndarray) -> None:
    """Refuse a model whose every simulation failed."""
    finite = np.isfinite(statistics)
    if not finite.all(1).any():
        names = np.array(model.signature.statistics.labels)[~finite[0]]
        raise ModelError(
            f"All {len(values):,} simulations failed. At {model.space.layout.describe(values[0])}"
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
            return f", {word} with {model.space.layout.labels[column]} {bound}"
    return ", in no one region of a single parameter"
