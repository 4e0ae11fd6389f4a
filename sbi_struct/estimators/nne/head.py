"""NNE's outputs and losses.

Wei and Jiang's normal loss gives the posterior's mean and sd whatever its shape, but only in the
units it is written in, and a normal in the user's units crosses the prior's bounds. So the net
has two sets of outputs: a *shape* on the scores, from which draws are made, and the *moments* in
the user's units, to which those draws are then matched.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, pairs, unit_triangle
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.skew import Skew

_OUTLIER = 6.0  # sds past which the moment loss levels off, as a posterior may have no variance


class Shape(NamedTuple):
    """Correlated normals, each with a skew of its own."""

    location: Array
    scale: Array
    skew: Skew
    root: Array  # the Cholesky factor of the correlation matrix

    def log_density(self, z: Array) -> Array:
        unit = (z - self.location) / self.scale
        normal = self.skew.straighten(unit)
        white = jax.scipy.linalg.solve_triangular(self.root, normal[..., None], lower=True)[..., 0]
        spread = self.scale * jnp.diagonal(self.root, axis1=-2, axis2=-1)
        return jnp.sum(self.skew.log_slope(unit, normal) - jnp.log(spread) - white**2 / 2, -1)


class Prediction(NamedTuple):
    shape: Shape
    mean: Array  # of the elementwise parameters, in the user's units
    sd: Array


@dataclass(frozen=True)
class Loss:
    """A loss with its first arguments. Equal ones share a program, so a refit compiles nothing."""

    function: Callable[..., Array]
    given: tuple[Any, ...]

    def __call__(self, *rest: Any) -> Array:
        return self.function(*self.given, *rest)


def outputs(head: str, size: int) -> int:
    return {"mean": size, "diagonal": 6 * size, "full": 6 * size + pairs(size)}[head]


def predict(space: ParameterSpace, net: MLP, baseline: Baseline, x: Array) -> Prediction:
    size, output = space.dimension, net(x)
    shift, log_scale, skew, tail, offset, log_ratio, below = jnp.split(
        output, size * np.arange(1, 7), -1
    )
    if below.shape[-1] < pairs(size):
        below = jnp.zeros((len(x), pairs(size)), output.dtype)
    root = unit_triangle(below, size)
    shape = Shape(
        baseline.location(x, shift),
        baseline.scale * jnp.exp(log_scale),
        Skew.from_outputs(skew, tail),
        root / jnp.linalg.norm(root, axis=-1, keepdims=True),
    )
    # The moments are learned as corrections to what the shape implies, so they are free of units.
    z, value = space.elementwise
    fixed = jax.lax.stop_gradient(shape)
    spread = fixed.skew.bend(np.array([-1, 1], np.float32)[:, None, None])
    ends = (fixed.location + fixed.scale * spread).astype(float)
    low, high = jax.vmap(jax.vmap(space.value_of))(ends)[..., value]
    half = jnp.maximum((high - low) / 2, 1e-12 * jnp.abs(high) + 1e-100)
    mean = (low + high) / 2 + half * offset[:, z]
    return Prediction(shape, mean, half * jnp.exp(log_ratio[:, z]))


def posterior_loss(
    space: ParameterSpace, net: MLP, baseline: Baseline, x: Array, z: Array, values: Array
) -> Array:
    shape, mean, sd = predict(space, net, baseline, x)
    miss = jnp.abs(values[:, space.elementwise[1]] - mean) / sd
    capped = jnp.minimum(miss, _OUTLIER)
    square = capped**2 * (1 + 2 * jnp.log(jnp.maximum(miss, _OUTLIER) / _OUTLIER))
    moments = jnp.sum(jnp.log(sd) + square / 2, -1)
    # Both parts are trained, but only the shape's is reported and validated: it has no units.
    return jnp.mean(moments - jax.lax.stop_gradient(moments) - shape.log_density(z))


def predict_mean(space: ParameterSpace, net: MLP, baseline: Baseline, x: Array) -> Array:
    return jax.vmap(space.value_of)(baseline.location(x, net(x)).astype(float))


def mean_loss(
    space: ParameterSpace,
    spread: tuple[float, ...],
    net: MLP,
    baseline: Baseline,
    x: Array,
    values: Array,
) -> Array:
    """Squared error, with each parameter in units of its `spread`."""
    return jnp.mean(
        jnp.sum(((predict_mean(space, net, baseline, x) - values) / np.array(spread)) ** 2, -1)
    )
