"""A departure from Creel (2021): a net for the moments' mean and covariance given the parameters.

He simulates S datasets at every step of the chain. The emulator learns the same two things from the
simulations that trained the moments, so that S is in effect infinite and a step costs no
simulation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.networks.heads import Baseline, Gaussian, gaussian_head, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.feasible import FeasibleRegion

# These give the stored slopes of the bend their meaning, so they are part of the file format.
_KNOTS = np.linspace(-2.5, 2.5, 11, dtype=np.float32)
_SPAN = np.float32(0.25)
_EVENNESS = 1.5  # the weight on even variances, against the normal log likelihood


@record("Weights")
class Weights(NamedTuple):
    """What training changes."""

    net: MLP
    log_slopes: Array | None  # of the bend; flat, or the optimizer would take it for a layer


@record("Emulator")
class Emulator(NamedTuple):
    """The moments are normal given the parameters, after a learned increasing bend of each.

    The bend loses no information. It is chosen to make the moments normal, and their variances
    the same at all parameter values: CUE leaves out the covariance's determinant, which tilts
    the posterior toward wherever the moments are noisy.
    """

    weights: Weights
    baseline: Baseline
    feasible: FeasibleRegion | None = None  # in z; None if simulations fail nowhere in particular

    def __call__(self, z: Array) -> Gaussian:
        """The distribution of the bent moments at the standard-normal coordinates z."""
        plain = self.unbent(z)
        mean, slope = self.bend(plain.mean)
        return Gaussian(mean, plain.whitener / slope[..., None, :])

    def unbent(self, z: Array) -> Gaussian:
        """The same on the moments' own scale, to first order."""
        z = z.astype(jnp.float32)
        return gaussian_head(self.baseline, z, self.weights.net(z))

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


def initial_weights(
    inputs: int, hidden: tuple[int, ...], moments: int, bent: bool, rng: np.random.Generator
) -> Weights:
    net = MLP([inputs, *hidden, gaussian_outputs(moments)], rng)
    log_slopes = jax.device_put(np.zeros(moments * (len(_KNOTS) + 1), np.float32))
    return Weights(net, log_slopes if bent else None)


def loss(weights: Weights, baseline: Baseline, z: Array, moments: Array) -> Array:
    """Minus the log likelihood of the moments, plus a penalty on uneven variances."""
    emulator = Emulator(weights, baseline)
    bent, slope = emulator.bend(moments)
    log_likelihood = emulator(z).log_density(bent) + jnp.log(slope).sum(-1)
    # Only the bend is asked to even out the variances; the net must go on reporting them.
    plain = jax.lax.stop_gradient(emulator.unbent(z))
    precision = jnp.diagonal(plain.whitener, axis1=1, axis2=2)
    log_sds = jnp.log(emulator.bend(plain.mean)[1]) - jnp.log(precision)
    penalty = _EVENNESS * jnp.sum(jnp.var(log_sds, 0))
    # Validation leaves it out, or would prefer a net that has yet to learn the variances.
    return penalty - jax.lax.stop_gradient(penalty) - log_likelihood.mean()
