"""The errors of a robust posterior, after Ward et al. (2022) and Frazier and Drovandi (2021).

The observed statistics are the model's plus an error,

    s = s* + e,      s* ~ p(s* | θ),      e_j ~ N(0, σ_j² (λ² + κ_j²)),

where σ_j is the sampling sd of statistic j. All statistics share λ, which has an exponential prior,
as Frazier and Drovandi's variance inflation has. Each κ_j is zero with probability 1 - π, and
otherwise has a Cauchy tail: Ward et al.'s spike and slab. The posterior is then

    p(θ | s) = ∫ p(θ | s*) p(s* | s) ds*.

`denoising.py` draws the second factor, and the estimator's own posterior is the first.
"""

import numpy as np

COMMON_MEAN = 0.5  # of λ
COMMON_VARIANCE = 2 * COMMON_MEAN**2  # the prior mean of λ²
_OWN_CHANCE = 0.02  # π
_LEAST_OWN = 2.0  # of a κ that is not zero

# The p-values of the specification test at which errors begin to be allowed, and are fully so.
DOUBTED, _DISBELIEVED = 0.2, 0.05


def doubt(p_value: float) -> float:
    """The share of the errors that is allowed: none where the model fits, or cannot be tested.

    Errors that the data gives no sign of would only widen a correct model's intervals.
    """
    if not p_value < DOUBTED:
        return 0.0
    return float(np.log(DOUBTED / max(p_value, _DISBELIEVED)) / np.log(DOUBTED / _DISBELIEVED))


def log_prior_common(log_lambda: np.ndarray) -> np.ndarray:
    """The log density of log λ, up to a constant."""
    return log_lambda - np.exp(log_lambda) / COMMON_MEAN


def own_sizes(largest: float) -> tuple[np.ndarray, np.ndarray]:
    """The values of κ, which double until they pass `largest`, and their prior probabilities."""
    kappa = _LEAST_OWN * 2.0 ** np.arange(np.log2(max(largest, 16.0)) + 1)
    return np.r_[0, kappa], np.r_[1 - _OWN_CHANCE, _OWN_CHANCE / kappa / np.sum(1 / kappa)]
