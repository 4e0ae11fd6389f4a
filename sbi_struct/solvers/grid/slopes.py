"""How the solution of a Bellman equation on a grid moves with the parameters.

By the envelope theorem, the value moves as the equation's right side does with the controls held.
A search among choices has no derivative, so each control moves as the peak of a parabola does that
runs through the action values around it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from sbi_struct.numerics.implicit import fixed_point_move, slope_only
from sbi_struct.numerics.linear_algebra import solve_small
from sbi_struct.solvers.grid import lattice, log_sum
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem

_WIDTH = 0.02  # of a control's range either way, to span the kinks of an interpolated value
_ON_BOUND = 1e-6


def _action_value(
    problem: BellmanProblem, nodes: int, grid: GridSolution, row: Array, shares: Array
) -> Array:
    s, value = grid.states_at(problem, row), partial(grid.value, problem)
    c = grid.chosen(problem, shares, s)
    return problem.action_value(s, c, grid.params, problem.quadrature(nodes), value)


def right_side(problem: BellmanProblem, nodes: int, grid: GridSolution, rows: Array) -> Array:
    """T(V) at these rows, with the grid's controls."""

    def action_values(grid: GridSolution) -> Array:
        outcomes = len(problem.quadrature(nodes)) * problem.joint_draws
        at_row = partial(_action_value, problem, nodes, grid)
        return lattice.over_rows(at_row, outcomes, rows, grid.shares[rows])

    v = log_sum.by_option(action_values, problem, grid)
    return log_sum.combined(problem, grid, rows, v)[0] if problem.choice else v


def best_shares(problem: BellmanProblem, nodes: int, grid: GridSolution, rows: Array) -> Array:
    """The grid's shares at these rows, with derivatives. Those on a bound or a candidate stay."""
    if not (size := len(problem.control_layout)):
        return grid.shares[..., rows, :]

    def peak(grid: GridSolution, row: Array) -> Array:
        own, s = stop_gradient(grid.shares[row]), grid.states_at(problem, row)
        h, moved = jnp.minimum(_WIDTH, jnp.minimum(own, 1 - own) / 4), own
        for name, candidate in problem.candidate_controls(s, grid.params).items():
            at = problem.control_layout.slices[name]
            special = grid.shares_of(problem, {name: candidate}, s)
            on = jnp.abs(own[at] - special) < _ON_BOUND
            h, moved = h.at[at].multiply(~on), moved.at[at].add(on * slope_only(special))
        free, eye = h > _ON_BOUND, np.eye(size)
        half = jnp.concatenate([eye, -eye]) * h / 2
        q = jax.vmap(partial(_action_value, problem, nodes, grid, row))(
            (moved + half[:, None] + half).reshape(-1, size)
        ).reshape(2, size, 2, size)
        rise = jnp.diag(q[0, :, 0] - q[1, :, 1]) / 2  # both in units of h
        curvature = stop_gradient(q[0, :, 0] - q[0, :, 1] - q[1, :, 0] + q[1, :, 1])
        free &= jnp.isfinite(curvature).all() & (jnp.diag(curvature) < 0)
        curvature = jnp.where(free & free[:, None], curvature, eye)
        return moved - h * solve_small(curvature, slope_only(jnp.where(free, rise, 0)))

    outcomes = 4 * size**2 * len(problem.quadrature(nodes)) * problem.joint_draws
    return log_sum.by_option(
        lambda grid: lattice.over_rows(partial(peak, grid), outcomes, rows), problem, grid
    )


def stationary(
    problem: BellmanProblem, nodes: int, solved: GridSolution, grid: GridSolution
) -> GridSolution:
    """A `solved` grid without ages, which moves with the parameters and axes of the other."""
    rows = jnp.arange(len(solved.values))
    moving = solved._replace(params=grid.params, axes=grid.axes)

    def step(values: Array) -> Array:
        return right_side(problem, nodes, solved._replace(values=values), rows)

    push = slope_only(right_side(problem, nodes, moving, rows))
    moving = moving._replace(values=solved.values + fixed_point_move(step, solved.values, push))
    return moving._replace(shares=best_shares(problem, nodes, moving, rows))
