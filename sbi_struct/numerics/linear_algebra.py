"""Linear algebra on many small matrices that is safe to run from several threads.

A large batch of LAPACK calls is not: `model/program.py` says why.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_MOST_UNROLLED = 8
LARGEST_DENSE = 400  # rows, beyond which iterating on a sparse system is faster

NEVER_BATCHED = "one_at_a_time"  # marks such a call in a traced program


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `vmap` runs in a loop."""
    return jax.named_scope(NEVER_BATCHED)(jax.custom_batching.sequential_vmap(function))


def solve_lower(matrix: Array, vector: Any) -> Array:
    """x such that matrix @ x = vector, for lower triangular matrices. Leading axes broadcast."""
    matrix, size = jnp.asarray(matrix), matrix.shape[-1]

    def eliminate(j: Array, x: Array) -> Array:
        column = matrix[..., :, j]
        known = (x[..., j] / column[..., j])[..., None]
        return jnp.where(jnp.arange(size) == j, known, x - column * known)

    shape = jnp.broadcast_shapes(matrix.shape[:-1], vector.shape)
    start = jnp.broadcast_to(vector, shape).astype(jnp.result_type(matrix, vector))
    if size > _MOST_UNROLLED:
        return jax.lax.fori_loop(0, size, eliminate, start)
    parts: list[Array] = []
    for i in range(size):
        known = sum(matrix[..., i, j] * part for j, part in enumerate(parts))
        parts.append((start[..., i] - known) / matrix[..., i, i])
    return jnp.stack(parts, -1)


def normal_log_density(gap: Array, covariance: Array) -> Array:
    """log N(gap; 0, covariance) up to a constant, by conditioning on one entry at a time."""

    def condition(j: Array, left: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        gap, covariance, total = left
        variance = covariance[j, j]
        slopes, own = covariance[j] / variance, gap[j] ** 2 / variance + jnp.log(variance)
        return gap - slopes * gap[j], covariance - jnp.outer(slopes, covariance[j]), total - own / 2

    return jax.lax.fori_loop(0, len(gap), condition, (gap, covariance, jnp.zeros(())))[2]


def solve_small(matrix: Array, vector: Array) -> Array:
    """x such that matrix @ x = vector, by Gauss-Jordan elimination with pivoting, unrolled."""
    if (size := len(vector)) == 1:
        return vector / matrix[0]
    rows, order = jnp.column_stack([matrix, vector]), jnp.arange(size)
    for j in range(size):
        pivot = j + jnp.abs(rows[j:, j]).argmax()
        rows = rows[jnp.where(order == j, pivot, jnp.where(order == pivot, j, order))]
        unit = rows[j] / rows[j, j]
        rows = jnp.where((order == j)[:, None], unit, rows - rows[:, [j]] * unit)
    return rows[:, -1]


@one_at_a_time
def solve_dense(matrix: Array, vector: Array) -> Array:
    """The same by LAPACK, for up to `LARGEST_DENSE` rows.

    JAX takes far longer to apply the pivots than LAPACK takes to factor. The transpose of a matrix
    with a dominant diagonal, as I - β Π has, needs none.
    """
    factors, pivots, _ = jax.lax.linalg.lu(matrix.T)

    def unpivoted() -> Array:
        solve = partial(jax.scipy.linalg.solve_triangular, factors, trans=1)
        return solve(solve(vector), lower=True, unit_diagonal=True)

    in_order = (pivots == jnp.arange(len(vector))).all()
    return jax.lax.cond(in_order, unpivoted, lambda: jnp.linalg.solve(matrix, vector))
