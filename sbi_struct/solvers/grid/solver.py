"""The grid solver's options, and the method that it takes for each kind of problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.model.flags import flag
from sbi_struct.solvers import forecasts
from sbi_struct.solvers.assessment import DIVISION, assess, grid_places, require_finite_value
from sbi_struct.solvers.economies import Economies
from sbi_struct.solvers.grid import lattice, time_iteration
from sbi_struct.solvers.grid.backward import induction
from sbi_struct.solvers.grid.iteration import Plan, evaluate, improve, iterate_traced, started
from sbi_struct.solvers.grid.layout import axes_of, blank_grid, choice_counts
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.grid.time_iteration import EulerGrid
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Named, Problem, region
from sbi_struct.solvers.problems.statement import describe
from sbi_struct.solvers.solution import Solution
from sbi_struct.solvers.storage import Record
from sbi_struct.solvers.traced import checked_parameters, traced_policy

_CYCLING = "Raise iterations, or if prices make it cycle, points or tolerance."
_PASSES = {"Bellman": 1, "Euler": 100}  # for each of the `iterations`
_METHODS = {"Bellman": "Policy iteration", "Euler": "Time iteration"}
_STUCK = {
    "Bellman": (
        "No choice has a finite reward",
        "Narrow the range of the states, or raise choices.",
    ),
    "Euler": (
        "The Euler equations have no root",
        "Narrow the range of the states, or name in binding any bound that a control rests on.",
    ),
}
_REVISIONS, _REVISED_TOLERANCE = 100, 1e-7  # of a forecast, and of the policy after each


class _Found(NamedTuple):
    grid: Any
    stuck: Any  # for each of the first rows, whether it has no solution
    residual: Any = 0.0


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

    def rounds(self, problem: Problem) -> int:
        return self.iterations * _PASSES[problem.equation]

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
        if isinstance(problem, BellmanProblem) and not problem.horizon:
            grid, stuck, residual = self._policy_iteration(problem, grid, start, progress)
        elif problem.forecast_layout:
            grid, stuck, residual = self._equilibrium(problem, grid, progress)
        else:
            grid, stuck, residual = self._compiled(problem, grid, start)
        if np.all(stuck) and isinstance(problem, BellmanProblem):
            raise ModelError(
                f"The reward is NaN or infinite for every state and choice{describe(p)}. "
                + DIVISION
            )
        if np.any(stuck):  # the last rows are the first to be solved, and the cause of the others
            s, (fault, remedy) = (
                lattice.states_at(
                    problem, grid, np.flatnonzero(stuck)[-1 if problem.horizon else 0]
                ),
                _STUCK[problem.equation],
            )
            raise ModelError(
                f"{fault} at {stuck.sum():,} of the grid's states, as{describe(s)}. {remedy}"
            )

        judged = assess(problem, grid, self.nodes, generator(0, "grid"), grid_places(problem, p))
        options = "points, choices" if isinstance(problem, BellmanProblem) else "points"
        warnings = judged.warnings(problem, f"Raise {options} or nodes.")
        if not residual <= self.tolerance:
            warnings.append(
                f"{_METHODS[problem.equation]} had not converged after {self.rounds(problem)} "
                f"rounds: the {problem.equation} residual on the grid is {residual:.1e}. {_CYCLING}"
            )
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
        grid, stuck, residual = self._compiled(problem, self._blank(problem, p, start), start)
        if problem.horizon or isinstance(problem, EulerProblem):
            flag(
                "{} at some of the grid's states. {}".format(*_STUCK[problem.equation]), stuck.any()
            )
        if not problem.horizon:
            flag(
                f"{_METHODS[problem.equation]} had not converged after {self.rounds(problem)} "
                f"rounds. {_CYCLING}",
                ~(residual <= self.tolerance),
            )
        return grid

    def _blank(self, problem: Any, p: Named, start: Policy | None) -> Any:
        """The grid before it is solved."""
        if isinstance(problem, BellmanProblem):
            grid = blank_grid(problem, p, self.points, self.nodes)
            return grid if start is None else started(problem, start.problem, start.solution, grid)
        axes, coefficients = axes_of(problem, p, self.points, self.nodes), None
        solution: Any = start and start.solution
        if problem.forecast_layout:
            believed = solution.coefficients if start else forecasts.first_coefficients(problem)
            coefficients = jnp.asarray(believed, float)
        blank = EulerGrid(p, axes, jnp.zeros(0), coefficients)
        return time_iteration.started(problem, start.problem if start else problem, solution, blank)

    def _plan(self, problem: BellmanProblem, grid: GridSolution, start: Policy | None) -> Plan:
        choices = choice_counts(problem, grid.params, self.choices, self.nodes)
        return Plan(self.nodes, choices, self.zoom, start is not None)

    def _compiled(self, problem: Any, grid: Any, start: Policy | None) -> _Found:
        """The whole solution in one program."""
        limits = self.tolerance, self.rounds(problem)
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
        plan, rounds = self._plan(problem, grid, start), self.rounds(problem)
        with one_blas_thread(), progress_bar("Policy iteration", rounds, progress) as bar:
            for done in range(rounds):
                shares, best = improve(problem, plan, grid)
                if (stuck := np.isinf(best)).any():
                    return _Found(grid, stuck)
                residual = float(grid.residual(best))
                if done and residual <= self.tolerance:
                    break
                grid = evaluate(problem, self.nodes, grid._replace(shares=shares))
                bar.update()
        return _Found(grid.finished(problem), stuck, residual)

    def _equilibrium(self, problem: Any, grid: EulerGrid, progress: bool) -> _Found:
        """Time iteration, in turn with revisions of the forecast of the aggregates."""
        within, y = grid_places(problem, grid.params), jnp.zeros_like(grid.table)
        economies, rounds = (
            Economies(problem, within, generator(0, "economies")),
            self.rounds(problem),
        )
        solve = partial(time_iteration.stationary, problem, self.nodes)
        with progress_bar("Revising the forecast", _REVISIONS, progress) as bar:
            for done in range(_REVISIONS):
                grid, last, _ = solve(max(self.tolerance, _REVISED_TOLERANCE), rounds, grid, y)
                revised = economies.revised(grid, done / _REVISIONS)
                grid, y = grid._replace(coefficients=jnp.asarray(revised)), last.outputs
                bar.update()
        grid, last, change = solve(self.tolerance, rounds, grid, y)
        return _Found(grid, last.failed, change)
