"""MCMC on simulated neural moments, as in Creel (2021), sections 2 and 3.

A net reduces the statistics W to one moment for each parameter, Z = f(W, φ), by learning to
predict θ from them. With S datasets simulated at θ, and Ẑ from the real data,

    m(θ) = Ẑ - (1/S) Σ_s Z_s(θ),
    Σ(θ) = the sample covariance of the Z_s(θ),                                (5)
    V(θ) = (1 + 1/S) Σ(θ),                                                     (6)
    H(θ) = m(θ)' V(θ)⁻¹ m(θ),                                                  (4)
    L(θ) = |2π V(θ)|^(-1/2) exp(-H(θ) / 2).                                    (3)

The sample size n of the paper is absorbed in V. Following Chernozhukov and Hong (2003), chains
sample the prior times exp(-H/2), or times L, and their quantiles are confidence intervals. The
continuously updating estimator (CUE) computes V at every θ. The two-step one keeps the V of a first
estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.inference import gmm
from sbi_struct.networks.heads import Baseline, Gaussian, gaussian_head
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import Scaler


@record("NeuralMoments")
class NeuralMoments(NamedTuple):
    """Z = f(W, φ): the posterior mean of the parameters' standard-normal coordinates."""

    scaler: Scaler
    net: MLP
    baseline: Baseline

    def __call__(self, W: Array) -> Array:
        return self.posterior(W).mean

    def posterior(self, W: Array) -> Gaussian:
        """The net also learns a covariance, which lets it find the mean from fewer simulations."""
        x = self.scaler(W)
        return gaussian_head(self.baseline, x, self.net(x))


def mean_and_covariance(Z: Array, worked: Array) -> tuple[Array, Array]:
    """The mean and Σ (equation 5) of the simulated moments, over the rows that worked."""
    S = worked.sum()
    mean = jnp.where(worked[:, None], Z, 0).sum(0) / S
    centred = jnp.where(worked[:, None], Z - mean, 0)
    return mean, centred.T @ centred / (S - 1)


def sampling_distribution(mean: Array, Sigma: Array, S: Array | float) -> Gaussian:
    """The distribution of Ẑ about the simulated mean, with the covariance V (equation 6)."""
    return gmm.discrepancy(mean, Sigma, S)


def log_criterion(
    Z_hat: Array, at_theta: gmm.Normal, fixed_whitener: Array | None, log_determinant: bool
) -> Array:
    """-H/2 (equation 4), or with `log_determinant` log L (equation 3) up to a constant.

    Args:
        at_theta: The `sampling_distribution` at θ.
        fixed_whitener: V^(-1/2) for the two-step estimator; None for CUE.
    """
    if fixed_whitener is not None:
        at_theta = Gaussian(at_theta.mean, fixed_whitener)
    return gmm.log_criterion(Z_hat, at_theta, log_determinant)
