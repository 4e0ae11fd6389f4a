"""Solving a Bellman equation on a grid, at one parameter value."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct._compile import jit
from sbi_struct._progress import progress_bar
from sbi_struct.model.errors import ModelError, missing_names, quoted, warn
from sbi_struct.model.options import check_between, check_count, check_memory
from sbi_struct.model.seeds import generator
from sbi_struct.solvers import region, sweeps
from sbi_struct.solvers.assessment import assess
from sbi_struct.solvers.bellman import centre_and_scale
from sbi_struct.solvers.bellman_problem import BellmanProblem
from sbi_struct.solvers.grid_solution import GridSolution
from sbi_struct.solvers.policy import Policy, select
from sbi_struct.solvers.problem import describe
from sbi_struct.solvers.region import Named
from sbi_struct.solvers.storage import outline

_STATES, _CHOICES = 4000, 100  # about as many in all, by default
_MOST_POINTS, _LEAST_POINTS = 1001, 9


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSolver:
    """Policy iteration with the exact reward, and linear interpolation between grid points.

    Args:
        points: Grid points for each continuous state: a count, or name → a count or an increasing
            array that spans the state's range. By default about 4,000 in all.
        choices: Evenly spaced choices for each control: a count, or name → count. By default about
            100 in all.
        zoom: Times that the step is halved around the best choice; 0 keeps to `choices`.
        nodes: Gauss-Hermite nodes for each shock.
        tolerance: The Bellman residual at which to stop, relative to the spread of the reward.
        iterations: The most rounds of improvement and evaluation.
    """

    points: int | Mapping[str, Any] | None = None
    choices: int | Mapping[str, int] | None = None
    zoom: int = 8
    nodes: int = 7
    tolerance: float = 1e-8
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
        """The policy at `params`. From a `start`, only choices near that policy's are tried."""
        if not isinstance(problem, BellmanProblem):
            raise ModelError(f"GridSolver solves a BellmanProblem; got {type(problem).__name__}.")
        p = select({} if params is None else params, problem._p, "params")
        choices = self._choices(problem, p)
        grid = self._blank(problem, p)
        if start is not None:
            if not isinstance(start, Policy) or outline(start.problem) != outline(problem):
                raise ModelError("start must be a Policy that was solved for the same problem.")
            shares, values = _sampled(problem, start.problem, start._solution, grid)
            counts = np.array(choices) - 1
            shares = shares if self.zoom else np.round(np.asarray(shares) * counts) / counts
            grid = grid._replace(shares=shares, values=values)
        grid, residual = self._iterate(problem, grid, choices, start is not None, progress)

        places = np.asarray(region.to_unit(p, region.as_arrays(problem.parameters)))
        judged = assess(problem, grid, self.nodes, generator(0, "grid"), places)
        warnings = judged.warnings(problem, "Raise points, choices or nodes.")
        if residual > self.tolerance:
            warnings.append(
                f"Policy iteration had not converged after {self.iterations} rounds: the Bellman "
                f"residual on the grid is {residual:.1e}. Raise iterations, or if prices make it "
                "cycle, points."
            )
        warn(warnings)
        return Policy(problem, grid, judged.table, warnings)

    def _iterate(
        self,
        problem: BellmanProblem,
        grid: GridSolution,
        choices: tuple[int, ...],
        local: bool,
        progress: bool,
    ) -> tuple[GridSolution, float]:
        residual = np.inf
        with progress_bar("Policy iteration", self.iterations, progress) as bar:
            for done in range(self.iterations):
                shares, worths = sweeps.improve(
                    problem, self.nodes, choices, self.zoom, local, grid
                )
                if (stuck := np.isinf(worths)).any():
                    s = sweeps.states_at(problem, grid, stuck.argmax())
                    raise ModelError(
                        f"No choice has a finite reward at {stuck.sum():,} of the grid's states, "
                        f"as{describe(s)}. Narrow the range of the states, or raise choices."
                    )
                residual = float(np.abs(np.asarray(worths) - grid.values).max() / grid.scale)
                if done and residual <= self.tolerance:
                    break
                grid = grid._replace(shares=shares)
                values, rewards = sweeps.evaluate(problem, self.nodes, grid)
                scale = np.float64(centre_and_scale(rewards)[1])
                grid = grid._replace(values=jax.device_put(values), scale=jax.device_put(scale))
                bar.update()
        return grid, residual

    def _choices(self, problem: BellmanProblem, p: Named) -> tuple[int, ...]:
        ranges = problem._region(p)
        centre = region.from_unit(problem._s.split(np.zeros(len(problem._s))), ranges)
        bounds = problem._bounds(centre, p)
        if unbounded := [k for k, ends in bounds.items() if any(map(region.is_infinite, ends))]:
            raise ModelError(f"A grid needs finite bounds for control {quoted(unbounded)}.")
        given = _by_name("choices", self.choices, list(bounds), _CHOICES, len(problem._c))
        for name, count in given.items():
            check_count(f"choices for '{name}'", count, least=2)
        counts = tuple(
            int(given[k]) for k in bounds for _ in range(int(np.prod(problem._c.shapes[k])))
        )
        check_memory("choices", int(np.prod(counts, dtype=float)), 64 * self._outcomes(problem))
        return counts

    def _outcomes(self, problem: BellmanProblem) -> int:
        """The grid points that one state and choice can lead to."""
        corners = 2 ** (len(problem._s) - len(problem._chains))
        return (
            corners * self.nodes ** len(problem._e) * int(np.prod(list(problem._chains.values())))
        )

    def _blank(self, problem: BellmanProblem, p: Named) -> GridSolution:
        if shapes := [k for k, shape in problem._p.shapes.items() if p[k].shape != shape]:
            raise ModelError(f"A grid is solved for one value of {quoted(shapes)}, not several.")
        problem._check_discount(p)
        ranges = problem._region(p)
        region.check_ranges("states", ranges, describe(p))
        continuous = [name for name in ranges if name not in problem._chains]
        budget = _STATES / np.prod(list(problem._chains.values()))
        size = len(problem._s) - len(problem._chains)
        given = _by_name("points", self.points, continuous, budget, size) | problem._chains
        names = [k for k, shape in problem._s.shapes.items() for _ in range(math.prod(shape))]
        for name in names:
            if np.ndim(given[name]) == 0:
                check_count(f"points for '{name}'", given[name], least=2)
        n = math.prod(len(given[k]) if np.ndim(given[k]) else int(given[k]) for k in names)
        check_memory("grid points", n, 64 * self._outcomes(problem))
        axes = [_axis(name, given[name], ranges[name]) for name in names]
        floor = 0.0 if problem.exit_value is None else float(problem._number("exit_value", p))
        tables = np.zeros((n, len(problem._c))), np.full(n, floor + 1), np.float64(1)
        return GridSolution(*jax.device_put((p, tuple(axes), *tables)))


