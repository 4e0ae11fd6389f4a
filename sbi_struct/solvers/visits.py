"""A solution's errors at the states where a user's own simulation calls it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.errors import Notice, prefixed
from sbi_struct.model.solutions import Accuracy, Visit
from sbi_struct.solvers.assessment import POOR_ERROR, error_table, errors_at, summarized
from sbi_struct.solvers.problems import Named, Problem
from sbi_struct.solvers.solution import Solution

_POINTS = 1024  # kept from each call, and judged in all
_POINTS_EACH, _MOST_SOLUTIONS = 256, 8  # where each simulation finds a solution of its own


def record(
    own: list[Visit], problem: Problem, solution: Solution | None, s: Named, p: Named
) -> None:
    """Add a visit to `own` whenever the traced code runs. `s` and `p` have an axis of rows.

    `solution` is None unless it was found inside the simulation.
    """

    def keep(solution: Solution | None, points: Array) -> None:
        own.append(Visit(jax.tree.map(np.array, solution), np.array(points)))

    points = jax.vmap(lambda s, p: jnp.concatenate(problem.places(s, p)))(*_some((s, p)))
    jax.debug.callback(keep, *_unbatched(*jax.lax.stop_gradient((solution, points))))


def _some(rows: Any, count: int = _POINTS) -> Any:
    n = len(jax.tree.leaves(rows)[0])
    chosen = np.random.default_rng(0).permutation(n)[:count]
    return jax.tree.map(lambda array: array[chosen], rows)


@jax.custom_batching.custom_vmap
def _unbatched(solution: Any, points: Array) -> tuple[Any, Array]:
    """Under `vmap`, one set of points for the whole batch, and so one callback."""
    return solution, points


@_unbatched.def_vmap
def _join_batch(size: int, batched: Any, solution: Any, points: Array) -> tuple[Any, Any]:
    if any(jax.tree.leaves(batched[0])):  # each has its own solution, and the first stands for all
        given = [solution, points]
        solution, points = jax.tree.map(lambda x, many: x[0] if many else x, given, list(batched))
    else:
        points = _some(points.reshape(-1, points.shape[-1]))
    joined = _unbatched(solution, points)
    return joined, jax.tree.map(lambda _: False, joined)


def _visited_errors(problem: Problem, solution: Solution | None, visits: list[Visit]) -> np.ndarray:
    """The mean, median, 99% point and maximum of the absolute errors; NaN without visits."""
    if solution is None:
        chosen = _some(np.arange(len(visits)), _MOST_SOLUTIONS)
        groups, count = [visits[i] for i in chosen], _POINTS_EACH
    else:
        points = np.vstack([np.zeros((0, problem.point_size)), *(visit.points for visit in visits)])
        groups, count = [Visit(solution, points)], _POINTS
    found = []
    for solved, points in groups:
        if len(points := _some(points[np.isfinite(points).all(1)], count)):
            filled = points[np.arange(count) % len(points)]  # so that one program serves
            found.append(errors_at(problem, solved, filled)[: len(points)])
    return summarized(np.concatenate(found)) if found else np.full(4, np.nan)


def accuracy(
    problem: Problem,
    visits: list[Visit],
    solution: Solution | None = None,
    errors: pd.DataFrame | None = None,
    warnings: Sequence[str] = (),
    tolerance: float = POOR_ERROR,
) -> Accuracy:
    """A solution's errors on the states of these `visits`, with its own errors and warnings.

    Without a `solution`, each visit has one of its own.
    """
    visited = _visited_errors(problem, solution, visits)
    table, found = error_table(visited[None], ["visited"]), list(warnings)
    said = found and errors is not None and errors.iloc[0, 0] >= max(tolerance, visited[0] / 2)
    if visited[0] >= tolerance and not said:
        text = (
            f"The mean {problem.equation} error on the states that its simulations visit is "
            f"{visited[0]:.1e}, so the policy is not accurate there. Solve it more accurately, and "
            "fit again."
        )
        found.append(Notice("inaccurate-policy", text))
    found = prefixed("The model's solution: ", found)
    return Accuracy(problem.equation, pd.concat([table, errors]), found)
