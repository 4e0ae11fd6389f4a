"""A departure from Scheidegger (2026): a second likelihood, of one combination for each parameter.

The statistics' noise is modelled as normal, with a fixed correlation and sds that vary with θ. That
is never quite so, and with more statistics than parameters the error passes for information. The
posterior comes out too narrow, however many simulations there are.

So, as in Fearnhead and Prangle (2012), a regression of the parameters on the statistics compresses
them to one linear combination each, and those get processes of their own. Their likelihood errs the
other way, since it has lost what is not linear. The sampler uses a geometric mean of the two.
"""

import numpy as np
from jax import Array

from sbi_struct.estimators.gp import surrogate
from sbi_struct.estimators.gp.surrogate import Fitted, Surrogate, Target, fit_surrogate
from sbi_struct.inference.screening import Screen
from sbi_struct.numerics.warp import Warp

_WEIGHT = 0.7  # of the combinations' likelihood
_REACH = 3.0  # of the regression's weights, in posterior sds
_LEAST_ROWS = 5  # in effect, for each statistic in the regression
_LEAST_TRACKED = 0.3


def compressed(
    fitted: Fitted, target: Target, particles: np.ndarray, warp: Warp, screen: Screen
) -> tuple[Surrogate, Target, np.ndarray] | None:
    """The combinations' surrogate, target and weights, or None if there is no need or no means.

    A covariance of the user's does not vary with θ, and needs no such care.
    """
    design, kept = fitted.design, screen.kept
    if target.covariance is not None or len(kept) <= particles.shape[1]:
        return None
    covariance = np.atleast_2d(np.cov(particles.T)) + 1e-12 * np.eye(particles.shape[1])
    centred = design.points[design.owner[design.ok]] - particles.mean(0)
    z = np.linalg.solve(np.linalg.cholesky(covariance), centred.T).T
    weights = np.exp(-np.sum(z**2, 1) / _REACH**2 / 2)
    if weights.sum() ** 2 <= _LEAST_ROWS * len(kept) * np.sum(weights**2):
        return None
    x = warp(screen.blurred(design.statistics[design.ok][:, kept], 0))
    x, root = x - weights @ x / weights.sum(), np.sqrt(weights)[:, None]
    A = np.linalg.lstsq(root * x, root * z)[0].T
    if _tracked(particles, surrogate.means_at(fitted.surrogate, particles) @ A.T) < _LEAST_TRACKED:
        return None

    capacity = len(fitted.surrogate.means.inputs)
    few = fit_surrogate(design, lambda rows: warp(rows) @ A.T, kept, capacity)
    noise = few.correlation(particles), None, A @ target.errors @ A.T
    return few.surrogate, Target(A @ target.observed, *noise), A


def log_likelihood(
    surrogates: tuple[Surrogate, ...], targets: tuple[Target, ...], z: Array
) -> Array:
    """The geometric mean, for the statistics' surrogate and target and then the combinations'."""
    whole, few = map(surrogate.log_likelihood, surrogates, targets, (z, z))
    return (1 - _WEIGHT) * whole + _WEIGHT * few


def log_likelihood_of_rows(
    whole: tuple[Surrogate, Target],
    few: tuple[Surrogate, Target, np.ndarray] | None,
    warp: Warp,
    statistics: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """What the chains sample, for other datasets than the target's: one for each row of z."""
    found = surrogate.log_likelihood_of_rows(*whole, y := warp(statistics), z)
    if few is None:
        return found
    combined = surrogate.log_likelihood_of_rows(few[0], few[1], y @ few[2].T, z)
    return (1 - _WEIGHT) * found + _WEIGHT * combined


def _tracked(particles: np.ndarray, combinations: np.ndarray) -> float:
    """The least squared canonical correlation of the parameters with the combinations' means.

    It is near zero if the information is not linear in the statistics, as with two modes.
    """
    first, second = (np.linalg.qr(part - part.mean(0))[0] for part in (particles, combinations))
    return float(np.linalg.svd(first.T @ second, compute_uv=False).min() ** 2)
