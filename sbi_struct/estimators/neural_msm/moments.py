"""The map from statistics to the moments that are matched."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.networks.heads import Baseline, Gaussian, gaussian_head
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import Scaler
from sbi_struct.numerics.linear_algebra import solve_lower

# The moments get a little noise of their own, in posterior sds. Otherwise the moment of a
# parameter that is not identified would be the net's own ripples, which look like information.
_BLUR = 0.05
# At freak statistics the net's mean and sds can be in the thousands, and a few such rows would
# swamp the emulator's training. The prior's scores have an sd of 1.
_FARTHEST, _WIDEST = 10.0, 3.0


@record("NeuralMoments")
class NeuralMoments(NamedTuple):
    """The posterior mean of the scores, as a net predicts it: one moment for each parameter."""

    scaler: Scaler
    net: MLP
    baseline: Baseline

    def __call__(self, statistics: Array) -> Array:
        return jnp.clip(self._posterior(statistics).mean, -_FARTHEST, _FARTHEST)

    def blur(self, statistics: Array) -> Array:
        """The root of the covariance that is added to the moments."""
        return _BLUR * self._root(statistics)

    def fence(self, statistics: Array) -> Array | None:
        """The net's own posterior mean and sd of each score."""
        return jnp.stack([self(statistics), jnp.linalg.norm(self._root(statistics), axis=-1)])

    def _root(self, statistics: Array) -> Array:
        whitener = self._posterior(statistics).whitener
        identity = jnp.eye(whitener.shape[-1], dtype=whitener.dtype)
        root = solve_lower(whitener[..., None, :, :], identity).mT
        return root / jnp.maximum(jnp.linalg.norm(root, axis=-1, keepdims=True) / _WIDEST, 1)

    def _posterior(self, statistics: Array) -> Gaussian:
        x = self.scaler(statistics)
        return gaussian_head(self.baseline, x, self.net(x))


@record("PlainMoments")
class PlainMoments(NamedTuple):
    """The statistics themselves, standardized, after the scaler's scores if there is one."""

    scaler: Scaler | None
    centre: np.ndarray
    spread: np.ndarray
    grain: np.ndarray  # the rounding sd of a discrete statistic

    @classmethod
    def of(cls, statistics: np.ndarray, scaler: Scaler | None) -> "PlainMoments":
        x = statistics if scaler is None else scaler.normal_scores(statistics)
        centre = np.median(x, axis=0)
        spread = np.array([np.quantile(gap[gap > 0], 0.68) for gap in np.abs(x - centre).T])
        steps = np.array([np.median(np.diff(np.unique(column))) for column in x.T])
        return cls(scaler, centre, spread, np.maximum(steps / spread / 12**0.5, 1e-5))

    def __call__(self, statistics: Array) -> Array:
        x = statistics if self.scaler is None else self.scaler.normal_scores(statistics)
        return ((x - self.centre) / self.spread).astype(jnp.float32)

    def blur(self, statistics: Array) -> Array:
        return jnp.diag(self.grain)

    def fence(self, statistics: Array) -> Array | None:
        return None


Moments = NeuralMoments | PlainMoments
