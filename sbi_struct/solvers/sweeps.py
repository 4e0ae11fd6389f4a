"""The two halves of policy iteration on a grid: improving a policy, and finding its value."""

from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import linalg

from sbi_struct._compile import jit
from sbi_struct.solvers import region
from sbi_struct.solvers.bellman_problem import BellmanProblem
from sbi_struct.solvers.expectations import gauss_hermite
from sbi_struct.solvers.grid_solution import GridSolution
from sbi_struct.solvers.region import Named

_BATCH_OUTCOMES = 2**16
_LARGEST_DIRECT = 3000  # states; beyond it an LU factor fills in, and iteration is faster


def states_at(problem: BellmanProblem, grid: GridSolution, row: Array) -> Named:
    index = jnp.unravel_index(row, [len(axis) for axis in grid.axes])
    places = jnp.stack([axis[i] for axis, i in zip(grid.axes, index, strict=True)])
    return region.from_unit(problem._s.split(places), problem._region(grid.params))


def _neighbours(grid: GridSolution, row: Array, steps: Array) -> Array:
    """Every combination, control by control, of the choices next to this one and of those made
    at the adjacent states (Duarte and Fonseca, A.5)."""
    shape = [len(axis) for axis in grid.axes]
    moves = np.kron(np.eye(len(shape), dtype=int), [[-1], [1]])
    adjacent = jnp.stack(jnp.unravel_index(row, shape)) + moves
    rows = jnp.ravel_multi_index(tuple(adjacent.T), shape, mode="clip")
    own = grid.shares[row] + np.array([[0], [-1], [1]]) * steps
    return _combinations(list(jnp.vstack([own, grid.shares[rows]]).T))


def _combinations(options: list[Any]) -> Array:
    return jnp.stack(jnp.meshgrid(*options, indexing="ij"), -1).reshape(-1, len(options))


@partial(jit, static_argnums=(0, 1, 2, 3, 4))
def improve(
    problem: BellmanProblem,
    nodes: int,
    choices: tuple[int, ...],
    zoom: int,
    local: bool,
    grid: GridSolution,
) -> tuple[Array, Array]:
    """The best shares at each grid point and their worth, which is -inf if none is feasible."""
    rule, value = gauss_hermite(len(problem._e), nodes), partial(grid.value, problem)
    steps = 1 / (jnp.array(choices) - 1.0)
    around = np.array(list(product([-1, 0, 1], repeat=len(choices))))

    def at(row: Array) -> tuple[Array, Array]:
        s = states_at(problem, grid, row)

        def worth(shares: Array) -> Array:
            c = grid.chosen(problem, shares, s)
            found = rule.mean(problem._worths(s, c, grid.params, rule, rule.shocks(), value, value))
            return jnp.where(jnp.isfinite(found), found, -np.inf)

        def best(current: Array, others: Array) -> tuple[Array, Array]:
            tried = jnp.clip(jnp.vstack([current, others]), 0, 1)  # a tie keeps the current one
            worths = jax.vmap(worth)(tried)
            return tried[worths.argmax()], worths.max()

        def closer(level: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            return best(found[0], found[0] + around * steps / 2.0 ** (level + 1))

        whole = [np.linspace(0, 1, count) for count in choices]
        tried = _neighbours(grid, row, steps) if local else _combinations(whole)
        return jax.lax.fori_loop(0, zoom, closer, best(grid.shares[row], tried))

    candidates = (3 + 2 * len(grid.axes)) ** len(choices) if local else np.prod(choices)
    outcomes = candidates * len(rule) * np.prod(list(problem._chains.values()))
    return _over_grid(at, len(grid.values), int(outcomes))


def _over_grid(function: Any, n: int, outcomes: int) -> Any:
    size = int(np.clip(_BATCH_OUTCOMES // outcomes, 1, n))
    rows = np.arange(-(-n // size) * size).reshape(-1, size) % n  # padded, to compile once
    found = jax.lax.map(jax.vmap(function), rows)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:n], found)


@partial(jit, static_argnums=(0, 1))
def _linearized(problem: BellmanProblem, nodes: int, grid: GridSolution) -> tuple[Array, ...]:
    """V = flows + weights * V[columns], with prices and exits held at what the values imply."""
    rule, value, p = (
        gauss_hermite(len(problem._e), nodes),
        partial(grid.value, problem),
        grid.params,
    )

    def at(row: Array) -> tuple[Array, ...]:
        s = states_at(problem, grid, row)
        c = grid.chosen(problem, grid.shares[row], s)
        outcomes = problem._outcomes(s, c, rule.shocks(), p)
        columns, weights = jax.vmap(jax.vmap(partial(grid.corners, problem)))(outcomes[0])
        chances = problem._number("discount", p) * rule.weights[:, None] * outcomes[1]
        flow = problem._current(s, c, p, rule, outcomes, value)
        if problem.exit_value is not None:
            floor = problem._number("exit_value", p)
            leaves = jnp.sum(weights * grid.values[columns], -1) < floor
            flow, chances = flow + floor * jnp.sum(chances * leaves), chances * ~leaves
        return flow, columns.ravel(), (chances[..., None] * weights).ravel()

    return _over_grid(at, len(grid.values), len(rule) * 2 ** len(grid.axes))


def evaluate(
    problem: BellmanProblem, nodes: int, grid: GridSolution
) -> tuple[np.ndarray, np.ndarray]:
    """The value of keeping to the grid's policy, and its rewards."""
    flows, columns, weights = map(np.array, _linearized(problem, nodes, grid))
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
