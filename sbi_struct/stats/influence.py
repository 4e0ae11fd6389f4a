"""Weighted statistics of a table's rows, each with its influence function.

The statistic's sampling error is, to first order, the weighted mean of that function over the rows.
The weights `w` here are positive and sum to 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_struct.core.errors import DataError

STUCK = 0.9  # a statistic that keeps its value in this share of resamples has no measurable noise


class Estimate(NamedTuple):
    value: np.ndarray
    influence: np.ndarray  # [row, element]
    stuck: bool = False
    loadings: np.ndarray | None = None  # of each row's residual in that, if they are not all 1


def mean(rows: np.ndarray, w: np.ndarray) -> Estimate:
    return Estimate(w @ rows, rows - w @ rows)


def sd(rows: np.ndarray, w: np.ndarray) -> Estimate:
    squares = (rows - w @ rows) ** 2
    value = np.sqrt(w @ squares)
    return Estimate(value, (squares - value**2) / (2 * np.where(value > 0, value, 1)))


def slopes(name: str, rows: np.ndarray, w: np.ndarray) -> Estimate:
    """Of the first column on the others and a constant."""
    centred, scale = rows - w @ rows, sd(rows, w).value[1:]
    y, x = centred[:, 0], centred[:, 1:] / np.where(scale > 0, scale, 1)
    root = np.sqrt(w)[:, None]
    if np.ptp(rows[:, 1:], axis=0).min() == 0 or np.linalg.cond(root * x) > 1e7:
        raise DataError(f"The regressors of '{name}' are constant or collinear. Drop one.")
    projection = np.linalg.pinv(root * x).T / root  # each row of x times (x'Wx)⁻¹
    coefficients = (w * y) @ projection
    influence = projection * (y - x @ coefficients)[:, None] / scale
    return Estimate(coefficients / scale, influence, loadings=projection)


def quantile(tau: float, rows: np.ndarray, w: np.ndarray) -> Estimate:
    """The least x at which the weighted distribution function F reaches τ.

    Where F equals τ on a whole interval, it is the middle. The influence is (τ - 1{x ≤ q}) / f(q).
    The density f comes as in Maritz and Jarrett (1978), with no bandwidth to choose: F has the
    standard error s, so a resample's quantile is at most x with the chance Φ((F(x) - τ) / s). The
    sd of that distribution is s / f.
    """
    values, which = np.unique(rows[:, 0], return_inverse=True)
    F, s = np.bincount(which, w).cumsum(), np.sqrt(tau * (1 - tau) * np.sum(w**2))
    first, last = np.searchsorted(F[:-1], [tau - 1e-10, tau + 1e-10])
    chances = np.diff(special.ndtr((F[:-1] - tau) / s), prepend=0, append=1)
    sparsity = np.sqrt(chances @ (values - chances @ values) ** 2) / s
    # With ties F jumps across τ, and the nearer side of the jump decides whether q moves.
    below = which <= np.abs(F - tau).argmin()
    influence = sparsity * (w @ below - below)[:, None]
    return Estimate((values[[first]] + values[[last]]) / 2, influence, bool(chances.max() >= STUCK))
