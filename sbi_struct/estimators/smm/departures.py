"""Where SMM departs from the textbook, besides the ways in `inference/matching/departures.py`."""

from collections.abc import Callable

import numpy as np

from sbi_struct.inference.matching.coordinates import Coordinates


def survivors(statistics: np.ndarray) -> np.ndarray:
    """The datasets to average: those that did not fail, or none if most did.

    One failure among the replicates would otherwise leave the criterion undefined. The simulations
    at the estimate count the failures, and warn of them.
    """
    worked = np.isfinite(statistics).all(-1, keepdims=True)
    return worked & (worked.mean(-2, keepdims=True) >= 0.5)


def secants(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, steps: np.ndarray, box: Coordinates
) -> tuple[np.ndarray, np.ndarray]:
    """A function's value at each row of `x`, and its Jacobian by secants over the row's `steps`.

    Statistics that move in jumps have derivatives that are zero or wrong, which `roughness` in
    `inference/matching/smoothness.py` detects. Over about a standard error, an average of many
    small jumps is smooth. A secant is one-sided where its other end is barred or fails.

    Args:
        function: From positions [row, point, coordinate] to values [row, point, value].
    """
    centre = x[:, None]
    points = np.concatenate([centre, centre + steps, centre - steps], 1).clip(box.low, box.high)
    points = np.where(box.admitted(points)[..., None], points, centre)
    found = function(points)
    worked = np.isfinite(found).all(2, keepdims=True)
    runs = np.subtract(*np.split(np.where(worked, points, centre)[:, 1:], 2, 1))
    rises = np.subtract(*np.split(np.where(worked, found, found[:, :1])[:, 1:], 2, 1))
    return found[:, 0], (np.linalg.pinv(runs) @ rises).mT


def secant_datasets(replicates: int, covariance_simulations: int) -> int:
    """How many datasets the secants behind the standard errors use.

    A secant across the few jumps of a few replicates is noisy, and so would the standard errors be.
    A quantile's derivative is that of one observation, so its standard errors take secants too.
    """
    return max(replicates, covariance_simulations // 2)
