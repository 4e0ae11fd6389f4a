"""A net for the mean and covariance of the moments given the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.networks.heads import Baseline, Gaussian, gaussian_head, gaussian_outputs
from sbi_struct.networks.mlp import MLP

_KNOTS = np.linspace(-2.5, 2.5, 11, dtype=np.float32)
_SPAN = np.float32(0.25)
_EVENNESS = 1.5  # the weight on even variances, against the normal log likelihood


@record("Weights")
class Weights(NamedTuple):
    net: MLP
    log_slopes: (
        Array | None
    )  # of the bend; flat, so that the optimizer does not take it for a layer


@record("Emulator")
class Emulator(NamedTuple):
    """The moments are normal given the parameters, after a learned increasing bend of each.

    The bend loses no information. It is chosen to make the moments normal, and their variances
    the same at all parameter values: CUE leaves out the covariance's determinant, which tilts
    the posterior toward wherever the moments are noisy.
    """

    weights: Weights
    baseline: Baseline
    failure_rate: Array | None  # over the prior; None if no simulation failed

    def bend(self, moments: Array) -> tuple[Array, Array]:
        """The bent moments and the slope of each."""
        if self.weights.log_slopes is None:
            return moments, jnp.ones_like(moments)
        slopes = jnp.exp(self.weights.log_slopes).reshape(moments.shape[-1], -1)
        past, turns = (moments[..., None] - _KNOTS) / _SPAN, jnp.diff(slopes)
        ramp = jnp.clip(past, -1, 1)  # so the slope is piecewise linear
        outer = (slopes[:, 0] + slopes[:, -1]) / 2
        return (
            outer * moments + _SPAN / 2 * jnp.sum(turns * ramp * (past - ramp / 2), -1),
            outer + jnp.sum(turns * ramp, -1) / 2,
        )

    def unbent(self, z: Array) -> tuple[Gaussian, Array]:
        z = z.astype(jnp.float32)
        output = self.weights.net(z)
        odds = 10 * output[..., -1]  # scaled, so that a sharp boundary is learned quickly
        return gaussian_head(self.baseline, z, output), odds

    def __call__(self, z: Array) -> tuple[Gaussian, Array]:
        """The distribution of the bent moments, and the log odds that a simulation succeeds."""
        plain, odds = self.unbent(z)
        mean, slope = self.bend(plain.mean)
        return Gaussian(mean, plain.whitener / slope[..., None, :]), odds


def initial_weights(
    inputs: int, hidden: tuple[int, ...], moments: int, bent: bool, rng: np.random.Generator
) -> Weights:
    net = MLP([inputs, *hidden, gaussian_outputs(moments) + 1], rng)
    log_slopes = jax.device_put(np.zeros(moments * (len(_KNOTS) + 1), np.float32))
    return Weights(net, log_slopes if bent else None)


def emulator_loss(
    weights: Weights, baseline: Baseline, z: Array, moments: Array, ok: Array
) -> Array:
    emulator = Emulator(weights, baseline, None)
    (predicted, odds), (bent, slope) = emulator(z), emulator.bend(moments)
    fit = predicted.log_density(bent) + jnp.log(slope).sum(-1)
    loss = -jnp.mean(jnp.where(ok, fit + jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)))
    # Only the bend is asked to even out the variances; the net must go on reporting them.
    plain = jax.lax.stop_gradient(emulator.unbent(z)[0])
    log_sds = jnp.log(emulator.bend(plain.mean)[1]) - jnp.log(
        jnp.diagonal(plain.whitener, axis1=1, axis2=2)
    )
    return loss + _EVENNESS * jnp.sum(jnp.var(log_sds, 0))
