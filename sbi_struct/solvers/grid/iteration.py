"""Policy iteration over a whole grid, and with ages, backward induction."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import linalg

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.numerics.implicit import with_slope
from sbi_struct.numerics.linear_algebra import LARGEST_DENSE, solve_dense
from sbi_struct.solvers.grid import departures, lattice, log_sum, method, slopes
from sbi_struct.solvers.grid.log_sum import Equations
from sbi_struct.solvers.grid.method import Best
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem
from sbi_struct.solvers.problems.bellman import centre_and_scale
from sbi_struct.solvers.solution import Solution

_LEAST_REACH = 3  # options either side of each control's choice, in a local search
_LARGEST_DIRECT = 3000  # states; beyond it an LU factor fills in, and iteration is faster
_REDUCTION, _MOST_STEPS = 1e-4, 200  # of the residual, in a traced evaluation
_TYPICAL = 256  # states, over which the reward's spread is measured


class Plan(NamedTuple):
    nodes: int
    choices: tuple[int, ...]  # for each element of the controls
    zoom: int
    local: bool


@partial(simulator_jit, static=2)
def started(
    problem: BellmanProblem, solved: BellmanProblem, solution: Solution, grid: GridSolution
) -> GridSolution:
    """The grid with the policy and the values of a `solution` of the problem `solved`."""

    def at_rows(grid: GridSolution) -> Best:
        at_row = partial(method.nets_at, problem, grid, solved, solution)
        return jax.vmap(at_row)(jnp.arange(len(grid.values)))

    shares, values = log_sum.by_option(at_rows, problem, grid)
    return grid._replace(shares=shares, values=values[0] if problem.choice else values)


def improved(
    problem: BellmanProblem, plan: Plan, grid: GridSolution, rows: Array | None = None
) -> Best:
    """The best shares at these rows or at all, and T(V) there: -inf if nothing is feasible."""
    rows = jnp.arange(len(grid.values)) if rows is None else rows
    shares, v = log_sum.by_option(partial(_best_controls, problem, plan, rows), problem, grid)
    return shares, log_sum.combined(problem, grid, rows, v)[0] if problem.choice else v


def _best_controls(problem: BellmanProblem, plan: Plan, rows: Array, grid: GridSolution) -> Best:
    rule, reach = problem.quadrature(plan.nodes), max(len(grid.axes), _LEAST_REACH)
    steps, slices = 1 / (np.array(plan.choices) - 1.0), problem.control_layout.slices

    def best(row: Array) -> Best:
        s, own = grid.states_at(problem, row), grid.shares[row]
        special: list[Array] = [jnp.zeros(0)] * len(own)
        for name, candidate in problem.candidate_controls(s, grid.params).items():
            special[slices[name]] = grid.shares_of(problem, {name: candidate}, s)[:, None]

        def among(options: Any) -> Best:
            options = [jnp.append(*pair).clip(0, 1) for pair in zip(options, special, strict=True)]
            return method.best_choice(problem, rule, grid, s, options)

        def near(stage: Array, found: Best) -> Best:
            """The neighbours' choices, long strides from the best of those, then single steps."""
            long, step = departures.long_strides(steps, reach), steps[:, None]
            strides = jnp.where(stage == 1, long, np.arange(1.0, reach + 1)) * step
            options = method.around(found[0], strides)
            options = jnp.where(stage == 0, method.neighbours(grid, row, reach), options)
            return among(options if plan.zoom else jnp.round(options / step) * step)

        def closer(level: Array, found: Best) -> Best:
            return among(departures.zoomed(found[0], steps, level))

        if not len(own):
            return among([])
        if plan.local:
            found = jax.lax.fori_loop(0, 3, near, (own, jnp.zeros(())))
        else:
            found = among(map(jnp.append, own, [np.linspace(0, 1, n) for n in plan.choices]))
        return jax.lax.fori_loop(0, plan.zoom, closer, found)

    tried = (1 + 2 * reach) ** len(steps) if plan.local else int(np.prod(plan.choices))
    outcomes = tried * len(rule) * problem.joint_draws * max(len(problem.options), 1)
    return lattice.over_rows(best, outcomes, rows)


def _by_option(problem: BellmanProblem, nodes: int, grid: GridSolution) -> Equations:
    """The linear equations of keeping to the grid's controls, for each option if any."""
    rule = problem.quadrature(nodes)
    outcomes = len(rule) * problem.joint_draws * 2 ** len(grid.axes)

    def equations(grid: GridSolution) -> Equations:
        at_row = partial(method.linear_equation, problem, rule, grid)
        return lattice.over_rows(at_row, outcomes, jnp.arange(len(grid.values)))

    return log_sum.by_option(equations, problem, grid)


def _equations(problem: BellmanProblem, nodes: int, grid: GridSolution) -> Equations:
    found = _by_option(problem, nodes, grid)
    return log_sum.linearized(problem, grid, found)[1] if problem.choice else found


improve, _compiled_equations = jit(improved, static=2), jit(_equations, static=2)


