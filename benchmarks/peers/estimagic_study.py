"""A Monte Carlo study of the AR(1) by estimagic, with a vectorised NumPy simulator."""

import estimagic as em
import numpy as np
from scipy import optimize, signal

from benchmarks.models import AUTOREGRESSION, LAGS, PERIODS, RANGES

REPLICATES, FRESH = 50, 500  # datasets for the moments, and for their covariance
OPTIMIZER = "scipy_ls_dogbox"  # faster here than scipy_lbfgsb and scipy_ls_trf
TRUTH = np.array(list(AUTOREGRESSION.values()))
BOUNDS = optimize.Bounds(*np.array(list(RANGES.values()), float).T)


def statistics(theta: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    y = theta[0] + theta[2] * signal.lfilter([1], [1, -theta[1]], shocks)
    mean = y.mean(1)
    y -= mean[:, None]
    products = [np.einsum("ij,ij->i", y[:, k:], y[:, : PERIODS - k]) for k in range(LAGS + 1)]
    return np.stack([mean, np.sqrt(products[0] / PERIODS), *(products[1:] / products[0])], 1)


def true_covariance() -> np.ndarray:
    return np.cov(statistics(TRUTH, np.random.default_rng(1).normal(size=(20_000, PERIODS))).T)


def coverage(replications: int, covariance: np.ndarray, two_step: bool) -> np.ndarray:
    """Of 95% intervals. A second step measures the covariance anew, at the first estimate."""
    rng, covered = np.random.default_rng(0), []

    def estimate(observed, shocks, covariance, weights, start):
        return em.estimate_msm(
            lambda theta: statistics(theta, shocks).mean(0),
            observed,
            (1 + 1 / REPLICATES) * covariance,  # estimagic leaves this factor to its user
            start,
            OPTIMIZER,
            bounds=BOUNDS,
            weights=weights,
        )

    for _ in range(replications):
        observed = statistics(TRUTH, rng.normal(size=(1, PERIODS)))[0]
        shocks = rng.normal(size=(REPLICATES, PERIODS))
        start, used = (BOUNDS.lb + BOUNDS.ub) / 2, covariance
        if two_step:
            start = estimate(observed, shocks, covariance, "diagonal", start).params
            used = np.cov(statistics(start, rng.normal(size=(FRESH, PERIODS))).T)
        result = estimate(observed, shocks, used, "optimal", start)
        covered.append(np.abs(result.params - TRUTH) < 1.96 * result.se())
    return np.mean(covered, 0)
