"""The grid solver's options, and its course: start, improve, evaluate, and repeat."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.model import solutions
from sbi_struct.model.flags import flag
from sbi_struct.model.solutions import Accuracy, Visit
from sbi_struct.solvers import visits
from sbi_struct.solvers.assessment import assess, error_table, grid_places
from sbi_struct.solvers.grid.iteration import Plan, evaluate, improve, iterate_traced, started
from sbi_struct.solvers.grid.layout import blank_grid, choice_counts
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.policy import Policy, select
from sbi_struct.solvers.problems import BellmanProblem, region
from sbi_struct.solvers.problems.problem import describe
from sbi_struct.solvers.storage import Record, solves

_CYCLING = "Raise iterations, or if prices make it cycle, points or tolerance."


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSolver:
    """Solves a `BellmanProblem` at one parameter value, by policy iteration on a grid.

    It follows Duarte and Fonseca (2026, appendix A.5), with the exact reward and linear
    interpolation between grid points.

    Args:
        points: Grid points for each continuous state: a count, or name → a count, an increasing
            array that spans the state's range, or a function of `p` that gives one. By default
            about 4,000 in all.
        choices: Evenly spaced choices for each control: a count, or name → count. By default about
            100 in all.
        zoom: Times that the step is halved around the best choice; 0 keeps to `choices`.
        nodes: Gauss-Hermite nodes for each shock.
        tolerance: The mean Bellman residual at which to stop, relative to the spread of the reward.
        iterations: The most rounds of improvement and evaluation.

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
        problem: BellmanProblem,
        params: Mapping[str, Any] | None = None,
        *,
        start: Policy | None = None,
        progress: bool = True,
    ) -> Policy:
        """The policy at `params`. From a `start`, the search for each choice is local."""
        plan, grid = self._begin(problem, params, start)
        problem.check_discount(grid.params)
        region.check_ranges("states", problem.state_ranges(grid.params), describe(grid.params))
        with one_blas_thread(), progress_bar("Policy iteration", self.iterations, progress) as bar:
            for done in range(self.iterations):
                shares, best = improve(problem, plan, grid)
                if (stuck := np.isinf(best)).any():
                    s = grid.states_at(problem, stuck.argmax())
                    raise ModelError(
                        f"No choice has a finite reward at {stuck.sum():,} of the grid's states, "
                        f"as{describe(s)}. Narrow the range of the states, or raise choices."
                    )
                residual = float(grid.residual(best))
                if done and residual <= self.tolerance:
                    break
                grid = evaluate(problem, self.nodes, grid._replace(shares=shares))
                bar.update()

        grid = grid.finished(problem)
        within = grid_places(problem, grid.params)
        judged = assess(problem, grid, self.nodes, generator(0, "grid"), within)
        warnings = judged.warnings(problem, "Raise points, choices or nodes.")
        if residual > self.tolerance:
            warnings.append(
                f"Policy iteration had not converged after {self.iterations} rounds: the Bellman "
                f"residual on the grid is {residual:.1e}. {_CYCLING}"
            )
        warn(warnings)
        return Policy(problem, grid, judged.table, warnings, Record(collapsed=judged.collapsed))

    def solve_traced(
        self, problem: BellmanProblem, params: Mapping[str, Any], *, start: Policy | None = None
    ) -> Policy:
        """`solve` for use inside a model's `simulate`, where the parameters are traced.

        The policy's `errors` are NaN. The `Model` reports where the iteration did not converge,
        and measures the errors on the states that it visits.
        """
        source = TracedGrid(self, problem)
        solver = solutions.current.get().replacements.get(source, self)
        plan, grid = solver._begin(problem, params, start)
        grid, residual = iterate_traced(problem, plan, solver.tolerance, solver.iterations, grid)
        flag(
            f"Policy iteration had not converged after {solver.iterations} rounds. {_CYCLING}",
            ~(residual <= solver.tolerance),
        )
        return Policy(problem, grid.finished(problem), error_table(), [], solver=source)

    def _begin(self, problem: BellmanProblem, params: Any, start: Any) -> tuple[Plan, GridSolution]:
        if not isinstance(problem, BellmanProblem):
            raise ModelError(f"GridSolver solves a BellmanProblem; got {type(problem).__name__}.")
        p = select({} if params is None else params, problem.parameter_layout, "params")
        grid = blank_grid(problem, p, self.points, self.nodes)
        choices = choice_counts(problem, p, self.choices, self.nodes)
        if start is not None:
            if not solves(start, problem):
                raise ModelError("start must be a Policy that was solved for the same problem.")
            grid = started(problem, start.problem, start.solution, grid)
        return Plan(self.nodes, choices, self.zoom, start is not None), grid


@dataclass(frozen=True)
class TracedGrid:
    """A grid solver that runs inside a simulator, as the model knows it."""

    solver: GridSolver = field(compare=False)  # which a simulator may build anew in each call
    problem: BellmanProblem

    def accuracy(self, seen: list[Visit]) -> Accuracy:
        return visits.accuracy(self.problem, seen, (None, error_table(), [], Record()))