def evaluate(problem: BellmanProblem, nodes: int, grid: GridSolution) -> GridSolution:
    """The grid with the values of keeping to its policy, exact to rounding."""
    flows, columns, weights = map(np.array, _compiled_equations(problem, nodes, grid))
    n, failed = len(flows), True
    entries = weights.ravel(), columns.ravel(), np.arange(n + 1) * columns.shape[1]
    system, start = sparse.eye_array(n) - sparse.csr_array(entries, (n, n)), np.array(grid.values)
    if n > _LARGEST_DIRECT:
        values, failed = linalg.bicgstab(system, flows, start, rtol=1e-12, maxiter=500)
    return grid.valued(linalg.spsolve(system.tocsc(), flows) if failed else values, flows)


def _next_values(problem: BellmanProblem, values: Array, equations: Equations) -> Array:
    """Their solution in compiled code: roughly by iteration, or for a small log-sum, exactly."""
    (flows, columns, weights), n = equations, len(values)

    def system(values: Array) -> Array:
        reached = values.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values - jnp.sum(weights * reached, 1)

    gap = flows - system(values)
    if problem.choice and n <= LARGEST_DENSE:
        matrix = jnp.eye(n).at[np.arange(n)[:, None], columns].add(-weights)
        return values + solve_dense(matrix, gap)
    step, _ = jax.scipy.sparse.linalg.bicgstab(system, gap, tol=_REDUCTION, maxiter=_MOST_STEPS)
    return values + departures.safe_step(system, step, gap)


def _evaluate_traced(problem: BellmanProblem, nodes: int, grid: GridSolution) -> GridSolution:
    equations = _equations(problem, nodes, grid)
    return grid.valued(_next_values(problem, grid.values, equations), equations[0])


@partial(simulator_jit, static=4)
def iterate_traced(
    problem: BellmanProblem, plan: Plan, tolerance: float, iterations: int, grid: GridSolution
) -> tuple[GridSolution, Array]:
    """The whole iteration in compiled code, with rougher evaluations, and its last residual."""

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0] < iterations) & (state[1] > tolerance)

    def with_controls(grid: GridSolution) -> tuple[GridSolution, Array]:
        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            done, _, grid = state
            shares, best = improved(problem, plan, grid)
            evaluated = _evaluate_traced(problem, plan.nodes, grid._replace(shares=shares))
            return done + 1, jnp.where(done, grid.residual(best), np.inf), evaluated

        _, residual, grid = jax.lax.while_loop(unfinished, advance, (0, jnp.float64(np.inf), grid))
        return grid, residual

    def choice_alone(grid: GridSolution) -> tuple[GridSolution, Array]:
        """Each option's equations stay as they are, so they are built once."""

        def linearized(values: Array) -> tuple[Array, Equations]:
            TV, equations = log_sum.linearized(problem, grid._replace(values=values), options)
            spread = jnp.maximum(equations[0].std(), 1e-3 * jnp.abs(equations[0]).mean())
            return jnp.abs(TV - values).mean() / (spread + 1e-300), equations

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            done, _, equations, values = state
            values = _next_values(problem, values, equations)
            return done + 1, *linearized(values), values

        options = _by_option(problem, plan.nodes, grid)
        first = 0, *linearized(grid.values), grid.values
        _, residual, equations, values = jax.lax.while_loop(unfinished, advance, first)
        return grid.valued(values, equations[0]), residual

    def nearby(found: tuple[GridSolution, Array], grid: GridSolution) -> tuple[GridSolution, Array]:
        return slopes.stationary(problem, plan.nodes, found[0], grid), found[1]

    searches = problem.control_layout or problem.prices is not None
    return with_slope(with_controls if searches else choice_alone, nearby)(grid)


@partial(simulator_jit, static=2)
def induction(problem: BellmanProblem, plan: Plan, grid: GridSolution) -> GridSolution:
    """The solution with ages. A state at which no choice is feasible has the value -inf."""

    def nearby(best: Best, grid: GridSolution, rows: Array) -> Best:
        grid = grid._replace(shares=grid.shares.at[..., rows, :].set(best[0]))
        given = problem, plan.nodes, grid, rows
        return slopes.best_shares(*given), slopes.right_side(*given)

    def earlier(grid: GridSolution, index: Array) -> tuple[GridSolution, None]:
        at, rows = lattice.at_age(problem, grid, index)
        shares, values = with_slope(partial(improved, problem, plan), nearby)(at, rows)
        shares = jax.lax.dynamic_update_slice_in_dim(grid.shares, shares, rows[0], -2)
        values = jax.lax.dynamic_update_slice_in_dim(grid.values, values, rows[0], 0)
        return grid._replace(shares=shares, values=values), None

    grid = jax.lax.scan(earlier, grid, jnp.arange(len(grid.axes[0])), reverse=True)[0]
    states = np.random.default_rng(0).uniform(-1, 1, (_TYPICAL, len(grid.axes)))
    points = jax.vmap(partial(jnp.append, problem.parameter_places(grid.params)))(states)
    rewards = jax.lax.stop_gradient(jax.vmap(problem.typical_reward)(points))
    return grid._replace(scale=centre_and_scale(jnp.where(jnp.isfinite(rewards), rewards, 0))[1])
