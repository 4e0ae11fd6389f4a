"""The one Levenberg-Marquardt driver, as pure `init` and `step` functions.

It takes the Jacobian from its caller. For a net, a gradient for each residual is far cheaper
than the forward-mode pass for each weight that general-purpose solvers make.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_TRIES = 12


class State(NamedTuple):
    position: Array
    cost: Array  # the sum of squared residuals
    damping: Array  # relative to the mean curvature
    stalled: Array  # no damping that was tried lowered the cost


def init(position: Array, residuals: Callable[[Array], Array]) -> State:
    return State(position, jnp.sum(residuals(position) ** 2), jnp.float64(1e-3), jnp.bool(False))


def step(
    state: State, residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array]
) -> State:
    """One accepted step, raising the damping until the cost falls."""
    slopes = jacobian(state.position).astype(float)
    curvature, gradient = slopes.T @ slopes, residuals(state.position) @ slopes
    ridge = jnp.trace(curvature) / len(gradient) * jnp.eye(len(gradient))

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        current, tries = carry
        factor = jax.scipy.linalg.cho_factor(curvature + current.damping * ridge)
        move = jax.scipy.linalg.cho_solve(factor, gradient)
        position = (state.position - move).astype(state.position.dtype)
        cost = jnp.sum(residuals(position) ** 2)
        better = cost < state.cost  # false for NaN
        return State(
            jnp.where(better, position, state.position),
            jnp.where(better, cost, state.cost),
            jnp.clip(current.damping * jnp.where(better, 0.4, 4.0), 1e-14, 1e10),
            ~better,
        ), tries + 1

    return jax.lax.while_loop(
        lambda carry: carry[0].stalled & (carry[1] < _MOST_TRIES),
        attempt,
        (state._replace(stalled=jnp.bool(True)), jnp.int32(0)),
    )[0]
