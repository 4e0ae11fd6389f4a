"""The grid solver's options, and the method that it takes for each kind of problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, Notice, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.model.flags import flag
from sbi_struct.solvers.aggregates import Economies, first_coefficients
from sbi_struct.solvers.assessment import DIVISION, assess, grid_places, require_finite_value
from sbi_struct.solvers.grid import lattice, time_iteration
from sbi_struct.solvers.grid.iteration import (
    Plan,
    evaluate,
    improve,
    induction,
    iterate_traced,
    started,
)
from sbi_struct.solvers.grid.layout import axes_of, blank_grid, choice_counts
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.grid.time_iteration import EulerGrid
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Named, Problem, region
from sbi_struct.solvers.problems.region import describe
from sbi_struct.solvers.solution import Solution, coefficients
from sbi_struct.solvers.storage import Record
from sbi_struct.solvers.traced import checked_parameters, traced_policy

_PASSES = 100  # of time iteration, for each of the `iterations`
_REVISIONS, _REVISED_TOLERANCE = 100, 1e-7  # of a forecast, and of the policy after each


class _Found(NamedTuple):
    grid: GridSolution | EulerGrid
    unsolved: Array | np.ndarray  # for each of the first rows, whether it has no solution
    residual: Array | float = 0.0


def _no_solution(problem: Problem, where: str) -> str:
    if isinstance(problem, BellmanProblem):
        return (
            f"No choice has a finite reward at {where}. Narrow the range of the states, or raise "
            "choices."
        )
    return (
        f"The Euler equations have no root at {where}. Narrow the range of the states, or name in "
        "binding any bound that a control rests on."
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSolver:
    """Solves a problem at one parameter value, on a grid with linear interpolation.

    A `BellmanProblem` is solved by policy iteration (Duarte and Fonseca 2026, appendix A.5), which
    for a `Choice` is Newton's method on the log-sum (Rust 1987), or with `ages` by backward
    induction. An `EulerProblem` is solved by time iteration.

    Args:
        points: Grid points for each continuous state: a count, or name → a count, an increasing
            array that spans the state's range, or a function of `p` that gives one. By default
            about 4,000 in all, or 20,000 over all ages.
        choices: Evenly spaced choices for each control: a count, or name → count. By default about
            100 in all.
        zoom: Times that the step is halved around the best choice; 0 keeps to `choices`.
        nodes: Gauss-Hermite nodes for each shock.
        tolerance: The mean Bellman residual at which to stop, relative to the spread of the reward;
            or about the relative error that is left in the roots of Euler equations.
        iterations: The most rounds of policy iteration, or hundreds of passes of time iteration.

    Example:
        policy = ss.solvers.GridSolver(points=201).solve(problem, {"beta": 0.9})
    """

    points: int | Mapping[str, Any] | None = None
    choices: int | Mapping[str, int] | None = None
    zoom: int = 8
    nodes: int = 7
    tolerance: float = 1e-10
    iterations: int = 200

    def __post_init__(self) -> None:
        for name in ("points", "choices"):
            if not isinstance(given := getattr(self, name), Mapping | None):
                check_count(name, given, least=2)
        check_count("zoom", self.zoom, least=0)
        check_count("nodes", self.nodes)
        check_between("tolerance", self.tolerance, 0, np.inf)
        check_count("iterations", self.iterations)

    def solve(
        self,
        problem: Problem,
        params: Mapping[str, Any] | None = None,
        *,
        start: Policy | None = None,
        progress: bool = True,
    ) -> Policy:
        """The policy at `params`. From a `start`, the search for each choice is local."""
        p = checked_parameters(self, problem, params, start)
        grid = self._blank(problem, p, start)
        region.check_ranges("states", problem.state_ranges(p), describe(p))
        if isinstance(problem, BellmanProblem):
            problem.check_discount(p)
        if isinstance(grid, EulerGrid) and problem.forecast_layout:
            grid, unsolved, residual = self._equilibrium(problem, grid, progress)
        elif isinstance(problem, BellmanProblem) and not problem.horizon:
            grid, unsolved, residual = self._policy_iteration(problem, grid, start, progress)
        else:
            grid, unsolved, residual = self._compiled(problem, grid, start)
        if unsolved.all() and isinstance(problem, BellmanProblem):
            raise ModelError(
                f"The reward is NaN or infinite for every state and choice{describe(p)}. {DIVISION}"
            )
        if unsolved.any():  # the last ages are the first to be solved, and the cause of the others
            row = np.flatnonzero(unsolved)[-1 if problem.horizon else 0]
            s = describe(lattice.states_at(problem, grid, row))
            raise ModelError(
                _no_solution(problem, f"{unsolved.sum():,} of the grid's states, as{s}")
            )

        judged = assess(problem, grid, self.nodes, generator(0, "grid"), grid_places(problem, p))
        options = "points, choices" if isinstance(problem, BellmanProblem) else "points"
        warnings = judged.warnings(problem, f"Raise {options} or nodes.")
        if not residual <= self.tolerance:
            left = f": the {problem.equation} residual on the grid is {residual:.1e}"
            warnings.append(self._unconverged(problem, left))
        if warnings:
            require_finite_value(problem, p)
        warn(warnings)
        record = Record(collapsed=judged.collapsed, forecast_error=judged.forecast_error)
        return Policy(problem, grid, judged.table, warnings, record)

    def solve_traced(
        self, problem: Problem, params: Mapping[str, Any], *, start: Policy | None = None
    ) -> Policy:
        """`solve` for use inside a model's `simulate`. It can be batched and differentiated.

        The policy's `errors` are NaN. The `Model` reports where the iteration did not converge,
        and measures the errors on the states that it visits.
        """
        return traced_policy(self, problem, params, start)

    def solution_at(self, problem: Problem, p: Named, start: Policy | None) -> Solution:
        if problem.forecast_layout and start is None:
            raise ModelError(
                "Learning a forecast of the aggregates is too slow for each simulation. Solve once "
                "with EulerSolver, and use that policy, or give it as start to take its forecast."
            )
        grid, unsolved, residual = self._compiled(problem, self._blank(problem, p, start), start)
        if problem.horizon or isinstance(problem, EulerProblem):
            text = _no_solution(problem, "some of the grid's states")
            flag(Notice("unsolved-states", text), jnp.any(unsolved))
        if not problem.horizon:
            flag(self._unconverged(problem), jnp.logical_not(residual <= self.tolerance))
        return grid

    def _rounds(self, problem: Problem) -> int:
        return self.iterations * (_PASSES if isinstance(problem, EulerProblem) else 1)

    def _unconverged(self, problem: Problem, detail: str = "") -> Notice:
        method = "Time" if isinstance(problem, EulerProblem) else "Policy"
        return Notice(
            "solver-not-converged",
            f"{method} iteration had not converged after {self._rounds(problem)} rounds{detail}. "
            "Raise iterations, or if prices make it cycle, points or tolerance.",
        )

    def _blank(self, problem: Problem, p: Named, start: Policy | None) -> Any:
        """The grid before it is solved: a `GridSolution` or an `EulerGrid`, as the problem is."""
        if isinstance(problem, BellmanProblem):
            grid = blank_grid(problem, p, self.points, self.nodes)
            return grid if start is None else started(problem, start.problem, start.solution, grid)
        blank = EulerGrid(p, axes_of(problem, p, self.points, self.nodes), jnp.zeros(0))
        if problem.forecast_layout:
            believed = coefficients(start.solution) if start else first_coefficients(problem)
            blank = blank._replace(coefficients=jnp.asarray(believed, float))
        if start is None:
            return time_iteration.started(problem, problem, None, blank)
        return time_iteration.started(problem, start.problem, start.solution, blank)

    def _plan(self, problem: BellmanProblem, grid: GridSolution, start: Policy | None) -> Plan:
        choices = choice_counts(problem, grid.params, self.choices, self.nodes)
        return Plan(self.nodes, choices, self.zoom, start is not None)

    def _compiled(self, problem: Any, grid: Any, start: Policy | None) -> _Found:
        """The whole solution in one program."""
        limits = self.tolerance, self._rounds(problem)
        if isinstance(problem, EulerProblem) and problem.horizon:
            return _Found(*time_iteration.backward(problem, self.nodes, self.tolerance, grid))
        if isinstance(problem, EulerProblem):
            y = jnp.zeros_like(grid.table)
            grid, last, change = time_iteration.stationary(problem, self.nodes, *limits, grid, y)
            return _Found(grid, last.failed, change)
        plan, residual = self._plan(problem, grid, start), 0.0
        if problem.horizon:
            grid = induction(problem, plan, grid)
        else:
            grid, residual = iterate_traced(problem, plan, *limits, grid)
        return _Found(grid.finished(problem), ~jnp.isfinite(grid.values), residual)

    def _policy_iteration(
        self, problem: BellmanProblem, grid: GridSolution, start: Policy | None, progress: bool
    ) -> _Found:
        """With each policy evaluated exactly, by SciPy's sparse solvers."""
        plan, rounds = self._plan(problem, grid, start), self._rounds(problem)
        with one_blas_thread(), progress_bar("Policy iteration", rounds, progress) as bar:
            for done in range(rounds):
                shares, best = improve(problem, plan, grid)
                if (unsolved := np.isinf(best)).any():
                    return _Found(grid, unsolved)
                residual = float(grid.residual(best))
                if done and residual <= self.tolerance:
                    break
                grid = evaluate(problem, self.nodes, grid._replace(shares=shares))
                bar.update()
        return _Found(grid.finished(problem), unsolved, residual)

    def _equilibrium(self, problem: Problem, grid: EulerGrid, progress: bool) -> _Found:
        """Time iteration, in turn with revisions of the forecast of the aggregates."""
        within, y = grid_places(problem, grid.params), jnp.zeros_like(grid.table)
        economies = Economies(problem, within, generator(0, "economies"))
        rounds = self._rounds(problem)
        solve = partial(time_iteration.stationary, problem, self.nodes)
        with progress_bar("Revising the forecast", _REVISIONS, progress) as bar:
            for done in range(_REVISIONS):
                grid, last, _ = solve(max(self.tolerance, _REVISED_TOLERANCE), rounds, grid, y)
                revised = economies.revised(grid, done / _REVISIONS)
                grid, y = grid._replace(coefficients=jnp.asarray(revised)), last.outputs
                bar.update()
        grid, last, change = solve(self.tolerance, rounds, grid, y)
        return _Found(grid, last.failed, change)