def _by_name(option: str, given: Any, names: list[str], total: float, size: int) -> dict[str, Any]:
    default = int(np.clip(total ** (1 / max(size, 1)), _LEAST_POINTS, _MOST_POINTS)) | 1
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given or default)
    if unknown := missing_names(given, names):
        raise ValueError(f"{option} names {unknown}; it can name {quoted(names)}.")
    return {name: given.get(name, default) for name in names}


def _axis(name: str, given: Any, ends: Any) -> np.ndarray:
    if np.ndim(given) == 0:
        return np.linspace(-1, 1, given)
    low, high = np.min(ends[0]), np.max(ends[1])
    axis = np.asarray((2 * np.asarray(given, float) - low - high) / (high - low))
    ordered = axis.ndim == 1 and len(axis) > 1 and (np.diff(axis) > 0).all()
    if not ordered or not np.allclose(axis[[0, -1]], [-1, 1]):
        raise ValueError(f"points for '{name}' must increase from {low:g} to {high:g}, its range.")
    return axis


@partial(jit, static_argnums=(0, 1))
def _sampled(
    problem: BellmanProblem, solved: BellmanProblem, solution: Any, grid: GridSolution
) -> tuple[Array, Array]:
    """Another solution's shares and values at the grid's points."""

    def at(row: Array) -> tuple[Array, Array]:
        s, p = sweeps.states_at(problem, grid, row), grid.params
        c, bounds = solution.controls(solved, s, p), problem._bounds(s, p)
        shares = [((c[k] - low) / (high - low)).ravel() for k, (low, high) in bounds.items()]
        return jnp.nan_to_num(jnp.concatenate(shares)).clip(0, 1), solution.value(solved, s, p)

    return jax.vmap(at)(jnp.arange(len(grid.values)))
