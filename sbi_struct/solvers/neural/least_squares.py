"""Levenberg-Marquardt steps on the weights of nets."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.numerics import least_squares

_CHUNK = 250  # points whose Jacobians stay in the cache


class LeastSquares:
    """For `residuals(nets, target, point)`, with the weights of both nets end to end."""

    def __init__(self, residuals: Callable[..., Array], nets: object) -> None:
        rebuild = ravel_pytree(nets)[1]

        def at_point(weights: Array, target: Array, point: Array) -> Array:
            return residuals(rebuild(weights), rebuild(target), point)

        self._errors, self._jacobian = (
            jit(jax.vmap(one, (None, None, 0))) for one in (at_point, jax.jacrev(at_point))
        )

    def errors(self, weights: np.ndarray, target: np.ndarray, at: np.ndarray) -> np.ndarray:
        return _over_points(self._errors, weights, target, at)

    def step(
        self,
        weights: np.ndarray,
        target: np.ndarray,
        damping: float,
        at: np.ndarray,
        skip_zeros: bool = False,
    ) -> tuple[np.ndarray, float, float]:
        """The new weights and damping, and the new cost over the old."""
        errors = partial(self.errors, target=target, at=at)
        jacobian = partial(_over_points, self._jacobian, target=target, at=at)
        return least_squares.step(weights, damping, errors, jacobian, skip_zeros)


def _over_points(
    compiled: Callable[..., Array], weights: np.ndarray, target: np.ndarray, at: np.ndarray
) -> np.ndarray:
    stacked = in_blocks(partial(compiled, weights, target), min(_CHUNK, len(at)), at)
    return stacked.reshape(-1, *stacked.shape[2:]).astype(float)
