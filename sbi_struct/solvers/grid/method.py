"""Policy iteration on a grid (Duarte and Fonseca 2026, appendix A.5).

The value V of the states s, with reward D, discount factor β and controls a, solves

    V(s) = max_a { D(s, a) + β E[max{V(s'), 0}] },                                        (10)

where 0 is the value of exit, if the problem has one. The paper's steps are:

1. Start from the nets' values and controls at the grid's points.
2. (a) Improve the policy. At each point, try every combination of a few options for each control:
   its choice here, those at the adjacent points, and small steps from it.
   (b) Evaluate the policy. With the states that exit held fixed, (10) is linear in V, and solving
   it is a step of the semismooth Newton method.
3. Recompute the prices in D from the new V.
4. Repeat.

The functions are for one grid point, `row`. A control is held as its share of the way from its
lower bound to its upper. `iteration` runs them over the grid, with the `departures`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem, Named, Quadrature, motion
from sbi_struct.solvers.solution import Solution, value_function

Best = tuple[Array, Array]  # shares and their action value


def nets_at(
    problem: BellmanProblem, grid: GridSolution, solved: BellmanProblem, nets: Solution, row: Array
) -> Best:
    """Step 1, from the `nets` or any other solution of the problem `solved`."""
    s, p = grid.states_at(problem, row), grid.params
    return grid.shares_of(problem, nets.controls(solved, s, p), s), value_function(solved, nets, p)(
        s
    )


def neighbours(grid: GridSolution, row: Array, reach: int) -> Array:
    """Options of step 2a as [control, option]: the choices here and at the adjacent points."""
    shape = [len(axis) for axis in grid.axes]
    moves = np.kron(np.eye(reach, len(shape), dtype=int), [[-1], [1]])
    adjacent = jnp.stack(jnp.unravel_index(row, shape)) + np.vstack([0 * moves[0], moves])
    return grid.shares[jnp.ravel_multi_index(tuple(adjacent.T), shape, mode="clip")].T


def around(shares: Array, steps: Array) -> Array:
    """Options of step 2a: these shares, and each of the [control, step] either way from them."""
    return shares[:, None] + jnp.hstack([0 * steps[:, :1], steps, -steps])


def best_choice(
    problem: BellmanProblem, rule: Quadrature, grid: GridSolution, s: Named, options: list[Array]
) -> Best:
    """Step 2a: the maximum in (10) over every combination of the controls' options.

    A tie goes to the first. A choice whose reward is not finite is worth -inf.
    """
    value = partial(grid.value, problem)

    def action_value(*shares: Array) -> Array:
        a = grid.chosen(problem, shares, s)
        q = problem.action_value(s, a, grid.params, rule, value)
        return jnp.where(jnp.isfinite(q), q, -np.inf)

    for j in reversed(range(len(options))):
        action_value = jax.vmap(action_value, [0 if i == j else None for i in range(len(options))])
    q = action_value(*options)
    if not options:  # the problem has only a discrete choice
        return jnp.zeros(0), q
    best = jnp.unravel_index(q.argmax(), q.shape)
    return jnp.stack([one[i] for one, i in zip(options, best, strict=True)]), q.max()


def linear_equation(
    problem: BellmanProblem, rule: Quadrature, grid: GridSolution, row: Array
) -> tuple[Array, Array, Array]:
    """Steps 2b and 3: (10) as V[row] = flow + weights @ V[columns], for the policy in `grid`.

    Prices and exits are held at what the grid's present values imply.
    """

    def corners(s_next: Named, _: Named) -> tuple[Array, Array]:
        rows, weights = zip(*grid.corners(problem, s_next), strict=True)
        return jnp.array(rows, jnp.int32), jnp.array(weights, float)

    s, p = grid.states_at(problem, row), grid.params
    a = grid.chosen(problem, grid.shares[row], s)
    (columns, weights), moves = motion.outcomes(problem, corners, s, a, rule.shocks(), p)
    chances = problem.discount_at(s, p) * rule.weights[:, None] * moves
    prices = problem.expected_prices(s, a, p, rule, partial(grid.value, problem))
    flow = problem.reward_at(s, a, p, prices)
    if problem.exit_value is not None:
        floor = problem.exit_value_at(p)
        leaves = jnp.sum(weights * grid.values[columns], -1) < floor
        flow, chances = flow + floor * jnp.sum(chances * leaves), chances * ~leaves
    return flow, columns.ravel(), (chances[..., None] * weights).ravel()
