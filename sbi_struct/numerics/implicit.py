"""Derivatives of what a loop finds, by the implicit function theorem and not through the loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.numerics.linear_algebra import LARGEST_DENSE, solve_dense

Map = Callable[[Array], Array]

_REDUCTION, _MOST_STEPS, _MOST_RESTARTS = 1e-8, 200, 100


def with_slope(solve: Callable[..., Any], nearby: Callable[..., Any]) -> Callable[..., Any]:
    """`solve(*arguments)`, with the first derivatives of `nearby(solution, *arguments)`.

    `nearby` is traced only if a derivative is asked for. Neither may close over traced values.
    """
    solved = jax.custom_jvp(solve)

    @solved.defjvp
    def _(arguments: Any, tangents: Any) -> tuple[Any, Any]:
        solution = solved(*arguments)
        return solution, jax.jvp(partial(nearby, solution), arguments, tangents)[1]

    return solved


def slope_only(x: Array) -> Array:
    """Zero, with the derivatives of x."""
    return x - jax.lax.stop_gradient(x)


def fixed_point_move(step: Map, x: Array, push: Array) -> Array:
    """How far the fixed point x = step(x) moves if `push` is added: (I - d step/dx)^-1 push."""
    slope = jax.linearize(step, x)[1]
    solve = _directly if x.size <= LARGEST_DENSE else _iteratively
    return jax.lax.custom_linear_solve(lambda v: v - slope(v), push, solve, solve)


def _directly(system: Map, b: Array) -> Array:
    columns = jax.vmap(system)(jnp.eye(b.size).reshape(-1, *b.shape)).reshape(b.size, -1)
    return solve_dense(columns.T, b.ravel()).reshape(b.shape)


def _iteratively(system: Map, b: Array) -> Array:
    """BiCGSTAB, restarted after plain iteration wherever it breaks down. NaN if that fails too."""
    size = jnp.linalg.norm(b)

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, x, gap = state
        unit = jnp.linalg.norm(gap)
        move = unit * jax.scipy.sparse.linalg.bicgstab(system, gap / unit, maxiter=_MOST_STEPS)[0]
        plain = jax.lax.fori_loop(0, _MOST_STEPS // 4, lambda _, v: v + gap - system(v), gap)
        x += jnp.where(jnp.linalg.norm(system(move) - gap) < unit, move, plain)
        return count + 1, x, b - system(x)

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[0] < _MOST_RESTARTS) & (jnp.linalg.norm(state[2]) > _REDUCTION * size)

    _, x, gap = jax.lax.while_loop(unfinished, refine, (0, jnp.zeros_like(b), b))
    return jnp.where(jnp.linalg.norm(gap) <= _REDUCTION * size, x, np.nan)
