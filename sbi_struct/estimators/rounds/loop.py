"""The loop: train, simulate, fit moment networks, estimate, shrink the bounds, and repeat."""

import inspect
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, ModelError, Notice, quoted, warn
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import child_seed
from sbi_struct.estimators.moment_networks.estimator import MomentNetworks
from sbi_struct.estimators.moment_networks.rough import polished
from sbi_struct.estimators.rounds.journal import Journal
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.search import PointAnswer
from sbi_struct.inference.matching.shrinkage import shrink
from sbi_struct.inference.refine import cut_to
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.observed import Observed
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.results.result import Result
from sbi_struct.simulation.batching import on_devices
from sbi_struct.simulation.run import checked_model, simulate_prior
from sbi_struct.simulation.simulations import Simulations
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import region
from sbi_struct.solvers.solver import Solver


@dataclass(frozen=True, eq=False, repr=False)
class Rounds:
    """An estimate made in rounds. `ss.solve_and_estimate` makes one.

    Attributes:
        result: The last round's estimate.
        fit: The moment networks that gave it. Their `model` has the last bounds.
        policy: The last solution, which holds within those bounds.
        simulations: Each round's simulations.
        history: By round: the `seconds` that it took, the `simulations` that its moment networks
            learned from, and the share of the prior's `volume` that it covered.
        estimates: By round, each parameter's estimate. With `rough=True`, all but the last are
            finished on the simulator itself.
        bounds: By round and parameter, the `lower` and `upper` bound.
    """

    result: Result
    fit: Fit
    policy: Any
    simulations: list[Simulations]
    history: pd.DataFrame
    estimates: pd.DataFrame
    bounds: pd.DataFrame

    def __repr__(self) -> str:
        return f"{self.result!r}\n\n{self.history.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        return self.result._repr_html_() + self.history.to_html(float_format="{:.3g}".format)


