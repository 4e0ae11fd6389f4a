"""A departure from Creel (2021): checking and correcting the emulator near one posterior.

A net trained over the whole prior is typically off by a tenth of an sd at any one place, which
is enough to move a 90% coverage by three points. New simulations at the posterior measure that
error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.networks.heads import Gaussian

_MOST_BIAS = 0.25  # sds of the moments
_MOST_SD_RATIO = 1.25
_STANDARD_ERRORS = 2.5
_FARTHEST = 3.0  # posterior sds, beyond which the correction's slope is not extrapolated


class Corrected(NamedTuple):
    """A normal distribution whose whitened values are shifted and then whitened again.

    The criterion takes these steps in turn. To join them would take the cube of the size.
    """

    plain: Gaussian
    shift: Array
    again: Array

    @property
    def mean(self) -> Array:
        return self.plain.draw(self.shift)

    @property
    def whitener(self) -> Array:
        return self.again @ self.plain.whitener

    def whiten(self, y: Array) -> Array:
        return jnp.sum(self.again * (self.plain.whiten(y) - self.shift), -1)

    def log_precision(self) -> Array:
        return self.plain.log_precision() + jnp.log(jnp.diagonal(self.again)).sum()


class Correction(NamedTuple):
    """A shift of the whitened moments, linear in z, and a change of their covariance."""

    centre: np.ndarray
    axes: np.ndarray  # whiten z
    shift: np.ndarray
    slopes: np.ndarray
    whitener: np.ndarray

    @classmethod
    def none(cls, size: int, moments: int) -> "Correction":
        """The correction that changes nothing, for `size` parameters."""
        zeros = np.zeros(moments), np.zeros((moments, size))
        return cls(np.zeros(size), np.eye(size), *zeros, np.eye(moments))

    def __call__(self, moments: Gaussian, z: Array) -> Corrected:
        place = jnp.clip(jnp.sum(self.axes * (z - self.centre), -1), -_FARTHEST, _FARTHEST)
        plain = Gaussian(moments.mean.astype(float), moments.whitener.astype(float))
        shift = jnp.sum(self.slopes * place, -1) + self.shift
        return Corrected(plain, shift, jnp.asarray(self.whitener))


def on_lattice(z: np.ndarray) -> np.ndarray:
    """Posterior particles, rounded so that similar datasets ask for the same simulations.

    Each coordinate's spacing is a power of two, from 0.4 to 0.8 of its sd given the others. That sd
    is judged from near neighbours, so that rounding does not move a particle off a narrow mode.
    """
    whitener = _whitener(np.atleast_2d(np.cov(z.T)))
    precision = whitener.T @ whitener
    gaps = np.abs(np.diff([z, z @ precision / np.diag(precision)], axis=1))
    near = np.sort(gaps, axis=1)[:, len(z) // 5].min(0)  # 0.36 sds, for a normal
    spacing = 2 ** np.floor(np.log2(2.2 * near + 1e-12))
    return np.round(z / spacing) * spacing


def fit_correction(z: np.ndarray, residuals: np.ndarray) -> Correction:
    """Regress the whitened residuals on z. If the emulator is right they are N(0, I) at every z."""
    n, size = residuals.shape
    centre, axes = z.mean(0), _whitener(np.atleast_2d(np.cov(z.T)))
    place = ((z - centre) @ axes.T).clip(-_FARTHEST, _FARTHEST)
    design = np.column_stack([np.ones(n), place])
    coefficients = np.linalg.solve(
        design.T @ design + np.eye(design.shape[1]), design.T @ residuals
    )
    left = residuals - design @ coefficients
    covariance = left.T @ left / (n - design.shape[1])
    variance = np.trace(covariance) / n
    covariance_variance = (np.mean(np.sum(left**2, 1) ** 2) - np.sum(covariance**2)) / n
    return Correction(
        centre,
        axes,
        shrunk(coefficients[0], variance),
        shrunk(coefficients[1:].T, variance * place.shape[1]),
        _whitener(np.eye(size) + shrunk(covariance - np.eye(size), covariance_variance)),
    )


def shrunk(estimate: np.ndarray, variance: float) -> np.ndarray:
    """Shrink toward zero by the share of the squared size that is noise, as James and Stein do.

    Otherwise the correction's own noise would spoil an emulator that was right.
    """
    return estimate * max(1 - variance / (np.sum(estimate**2) + 1e-300), 0)


def _whitener(covariance: np.ndarray) -> np.ndarray:
    ridge = (1e-9 * np.trace(covariance) + 1e-30) * np.eye(len(covariance))
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance + ridge)))


def check_emulator(residuals: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """The emulator's error before the correction, and a warning if it is too large to trust."""
    n = len(residuals)
    mean, sd = residuals.mean(0), residuals.std(0) + 1e-12
    table = pd.DataFrame({"mean": mean, "sd": sd}, pd.RangeIndex(len(mean), name="moment"))
    kurtosis = ((((residuals - mean) / sd) ** 2) ** 2).mean(0)
    sd_error = np.sqrt(np.clip(kurtosis - 1, 2, 30) / (4 * n))
    biased = np.abs(mean) > _MOST_BIAS + _STANDARD_ERRORS / np.sqrt(n)
    misscaled = np.abs(np.log(sd)) > np.log(_MOST_SD_RATIO) + _STANDARD_ERRORS * sd_error
    if not (biased | misscaled).any():
        return table, []
    return table, [
        f"The emulator is off near the posterior: in {n:,} fresh simulations the moments miss its "
        f"mean by up to {np.abs(mean).max():.2f} sds, and their sd is "
        f"{sd[np.abs(np.log(sd)).argmax()]:.2f} times its own. It was corrected to first order, "
        "which may not be enough. Call refine, fit with more simulations, or use exact=True."
    ]
