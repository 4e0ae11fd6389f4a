"""Where `GPSurrogate` departs from Scheidegger (2026).

His moments come from one long simulation and have almost no noise. Ours are those of a dataset, and
a posterior needs their sampling noise. So each point is simulated several times, and a second
process learns the log of each statistic's noise variance: the stochastic kriging of Ankenman,
Nelson and Staum (2010).
"""

import numpy as np
from jax import Array
from scipy import special

from sbi_struct.estimators.gp.design import Design
from sbi_struct.inference.screening import Screen
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.linear_algebra import normal_log_density
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend

_LEAST_VARIANCE = 1e-14
_POOLED_DEGREES = 300
_RESOLUTION = 60
_WIDENING = 1.3


def log_likelihood(observed: Array, mean: Array, sampling: Array, own: Array) -> Array:
    """log N(observed; mean, sampling + own), in place of -Q/2.

    The processes' `own` covariance widens the posterior where they are unsure. The determinant is
    then needed, or the posterior would drift to just those places.
    """
    return normal_log_density(observed - mean, sampling + own)


def even_noise(design: Design, screen: Screen) -> Warp:
    """The scale, from linear to logarithmic, on which each statistic's noise is most even.

    A stationary process cannot follow a statistic across orders of magnitude.
    """
    statistics = design.statistics[design.ok][:, screen.kept]
    u = special.ndtr(design.points[design.owner[design.ok]])
    residuals = design.deviations if design.replicated else off_trend(u)
    return fit_warp(statistics, residuals, screen.conditions)


def log_variances(variances: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unbiased logs of sample variances, as [point, statistic], and the variance of those logs.

    Both follow from the chi-square distribution with each point's degrees of freedom.
    """
    half = degrees[:, None] / 2
    logs = np.log(above_zero(variances)) - special.digamma(half) + np.log(half)
    return logs, np.broadcast_to(special.polygamma(1, half), logs.shape)


def above_zero(variances: np.ndarray) -> np.ndarray:
    """Where a discrete statistic happens not to vary, give it half its least variance elsewhere."""
    least = [np.min(v[v > _LEAST_VARIANCE], initial=v.max() + _LEAST_VARIANCE) for v in variances.T]
    return np.maximum(variances, np.array(least) / 2)


def heavy_tail_factor(
    variances: np.ndarray, modelled: np.ndarray, degrees: np.ndarray
) -> np.ndarray:
    """What makes the modelled variances right on average. Under heavy tails their logs run low."""
    return np.maximum(np.sum(degrees[:, None] * variances / modelled, 0) / degrees.sum(), 1.0)


def nearby(points: np.ndarray, degrees: np.ndarray, particles: np.ndarray, size: int) -> np.ndarray:
    """The design points over which the noise correlation of `size` statistics is pooled.

    The correlation changes with the parameters, so they are those nearest the posterior's
    particles.
    """
    covariance = np.atleast_2d(np.cov(particles.T)) + 1e-12 * np.eye(particles.shape[1])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (points - particles.mean(0)).T)
    order = np.argsort(distance := np.linalg.norm(white, axis=0))
    enough = np.searchsorted(degrees[order].cumsum(), max(_POOLED_DEGREES, 30 * size))
    return distance <= max(distance[order[min(int(enough), len(order) - 1)]], 4.0)


def correlation(residuals: np.ndarray, degrees: int) -> np.ndarray:
    """The correlation of the residuals, with a floor on its eigenvalues.

    In a direction with less noise than the floor, the separate processes' errors would pass for
    information about the parameters.
    """
    size = residuals.shape[1]
    pooled = residuals.T @ residuals + 1e-6 * np.eye(size)
    variances, axes = np.linalg.eigh(pooled / np.sqrt(np.outer(*[np.diag(pooled)] * 2)))
    floored = axes * np.maximum(variances, min(_RESOLUTION / degrees, 0.2)) @ axes.T
    # The inverse of a sample covariance is too large by this factor, which stays below ten.
    return floored * degrees / max(degrees - size - 1, degrees / 10)


def candidates(
    space: ParameterSpace, particles: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Candidates for the next points: the posterior's particles, spread a little wider.

    With several parameters, hardly any draw from the whole prior lies where the criterion is low.
    """
    base, left, right = particles[rng.integers(len(particles), size=(3, count))]
    pushed = base + np.sqrt((_WIDENING**2 - 1) / 2) * (left - right)
    return np.where(space.admitted(pushed)[:, None], pushed, base)


def as_if_simulated(
    joint: np.ndarray, earlier: np.ndarray, at: int, noise: np.ndarray
) -> np.ndarray:
    """How far simulating one candidate lowers the sds at all, so that a round can choose several.

    A process's variance does not depend on the values observed, so that needs no simulation. Its
    variance falls by the square of the result, which is [moment, candidate].

    Args:
        joint: The candidates' covariance, as [moment, candidate, candidate].
        earlier: The results for those that were chosen before.
    """
    column = joint[:, at] - np.einsum("sk,skc->kc", earlier[:, :, at], earlier)
    return column / np.sqrt(column[:, at].clip(0) + noise + 1e-12)[:, None]
