"""A test of whether the model can produce the observed statistics.

A posterior predictive p-value rejects too rarely, because the posterior has been fitted to the
statistics that it is checked on. This test uses only what the fit leaves over. It condenses the
statistics to one index for each parameter, and compares the rest of the observed statistics
with the rest of simulated ones whose indices are close. It is a J test whose distribution is
simulated.
"""

from typing import NamedTuple

import numpy as np

SIZE = 0.05
_ABSORBED = 0.05  # of its variance: a statistic that the indices all but absorb gets no blame


class Misfit(NamedTuple):
    p_value: float
    residuals: np.ndarray  # of each statistic, in sds
    blamed: np.ndarray  # for each statistic, whether it accounts for a rejection


def misfit(z: np.ndarray, simulated: np.ndarray, observed: np.ndarray) -> Misfit:
    """Test whether the observed statistics are like those simulated from the posterior.

    Args:
        z: Posterior draws, in standard-normal coordinates.
        simulated: The statistics of a dataset from each draw, transformed to be near normal.
        observed: The data's statistics, transformed likewise.
    """
    rows = np.vstack([observed, simulated])
    # Odd rows estimate; even rows, like the observed one, are only tested.
    estimating = np.arange(len(rows)) % 2 == 1
    rows = (rows - rows[estimating].mean(0)) / rows[estimating].std(0)
    centred = z[estimating[1:]] - z[estimating[1:]].mean(0)
    axes = np.linalg.svd(rows[estimating], full_matrices=False)
    usable = 1e-6 * axes.S[0] < axes.S
    white = rows @ axes.Vh[usable].T / axes.S[usable] * np.sqrt(estimating.sum())
    rotation = np.linalg.svd(white[estimating].T @ centred)[0]
    indices, rest = np.split(white @ rotation, [min(z.shape[1], usable.sum())], axis=1)

    distance = np.sum((indices - indices[0]) ** 2, 1)
    near = distance <= np.median(distance)
    fitting, reference = near & estimating, near & ~estimating
    outlying = _tail(np.sum(indices**2, 1), ~estimating)
    if outlying < 0.002 or not rest.size:
        # No parameter value comes close, as at a bound of the prior; or nothing is left to test.
        return _blame(outlying if outlying < 0.002 else np.nan, rows[0], rows[~estimating])

    first, second = np.triu_indices(indices.shape[1])
    curves = np.column_stack([np.ones(len(rows)), indices, indices[:, first] * indices[:, second]])
    both = np.hstack([rest, rows])
    both -= curves @ np.linalg.lstsq(curves[fitting], both[fitting])[0]
    rest, residuals = np.split(both, [rest.shape[1]], axis=1)
    precision = np.linalg.pinv(rest[fitting].T @ rest[fitting])
    p_value = _tail(np.sum(rest @ precision * rest, 1), reference)
    residuals /= np.sqrt(residuals[fitting].var(0) + _ABSORBED)
    return _blame(p_value, residuals[0], residuals[reference])


def _tail(statistic: np.ndarray, among: np.ndarray) -> float:
    """The Monte Carlo p-value of row 0, which `among` includes."""
    return float(np.mean(statistic[among] >= statistic[0]))


def _blame(p_value: float, observed: np.ndarray, reference: np.ndarray) -> Misfit:
    """After a rejection, blame the residuals beyond the usual largest one, or else the largest."""
    size = np.abs(observed)
    limit = min(np.quantile(np.abs(reference).max(1), 1 - SIZE), 0.9 * size.max())
    return Misfit(p_value, observed, (size >= limit) & (p_value <= SIZE))