def solve_and_estimate(
    problem: Any,
    build: Callable[[Any], BaseModel],
    *,
    statistics: Any,
    covariance: Any,
    solver: Solver,
    estimator: MomentNetworks | None = None,
    simulations: Sequence[int] = (4000, 2000, 2000),
    store: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Rounds:
    """Estimate a dynamic model while its nets go on training where the estimate lies.

    Each round simulates with the latest nets, fits moment networks to all simulations within its
    bounds, estimates, and shrinks the bounds. Meanwhile the nets train on within those bounds: with
    several devices at the same time, on the first of them, and otherwise in turn.

    Args:
        problem: What the solver solves. For a solver of your own it may be any object with
            `parameters`, a dict from names to (low, high).
        build: `build(policy)` returns the `Model` that simulates with that policy.
        statistics: The observed moments, and `covariance` their covariance, as for `Fit.infer`.
        solver: An `EulerSolver`, a `BellmanSolver`, or a `ss.solvers.Solver` of your own.
        simulations: The count of new ones in each round.
        store: A folder for the nets, simulations and estimates. A rerun resumes from it, and may
            add rounds. Your own solver's solutions are not kept, and a rerun solves again.
    """
    estimator = MomentNetworks() if estimator is None else estimator
    _check(problem, solver, estimator, simulations, seed)
    if covariance is None:
        raise DataError(
            "covariance is needed, since only the last round simulates at its estimate."
        )
    journal, began = Journal(store, seed, solver), time.perf_counter()

    def solve(number: int, bounds: region.Ranges, previous: Any, seed: int) -> Any:
        call = partial(solver.solve_within, problem, bounds, previous, seed, progress)
        if (solution := journal.solution(number, problem, bounds, call)) is None:
            raise ModelError(f"{solver!r}.solve_within returned None. Return what build takes.")
        return solution

    def estimate(options: MomentNetworks, model: BaseModel, seed: int) -> tuple[Any, ...]:
        fit = options.fitted(model, pooled := _pooled(model, runs), seed, progress)
        fit, observed, answer = fit.answer_for(row, seed, progress)
        return fit, observed, answer, {"simulations": len(pooled), "estimate": answer.estimate}

    def shrunk(model: BaseModel, seed: int) -> dict[str, Any]:
        # Fresh simulations at the estimate matter only for the standard errors that are reported.
        fit, _, answer, record = estimate(replace(estimator, check_simulations=0), model, seed)
        box = model.space.box
        if isinstance(answer, PointAnswer):
            point = answer.point
            box = shrink(point, fit.backend.guards(point), progress)[0]
            if estimator.rough:
                record["estimate"] = point.search.moments.coordinates.values_of(polished(point))
        return record | {"box": box, "seconds": time.perf_counter() - began}

    policy = solve(0, dict(problem.parameters), None, seed)
    runs: list[Simulations] = []
    programs: dict[Any, Any] = {}  # which every round's simulator shares, with its own weights
    box, records = None, []
    for number, count in enumerate(simulations):
        last, stream = number == len(simulations) - 1, child_seed(seed, "round", number)
        model = checked_model(build(policy))
        model = model.sharing(programs) if isinstance(model, Model) else model
        if not number:
            row = Observed.of(model, None, statistics, covariance)
            assert row.covariance is not None
            journal.require_same("statistics", np.nan_to_num(row.statistics))
            journal.require_same("covariance", row.covariance.matrix)
        model = model if box is None else cut_to(model, box)
        bounds, folder = _bounds(model), journal.path(f"simulations-{number}")
        simulate = partial(simulate_prior, model, count, stream, progress, None, folder)
        if last:
            runs.append(simulate())
            fit, observed, answer, record = estimate(estimator, model, stream)
        else:
            ranges = _by_name(problem.parameters, bounds)
            onward = partial(solve, number + 1, ranges, policy, stream)
            policy, fresh = _side_by_side(onward, simulate)
            runs.append(fresh)
            record = journal.values(f"round-{number}", partial(shrunk, model, stream))
        volume = 1.0 if box is None else float(np.prod(box[1] - box[0]))
        seconds = record.get("seconds", time.perf_counter() - began)
        records.append(record | {"seconds": seconds, "volume": volume, "bounds": bounds})
        box, began = record.get("box"), time.perf_counter()

    # Nets that only give a grid its start are not among the model's own policies.
    doubts = policy.warnings if isinstance(policy, Policy) else _unsolved(problem.parameters, runs)
    answer.warnings += [one for one in doubts if not any(one in own for own in fit.warnings)]
    result = fit.result(observed, answer, stream, covariance)
    steps = {
        "solve_and_estimate": f"seed {seed}, simulations {tuple(simulations)}",
        "Solver": repr(solver),
    }
    result.origin = replace(result.origin, steps=steps)
    warn(result.warnings)
    table = pd.DataFrame(records).rename_axis("round")
    history = table[["seconds", "simulations", "volume"]]
    estimates = pd.DataFrame(np.stack(table["estimate"]), table.index, result.covariance.index)
    bounds = pd.concat(dict(table["bounds"]), names=["round", "parameter"])
    return Rounds(result, fit, policy, runs, history, estimates, bounds)


def _check(problem: Any, solver: Any, estimator: Any, simulations: Any, seed: int) -> None:
    if not isinstance(solver, Solver):
        raise ModelError(
            "solver must be an EulerSolver, a BellmanSolver, or an instance of your own subclass "
            f"of ss.solvers.Solver; got {solver!r}."
        )
    try:
        inspect.signature(solver.solve_within).bind(*range(5))
    except TypeError:
        raise ModelError(
            f"{solver!r} must define solve_within(self, problem, bounds, previous, seed, progress)."
        ) from None
    region.check_ranges("problem.parameters", getattr(problem, "parameters", None))
    if not isinstance(estimator, MomentNetworks):
        raise TypeError(f"estimator must be an ss.MomentNetworks(...); got {estimator!r}.")
    if not isinstance(simulations, Sequence) or not simulations:
        raise ValueError(
            f"simulations must list a count for each round, as in (900, 300); got {simulations!r}."
        )
    for count in simulations:
        check_count("Each round's simulations", count, least=50)
    check_count("seed", seed, least=0)


def _side_by_side(train: Callable[[], Any], simulate: Callable[[], Any]) -> tuple[Any, Any]:
    first, *others = jax.local_devices()
    if not others:
        runs = simulate()
        return train(), runs

    def train_on_first() -> Any:
        with jax.default_device(first):
            return train()

    with ThreadPoolExecutor(1) as pool, on_devices(others):
        training = pool.submit(train_on_first)
        runs = simulate()
        return training.result(), runs


def _pooled(model: BaseModel, runs: list[Simulations]) -> Simulations:
    """Earlier draws that fall within the present bounds are draws from the present prior."""
    parameters = pd.concat([one.parameters for one in runs], ignore_index=True)
    statistics = pd.concat([one.statistics for one in runs], ignore_index=True)
    inside = model.space.contains(parameters.to_numpy())
    return Simulations(parameters[inside], statistics[inside], runs[-1].warnings)


def _bounds(model: BaseModel) -> pd.DataFrame:
    space, paired = model.space, model.space.elementwise[1]
    ends = space.bounds.astype(float)
    if space.box is not None:
        edges = space.values_of(np.outer([-LIMIT, LIMIT], np.ones(space.dimension)))
        ends[:, paired] = edges[:, paired]
    return pd.DataFrame(ends.T, space.layout.labels, ["lower", "upper"])


def _by_name(ranges: region.Ranges, bounds: pd.DataFrame) -> region.Ranges:
    """The ranges, cut to the bounds. They stay whole for what the model does not name."""
    layout = region.layout_of(ranges)
    low, high = map(layout.split, bounds.reindex(layout.labels).to_numpy().T)
    return {k: (np.fmax(low[k], ranges[k][0]), np.fmin(high[k], ranges[k][1])) for k in ranges}


def _unsolved(ranges: region.Ranges, runs: list[Simulations]) -> list[str]:
    """A warning of simulations beyond the solver's ranges, which a `Policy` would give itself."""
    layout, drawn = region.layout_of(ranges), pd.concat([one.parameters for one in runs])
    values = layout.split(drawn.reindex(columns=layout.labels).to_numpy())
    beyond = [k for k, ends in region.as_arrays(ranges).items() if region.outside(values[k], ends)]
    if not beyond:
        return []
    text = (
        f"The prior of {quoted(beyond)} reaches beyond the range that was solved for, where the "
        "solution may be wrong. Widen it in problem.parameters, or narrow the prior."
    )
    return [Notice("outside-region", text)]
