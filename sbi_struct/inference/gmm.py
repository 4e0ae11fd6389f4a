"""The formulas of the generalized method of moments.

    g   the model's moments less the data's
    G   the Jacobian of g with respect to the parameters
    S   the covariance of g, in a sample of the data's size
    W   the weighting matrix

W is held as a `root` R, with W = R'R. The criterion is then a sum of squares, and no formula needs
G'WG, whose condition number is the square of that of RG.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from sbi_struct.networks.heads import Gaussian


class Normal(Protocol):
    """The distribution of the data's moments, as a `Gaussian` gives it."""

    @property
    def mean(self) -> Array: ...

    @property
    def whitener(self) -> Array: ...

    def whiten(self, y: Array) -> Array: ...

    def log_precision(self) -> Array: ...


class JTest(NamedTuple):
    statistic: float
    degrees: int
    p_value: float  # NaN without a degree of freedom


def residuals(g: Any, root: Any) -> Any:
    """Rg, whose squares sum to the criterion. Takes NumPy or JAX arrays, with any leading axes."""
    return (root * g[..., None, :]).sum(-1)


def criterion(g: np.ndarray, root: np.ndarray) -> np.ndarray:
    """g'Wg, which the estimate minimizes."""
    return (residuals(g, root) ** 2).sum(-1)


def optimal_root(S: np.ndarray) -> np.ndarray:
    """The root of the optimal weights W = S^-1, for S with any leading axes.

    A direction without variance gets no weight. The root is that of the inverse correlation
    matrix, divided by the sds, so it is smooth in S and free of units. It is NaN if S is.
    """
    sound = np.isfinite(S).all((-2, -1), keepdims=True)
    S = np.where(sound, S, 0)
    sd = np.sqrt(np.diagonal(S, axis1=-2, axis2=-1))[..., None, :]
    sd = np.where(sd > 0, sd, np.inf)
    variances, axes = np.linalg.eigh(S / sd / sd.mT)
    scale = np.where(variances > 1e-11, variances, np.inf)[..., None, :] ** -0.5
    return np.where(sound, axes * scale @ axes.mT / sd, np.nan)


def simulation_factor(datasets: Any) -> Any:
    """By how much S grows when the model's moments are a mean over that many datasets."""
    return 1 + 1 / datasets


def inverse_bias(count: int | np.ndarray, size: int) -> np.ndarray:
    """The factor by which the inverse of a covariance from `count` datasets is too large.

    A departure: a simulated covariance is multiplied by it, or J would be too large and the
    standard errors too small when there are many statistics.
    """
    return (count - 1) / np.maximum(count - size - 2, 1)


def sensitivity(G: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Lambda = (G'WG)^-1 G'W: the change in the estimate for a unit change in each data moment."""
    return np.linalg.pinv(root @ G) @ root


def sandwich(G: np.ndarray, root: np.ndarray, S: np.ndarray) -> np.ndarray:
    """The estimate's covariance, (G'WG)^-1 G'WSWG (G'WG)^-1 = Lambda S Lambda'."""
    Lambda = sensitivity(G, root)
    return Lambda @ S @ Lambda.T


def j_test(g: np.ndarray, G: np.ndarray, S: np.ndarray) -> JTest:
    """The test of the overidentifying restrictions, valid whatever weights the estimate used.

        J = min over d of (g - Gd)' S^-1 (g - Gd)

    At the estimate with optimal weights d is zero, and J is the criterion. If the model is right,
    J is a chi-square on rank(S) - rank(G) degrees of freedom.
    """
    root = optimal_root(S)
    d, _, rank, _ = np.linalg.lstsq(root @ G, root @ g, rcond=1e-9)
    J = float(criterion(g - G @ d, root))
    degrees = int(np.linalg.matrix_rank(root * np.sqrt(np.diag(S))) - rank)
    return JTest(J, degrees, float(special.chdtrc(degrees, J)) if degrees > 0 else np.nan)


def discrepancy(mean: Array, covariance: Array, simulations: Array | float = jnp.inf) -> Gaussian:
    """The distribution of the data's moments about a `mean` of that many simulated datasets."""
    root = jnp.linalg.cholesky(simulation_factor(simulations) * covariance)
    return Gaussian(mean, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(mean)), lower=True))


def log_criterion(observed: Array, moments: Normal, log_determinant: bool) -> Array:
    """-g'S^-1 g / 2, which is Creel's (2021) -H/2. With `log_determinant`, his log L."""
    value = -0.5 * jnp.sum(moments.whiten(observed).astype(float) ** 2)
    return value + moments.log_precision() if log_determinant else value
