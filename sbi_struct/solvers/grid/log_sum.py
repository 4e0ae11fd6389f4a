"""Discrete choice on a grid, by Newton-Kantorovich steps on the log-sum (Rust 1987).

With flows u_d and discounted transition matrices β Π_d for each option d, the value solves

    V = T(V) = σ log Σ_d exp((u_d + β Π_d V) / σ).

T has the derivative T' = Σ_d P_d β Π_d, where P_d are the choice probabilities. So Newton's step,

    V ← V + (I - T')⁻¹ (T(V) - V),

evaluates the policy P. It converges from any start, and in a few steps however near β is to 1.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem

Equations = tuple[Array, Array, Array]  # V = flows + Σ weights * V[columns], a row for each point


def by_option(
    function: Callable[[GridSolution], Any], problem: BellmanProblem, grid: GridSolution
) -> Any:
    """`function(grid)` with each option taken, stacked; or once, if there is no choice."""
    if not problem.choice:
        return function(grid)

    def taken(option: Array, shares: Array) -> Any:
        given = (grid.given or {}) | {str(problem.choice): option}
        return function(grid._replace(shares=shares, given=given))

    return jax.vmap(taken)(jnp.asarray(problem.options), grid.shares)


def combined(
    problem: BellmanProblem, grid: GridSolution, rows: Array, v: Array
) -> tuple[Array, Array]:
    """T(V) for each row, and P as [option, row], from the options' values v."""

    def at(row: Array, v: Array) -> tuple[Array, Array]:
        return problem.log_sum(v, grid.states_at(problem, row), grid.params)

    return jax.vmap(at, (0, 1), (0, 1))(rows, v)


def linearized(
    problem: BellmanProblem, grid: GridSolution, options: Equations
) -> tuple[Array, Equations]:
    """T(V) at the grid's values, and the linear equations whose solution is Newton's next V."""
    (u, columns, weights), V = options, grid.values
    TV, P = combined(problem, grid, jnp.arange(len(V)), u + jnp.sum(weights * V[columns], -1))
    weights = jnp.where(P[..., None] > 0, P[..., None] * weights, 0)
    columns, weights = (jnp.hstack(list(part)) for part in (columns, weights))
    return TV, (TV - jnp.sum(weights * V[columns], -1), columns, weights)
