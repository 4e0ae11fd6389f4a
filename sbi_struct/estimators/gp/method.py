"""A Gaussian-process surrogate of the moments, as in Scheidegger (2026), section 10.1.4.

Each moment gets its own process, m_j(θ) ~ GP(0, k_j), whose kernel maximizes the marginal
likelihood on a small design of simulated points (`numerics/gaussian_process.py`). The SMM criterion

    Q(θ) = (m(θ) - m̂)' W (m(θ) - m̂),

with m̂ from the data, then needs only the processes' means. Their accuracy is judged by the root
mean squared error at points left out one at a time, and at a holdout. The design grows by active
learning. With σ(θ) the processes' sds, the next point maximizes

    ‖σ(θ) / σ̄‖                                to explore, or
    a(θ) = [0.25 + UCB(θ)] ‖σ(θ) / sd(m)‖      to learn where the criterion is low,

subject to a least distance from the other points. UCB is an upper confidence bound on
-log10(Q(θ) + ε), scaled by its quantiles and clipped.
"""

import numpy as np

_FLOOR = 0.25  # keeps some exploration where the criterion looks poor
_OPTIMISM = 2.0  # sds in the upper confidence bound
_EPSILON = 1.0  # Q is a chi-square, in which differences below 1 mean nothing
_SPACING = 0.05  # the least distance between points, in sds of the candidates


def root_mean_square(errors: np.ndarray) -> np.ndarray:
    """Each moment's RMSE, from its errors at the points that were left or held out."""
    return np.sqrt(np.mean(errors**2, 0))


def uncertainty(sigma: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """‖σ(θ) / scale‖ for each candidate θ, from σ as [candidate, moment]."""
    return np.linalg.norm(sigma / scale, axis=1)


def promise(Q: np.ndarray) -> np.ndarray:
    """0.25 + UCB(θ), from draws of the criterion under the processes, as [draw, candidate]."""
    score = -np.log10(Q + _EPSILON)
    bound = score.mean(0) + _OPTIMISM * score.std(0)
    low, high = np.quantile(bound, [0.1, 0.9])
    return _FLOOR + np.clip((bound - low) / (high - low + 1e-12), 0, 1)


def next_point(a: np.ndarray, distance: np.ndarray) -> int:
    """The candidate with the highest a(θ), among those far enough from the design."""
    return int(np.argmax(a * np.where(distance < _SPACING, 1e-6, 1)))
