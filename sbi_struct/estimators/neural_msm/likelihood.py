"""The criterion as a function of the parameters, from the emulator or from fresh simulations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.estimators.neural_msm.check import Correction
from sbi_struct.estimators.neural_msm.emulator import Emulator
from sbi_struct.estimators.neural_msm.moments import Moments
from sbi_struct.inference.gmm import discrepancy, log_criterion
from sbi_struct.model.model import Model
from sbi_struct.networks.heads import Gaussian

# CUE is small wherever the moments are noisy enough, and with many precise parameters a remote
# corner of the prior can outweigh the true mode. Creel's chains start at the net's estimate and
# never see such corners. Ours search widely, so they are turned back this many sds from it.
_FENCE = 8.0


@record("Context")
class Context(NamedTuple):
    moments: Moments
    emulator: Emulator

    def matched(self, statistics: Array) -> Array:
        return self.emulator.bend(self.moments(statistics))[0]


class Target(NamedTuple):
    """What the criterion needs to know about one dataset."""

    observed: Array
    blur: Array  # the covariance that the moments' own noise adds
    key: Array  # of the shocks that exact simulations share
    fence: Array | None  # [centre or sd, score]
    correction: Correction | None = None  # of the emulator
    whitener: Array | None = None  # a fixed weighting; None updates it continuously


Source = Callable[[Context, Target, Array], tuple[Gaussian, Array]]


def target_of(context: Context, statistics: Array, key: Array) -> Target:
    observed, slope = context.emulator.bend(context.moments(statistics))
    root = (slope[:, None] * context.moments.blur(statistics)).astype(float)
    return Target(observed, root @ root.T, key, context.moments.fence(statistics))


def given_whitener(
    simulations: float, context: Context, target: Target, statistics: Array, covariance: Array
) -> Array:
    """The weighting that a covariance of the statistics implies, by the delta method."""
    slopes = jax.jacfwd(context.matched)(statistics).astype(float)
    implied = slopes @ covariance @ slopes.T + target.blur
    return discrepancy(target.observed, implied, simulations).whitener


def emulated(context: Context, target: Target, z: Array) -> tuple[Gaussian, Array]:
    """The distribution of the moments, and the log probability that a simulation succeeds."""
    moments, odds = context.emulator(z)
    if target.correction is not None:
        moments = target.correction(moments, z)
    fails = context.emulator.failure_rate is not None
    return moments, jax.nn.log_sigmoid(odds) if fails else jnp.zeros(())


def residuals(context: Context, z: Array, statistics: Array) -> Array:
    """Simulated moments, whitened by what the emulator expects of them."""
    return context.emulator(z)[0].whiten(context.matched(statistics)).astype(float)


def simulated(
    model: Model, kept: np.ndarray, count: int, context: Context, target: Target, z: Array
) -> tuple[Gaussian, Array]:
    """The same from `count` datasets, whose shocks are common to all parameter values."""
    most = min(2 * model.signature.batch_size, model.signature.largest_shared or count)
    batch = max(size for size in range(1, most + 1) if count % size == 0)

    # One chain at a time: with chains and datasets in one batch, XLA is several times slower.
    @jax.custom_batching.sequential_vmap
    def run(key: Array, value: Array) -> Array:
        indices = jnp.arange(count, dtype=jnp.uint32)
        return jax.lax.map(lambda i: model.run_one(key, i, value)[0], indices, batch_size=batch)

    statistics = run(target.key, model.space.value_of(z))
    ok = jnp.isfinite(statistics).all(1, keepdims=True)
    moments = jnp.where(ok, context.matched(statistics[:, kept]), 0).astype(float)
    survivors = ok.sum()
    mean = moments.sum(0) / survivors
    centred = jnp.where(ok, moments - mean, 0)
    covariance = centred.T @ centred / (survivors - 1) + target.blur
    enough = survivors > 2 * len(mean) + 2
    return discrepancy(mean, covariance, survivors), jnp.log(enough * survivors / count)


def log_likelihood(
    source: Source, log_determinant: bool, context: Context, target: Target, z: Array
) -> Array:
    moments, log_success = source(context, target, z)
    if target.whitener is not None:
        moments = moments._replace(whitener=target.whitener)
    value = log_criterion(target.observed, moments, log_determinant) + log_success
    if target.fence is None:
        return value
    beyond = jnp.abs(z - target.fence[0]) / target.fence[1] - _FENCE
    return value - jnp.sum(jnp.maximum(beyond, 0) ** 2) / 2
