"""The second half of policy iteration on a grid: the value of keeping to a policy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import linalg

from sbi_struct.core.compilation import jit
from sbi_struct.solvers.grid.improvement import over_grid
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.expectations import gauss_hermite

_LARGEST_DIRECT = 3000  # states; beyond it an LU factor fills in, and iteration is faster
_REDUCTION = 1e-4  # of the residual, in a traced evaluation
_MOST_STEPS = 200


def _linearized(problem: BellmanProblem, nodes: int, grid: GridSolution) -> tuple[Array, ...]:
    """V = flows + weights * V[columns], with prices and exits held at what the values imply.

    Solving it is one Newton step on the equation with max(V, exit_value).
    """
    rule, p = gauss_hermite(len(problem.shock_layout), nodes), grid.params

    def corners(s: dict[str, Array]) -> tuple[Array, Array]:
        rows, weights = zip(*grid.corners(problem, s), strict=True)
        return jnp.array(rows, jnp.int32), jnp.array(weights, float)

    def at(row: Array) -> tuple[Array, ...]:
        s = grid.states_at(problem, row)
        c = grid.chosen(problem, grid.shares[row], s)
        (columns, weights), moves = problem.outcomes(corners, s, c, rule.shocks(), p)
        chances = problem.discount_at(p) * rule.weights[:, None] * moves
        flow = problem.reward_at(
            s, c, p, problem.expected_prices(s, c, p, rule, partial(grid.value, problem))
        )
        if problem.exit_value is not None:
            floor = problem.exit_value_at(p)
            leaves = jnp.sum(weights * grid.values[columns], -1) < floor
            flow, chances = flow + floor * jnp.sum(chances * leaves), chances * ~leaves
        return flow, columns.ravel(), (chances[..., None] * weights).ravel()

    return over_grid(at, len(grid.values), len(rule) * problem.chain_moves * 2 ** len(grid.axes))


_compiled = jit(_linearized, static=2)


def evaluate(
    problem: BellmanProblem, nodes: int, grid: GridSolution
) -> tuple[np.ndarray, np.ndarray]:
    """The values, to rounding, and the rewards."""
    flows, columns, weights = map(np.array, _compiled(problem, nodes, grid))
    n = len(flows)
    starts = np.arange(n + 1) * columns.shape[1]
    system = sparse.eye_array(n) - sparse.csr_array(
        (weights.ravel(), columns.ravel(), starts), (n, n)
    )
    if n > _LARGEST_DIRECT:
        values, failed = linalg.bicgstab(
            system, flows, np.array(grid.values), rtol=1e-12, maxiter=500
        )
        if not failed:
            return values, flows
    return linalg.spsolve(system.tocsc(), flows), flows


def evaluate_traced(problem: BellmanProblem, nodes: int, grid: GridSolution) -> tuple[Array, Array]:
    """The same inside compiled code, less exactly. A breakdown leaves a step of value iteration."""
    flows, columns, weights = _linearized(problem, nodes, grid)

    def system(values: Array) -> Array:
        reached = values.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values - jnp.sum(weights * reached, 1)

    gap = flows - system(grid.values)
    step, _ = jax.scipy.sparse.linalg.bicgstab(system, gap, tol=_REDUCTION, maxiter=_MOST_STEPS)
    sound = jnp.linalg.norm(system(step) - gap) < jnp.linalg.norm(gap)
    return grid.values + jnp.where(sound, step, gap), flows
