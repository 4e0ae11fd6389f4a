"""The one moment criterion."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.networks.heads import Gaussian


def discrepancy(mean: Array, covariance: Array, simulations: Array | float = jnp.inf) -> Gaussian:
    """The distribution of observed moments about a mean of that many simulated ones."""
    root = jnp.linalg.cholesky((1 + 1 / simulations) * covariance)
    return Gaussian(mean, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(mean)), lower=True))


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    """Roots of the optimal weights, which ignore any direction without variance.

    A root is smooth in its covariance and free of units, and NaN if the covariance is.
    """
    sound = np.isfinite(covariance).all((-2, -1), keepdims=True)
    covariance = np.where(sound, covariance, 0)
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None, :]
    sd = np.where(sd > 0, sd, np.inf)
    variances, axes = np.linalg.eigh(covariance / sd / sd.mT)
    scale = np.where(variances > 1e-11, variances, np.inf)[..., None, :] ** -0.5
    return np.where(sound, axes * scale @ axes.mT / sd, np.nan)


def log_criterion(observed: Array, moments: Gaussian, log_determinant: bool) -> Array:
    """Minus half the weighted squared distance: Creel's (2021) -H/2, or his log L."""
    value = -0.5 * jnp.sum(moments.whiten(observed).astype(float) ** 2)
    return value + moments.log_precision() if log_determinant else value
