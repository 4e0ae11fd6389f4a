"""The one moment criterion."""

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.networks.heads import Gaussian


def discrepancy(mean: Array, covariance: Array, simulations: Array | float = jnp.inf) -> Gaussian:
    """The distribution of observed moments about a mean of that many simulated ones."""
    root = jnp.linalg.cholesky((1 + 1 / simulations) * covariance)
    return Gaussian(mean, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(mean)), lower=True))


def log_criterion(observed: Array, moments: Gaussian, log_determinant: bool) -> Array:
    """Minus half the weighted squared distance: Creel's (2021) -H/2, or his log L."""
    value = -0.5 * jnp.sum(moments.whiten(observed).astype(float) ** 2)
    return value + moments.log_precision() if log_determinant else value
