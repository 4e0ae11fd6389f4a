"""The errors of a robust posterior, after Ward et al. (2022) and Frazier and Drovandi (2021).

The observed statistics are the model's mean m(θ), plus noise, plus errors:

    s ~ N(m(θ) + σ κ,  (1 + μ²) Σ + (λ₀² + λ²) diag(σ²)),

where Σ is the covariance of the sampling noise, and σ_j the sampling sd of statistic j.

    μ     makes all the noise larger, and keeps its correlations;
    λ     gives each statistic an independent error, which blurs any near-exact relation;
    κ_j   is an error in statistic j alone.

μ and λ have exponential priors, as Frazier and Drovandi's variance inflation has. Each κ_j is
either zero or a Cauchy draw: Ward et al.'s spike and slab. The posterior of θ averages over all.
If the misfit is widespread, `least_variance` is added to the diagonal of Σ.
"""

import numpy as np

COMMON_MEAN = 0.35  # of μ, and of λ
LEAST_ERROR = 0.2  # λ₀. Identities that hold in any data would otherwise drive λ to zero
COMMON_VARIANCE = 4 * COMMON_MEAN**2  # the prior mean of μ² + λ²
_MOST_TYPICAL = 0.25  # sds over the prior
_FURTHER_ODDS = 0.002
_SLAB_SCALE = 3.0  # of a κ that is not zero

# The p-values at which errors begin to be allowed, and at which they are fully so. A posterior
# waits for more evidence than a point estimate does. With many parameters its p-value is only
# roughly uniform at a given true value, and the posterior with errors can be much less precise.
POSTERIOR_LIMITS, J_LIMITS = (0.02, 0.005), (0.1, 0.02)


def weight_on_errors(p_value: float, limits: tuple[float, float] = POSTERIOR_LIMITS) -> float:
    """The weight on the model with errors: none where the exact one fits, or cannot be tested.

    Errors that the data gives no sign of would only widen a correct model's intervals.
    """
    questioned, rejected = limits
    if not p_value < questioned:
        return 0.0
    return float(np.log(questioned / max(p_value, rejected)) / np.log(questioned / rejected))


def least_variance(sd: np.ndarray, common: np.ndarray, faulty: np.ndarray) -> float:
    """Under widespread misfit, the typical statistic's variance, in variances over the prior.

    A statistic can have almost no noise in the model, and still have some in the data. If it alone
    fixes a parameter, nothing shows that, and the other statistics get the blame. So once the
    model is wrong in many ways, no statistic counts as much more precise than the median one.

    Args:
        sd: Each statistic's σ, in sds over the prior.
        common: Draws of μ and λ, without this allowance.
        faulty: For each draw, the number of statistics whose κ is not zero.
    """
    # One faulty statistic, beside common errors of the size that the prior expects, is not misfit
    # in many ways. Twice that size is, and so is each further faulty statistic.
    excess = np.mean(np.sum(common**2, 1) / COMMON_VARIANCE - 1 + np.maximum(faulty - 1, 0))
    return float(np.clip(excess, 0, 1) * min(np.median(sd), _MOST_TYPICAL) ** 2)


def log_prior_common(sizes: np.ndarray) -> np.ndarray:
    """The log density of log μ and log λ, up to a constant, for rows of μ and λ."""
    return np.sum(np.log(sizes) - sizes / COMMON_MEAN, -1)


def log_slab(kappa: np.ndarray) -> np.ndarray:
    """The log density of a κ that is not zero."""
    return -np.log(np.pi * _SLAB_SCALE * (1 + (kappa / _SLAB_SCALE) ** 2))


def log_own_odds(others: np.ndarray, statistics: int) -> np.ndarray:
    """The log prior odds that a κ_j is not zero, given whether any of the `others` is not.

    One faulty statistic is as likely as none. Each further one is unlikely, or the intervals would
    widen for errors that the data does not call for.
    """
    first = max(1 / statistics, _FURTHER_ODDS)
    return np.log(first + others * (_FURTHER_ODDS - first))
