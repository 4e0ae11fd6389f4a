"""The two halves of policy iteration, run over a whole grid."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import linalg

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.solvers.grid import departures, method
from sbi_struct.solvers.grid.method import Choice
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem

_BATCH_OUTCOMES = 2**17
_LEAST_REACH = 3  # options either side of each control's choice, in a local search
_LARGEST_DIRECT = 3000  # states; beyond it an LU factor fills in, and iteration is faster
_REDUCTION, _MOST_STEPS = 1e-4, 200  # of the residual, in a traced evaluation


class Plan(NamedTuple):
    nodes: int
    choices: tuple[int, ...]  # for each element of the controls
    zoom: int
    local: bool


def _over_grid(function: Callable[[Array], Any], n: int, outcomes: int) -> Any:
    """`function(row)` for every grid point, in batches that suit its number of outcomes."""
    size = int(np.clip(_BATCH_OUTCOMES // outcomes, 1, n))
    rows = np.arange(-(-n // size) * size).reshape(-1, size) % n  # padded, to compile once
    found = jax.lax.map(jax.vmap(function), rows)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:n], found)


@partial(simulator_jit, static=2)
def started(
    problem: BellmanProblem, solved: BellmanProblem, solution: Any, grid: GridSolution
) -> GridSolution:
    """The grid with the policy and the values of a `solution` of the problem `solved`."""
    at_row = partial(method.nets_at, problem, grid, solved, solution)
    shares, values = jax.vmap(at_row)(jnp.arange(len(grid.values)))
    return grid._replace(shares=shares, values=values)


def _improve(problem: BellmanProblem, plan: Plan, grid: GridSolution) -> Choice:
    """The best shares at each grid point and their action value: -inf if none is feasible."""
    rule, reach = problem.quadrature(plan.nodes), max(len(grid.axes), _LEAST_REACH)
    steps, slices = 1 / (np.array(plan.choices) - 1.0), problem.control_layout.slices

    def best(row: Array) -> Choice:
        s, own = grid.states_at(problem, row), grid.shares[row]
        special: list[Array] = [jnp.zeros(0)] * len(own)
        for name, candidate in problem.candidate_controls(s, grid.params).items():
            special[slices[name]] = grid.shares_of(problem, {name: candidate}, s)[:, None]

        def among(options: Any) -> Choice:
            options = [jnp.append(*pair).clip(0, 1) for pair in zip(options, special, strict=True)]
            return method.best_choice(problem, rule, grid, s, options)

        def near(stage: Array, found: Choice) -> Choice:
            """The neighbours' choices, long strides from the best of those, then single steps."""
            long, step = departures.long_strides(steps, reach), steps[:, None]
            strides = jnp.where(stage == 1, long, np.arange(1.0, reach + 1)) * step
            options = method.around(found[0], strides)
            options = jnp.where(stage == 0, method.neighbours(grid, row, reach), options)
            return among(options if plan.zoom else jnp.round(options / step) * step)

        def closer(level: Array, found: Choice) -> Choice:
            return among(departures.zoomed(found[0], steps, level))

        if plan.local:
            found = jax.lax.fori_loop(0, 3, near, (own, jnp.zeros(())))
        else:
            found = among(map(jnp.append, own, [np.linspace(0, 1, n) for n in plan.choices]))
        return jax.lax.fori_loop(0, plan.zoom, closer, found)

    tried = (1 + 2 * reach) ** len(steps) if plan.local else int(np.prod(plan.choices))
    return _over_grid(best, len(grid.values), tried * len(rule) * problem.chain_moves)


def _equations(problem: BellmanProblem, nodes: int, grid: GridSolution) -> tuple[Array, ...]:
    rule = problem.quadrature(nodes)
    at_row = partial(method.linear_equation, problem, rule, grid)
    outcomes = len(rule) * problem.chain_moves * 2 ** len(grid.axes)
    return _over_grid(at_row, len(grid.values), outcomes)


improve, _compiled_equations = jit(_improve, static=2), jit(_equations, static=2)


def evaluate(problem: BellmanProblem, nodes: int, grid: GridSolution) -> GridSolution:
    """The grid with the values of keeping to its policy, exact to rounding."""
    flows, columns, weights = map(np.array, _compiled_equations(problem, nodes, grid))
    n, failed = len(flows), True
    entries = weights.ravel(), columns.ravel(), np.arange(n + 1) * columns.shape[1]
    system, start = sparse.eye_array(n) - sparse.csr_array(entries, (n, n)), np.array(grid.values)
    if n > _LARGEST_DIRECT:
        values, failed = linalg.bicgstab(system, flows, start, rtol=1e-12, maxiter=500)
    return grid.valued(linalg.spsolve(system.tocsc(), flows) if failed else values, flows)


def _evaluate_traced(problem: BellmanProblem, nodes: int, grid: GridSolution) -> GridSolution:
    flows, columns, weights = _equations(problem, nodes, grid)

    def system(values: Array) -> Array:
        reached = values.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values - jnp.sum(weights * reached, 1)

    gap = flows - system(grid.values)
    step, _ = jax.scipy.sparse.linalg.bicgstab(system, gap, tol=_REDUCTION, maxiter=_MOST_STEPS)
    return grid.valued(grid.values + departures.safe_step(system, step, gap), flows)


@partial(simulator_jit, static=4)
def iterate_traced(
    problem: BellmanProblem, plan: Plan, tolerance: float, iterations: int, grid: GridSolution
) -> tuple[GridSolution, Array]:
    """The whole iteration in compiled code, with rougher evaluations, and its last residual."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        done, _, grid = state
        shares, best = _improve(problem, plan, grid)
        improved = _evaluate_traced(problem, plan.nodes, grid._replace(shares=shares))
        return done + 1, jnp.where(done, grid.residual(best), np.inf), improved

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0] < iterations) & (state[1] > tolerance)

    _, residual, grid = jax.lax.while_loop(unfinished, advance, (0, jnp.float64(np.inf), grid))
    return grid, residual
