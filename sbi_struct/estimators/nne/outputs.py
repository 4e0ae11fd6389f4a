"""What the outputs of `NNE`'s net mean, and the losses that train them.

Their order and scaling give stored weights their meaning, so they are part of the file format.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.estimators.nne import departures, method
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, pairs, unit_triangle
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.skew import Skew

# Of an sd to that of the shape. Draws are stretched far less, and without a limit the few
# simulations that the shape misses by far would pull the net toward overflow.
_MOST_LOG_RATIO = 3.0


class Prediction(NamedTuple):
    """The posterior for each row of inputs."""

    shape: departures.Shape
    mean: Array  # μ, in the user's units, of the parameters whose prior is not a joint one
    sd: Array


def count(head: str, size: int) -> int:
    """The outputs that a net needs for `size` parameters."""
    return {"mean": size, "diagonal": 6 * size, "full": 6 * size + pairs(size)}[head]


def predict(space: ParameterSpace, net: MLP, baseline: Baseline, x: Array) -> Prediction:
    """f(m) = (μ, V), where x holds the scaled moments m."""
    size, output = space.dimension, net(x)
    shift, log_scale, lean, tail, offset, log_ratio, below = jnp.split(
        output, size * np.arange(1, 7), -1
    )
    if below.shape[-1] < pairs(size):
        below = jnp.zeros((len(x), pairs(size)), output.dtype)
    root = unit_triangle(below, size)
    skew = Skew.from_outputs(*baseline.location_and_log_scale(x, shift, log_scale), lean, tail)
    shape = departures.Shape(skew, root / jnp.linalg.norm(root, axis=-1, keepdims=True))

    # μ and the sds are learned as corrections to what the shape implies, so they are free of units.
    among_z, among_values = space.elementwise
    one_sd = np.array([-1, 1], np.float32)[:, None, None]
    ends = jax.lax.stop_gradient(skew).bend(one_sd).astype(float)
    low, high = jax.vmap(jax.vmap(space.value_of))(ends)[..., among_values]
    half = jnp.maximum((high - low) / 2, 1e-12 * jnp.abs(high) + 1e-100)
    mean = (low + high) / 2 + half * offset[:, among_z]
    return Prediction(shape, mean, half * jnp.exp(log_ratio[:, among_z].clip(max=_MOST_LOG_RATIO)))


def posterior_loss(
    space: ParameterSpace, net: MLP, baseline: Baseline, x: Array, z: Array, theta: Array
) -> Array:
    """Half of C2 for each parameter in the user's units, plus the loss of the shape."""
    shape, mean, sd = predict(space, net, baseline, x)
    error = departures.capped(theta[:, space.elementwise[1]] - mean, sd)
    c2 = method.diagonal_cross_entropy(error, sd) / 2
    # Both parts are trained, but only the shape's is reported and validated: it has no units.
    return jnp.mean(c2 - jax.lax.stop_gradient(c2) + shape.loss(z))


def predict_mean(space: ParameterSpace, net: MLP, baseline: Baseline, x: Array) -> Array:
    """f(m) for the head that gives a point estimate alone. It lies inside the prior's support."""
    return jax.vmap(space.value_of)(baseline.location(x, net(x)).astype(float))


def mean_loss(
    space: ParameterSpace,
    spread: tuple[float, ...],
    net: MLP,
    baseline: Baseline,
    x: Array,
    theta: Array,
) -> Array:
    """C1, with each parameter in units of its `spread`."""
    error = predict_mean(space, net, baseline, x) - theta
    return method.squared_error(error / np.array(spread)).mean()
