"""Where `NeuralMSM` departs from Creel (2021) in its moments and its criterion.

The largest departure, a second net in place of simulating at every step, is in `emulator.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.estimators.neural_msm.method import NeuralMoments
from sbi_struct.networks.scaling import Scaler
from sbi_struct.numerics.linear_algebra import solve_lower
from sbi_struct.numerics.warp import spread_and_step

# A stored emulator was trained with the first three, so they are part of the file format.
_FARTHEST, _WIDEST = 10.0, 3.0  # prior sds
_ADDED_NOISE = 0.05  # posterior sds
_FENCE = 8.0  # posterior sds


@record("PlainMoments")
class PlainMoments(NamedTuple):
    """The statistics themselves as the moments, standardized.

    They serve for `moments="raw"`, and, as normal scores, when there are no more statistics than
    parameters and so nothing to reduce.
    """

    scaler: Scaler | None
    centre: np.ndarray
    spread: np.ndarray
    rounding_sd: np.ndarray

    @classmethod
    def of(cls, W: np.ndarray, scaler: Scaler | None) -> "PlainMoments":
        x = W if scaler is None else scaler.normal_scores(W)
        spread, step = spread_and_step(x)
        return cls(scaler, np.median(x, axis=0), spread, rounding_sd(step / spread))

    def __call__(self, W: Array) -> Array:
        x = W if self.scaler is None else self.scaler.normal_scores(W)
        return ((x - self.centre) / self.spread).astype(jnp.float32)


Moments = NeuralMoments | PlainMoments


def bounded(moments: Moments, W: Array) -> Array:
    """Z, with neural moments held within ten prior sds.

    At freak statistics the net's mean and sds can be in the thousands, and a few such rows would
    swamp the emulator's training.
    """
    most = _FARTHEST if isinstance(moments, NeuralMoments) else np.inf
    return jnp.clip(moments(W), -most, most)


def rounding_sd(step: np.ndarray) -> np.ndarray:
    """The noise that is added to a plain moment which moves in steps: that of rounding to them.

    A count can be the same in nearly every dataset at some θ, where V would have no inverse.
    """
    return np.maximum(step / 12**0.5, 1e-5)


def added_noise(moments: Moments, W: Array) -> Array:
    """The root of a covariance that is added to Σ: a twentieth of the net's own posterior sds.

    The neural moment of a parameter that is not identified is almost constant. Without this noise,
    the net's small errors in it would look like information.
    """
    if isinstance(moments, PlainMoments):
        return jnp.diag(moments.rounding_sd)
    return _ADDED_NOISE * _posterior_root(moments, W)


class Fence(NamedTuple):
    """A penalty on parameters more than eight sds from the net's own posterior mean.

    CUE is small wherever the moments are noisy enough, and with many precise parameters a remote
    corner of the prior can outweigh the true mode. Creel's chains start at the net's estimate and
    never see such corners. Ours search the whole prior.
    """

    centre: Array
    sd: Array

    @classmethod
    def around(cls, moments: Moments, W: Array) -> "Fence | None":
        if isinstance(moments, PlainMoments):
            return None
        return cls(bounded(moments, W), jnp.linalg.norm(_posterior_root(moments, W), axis=-1))

    def penalty(self, z: Array) -> Array:
        beyond = jnp.abs(z - self.centre) / self.sd - _FENCE
        return jnp.sum(jnp.maximum(beyond, 0) ** 2) / 2


def _posterior_root(moments: NeuralMoments, W: Array) -> Array:
    whitener = moments.posterior(W).whitener
    identity = jnp.eye(whitener.shape[-1], dtype=whitener.dtype)
    root = solve_lower(whitener[..., None, :, :], identity).mT
    return root / jnp.maximum(jnp.linalg.norm(root, axis=-1, keepdims=True) / _WIDEST, 1)
