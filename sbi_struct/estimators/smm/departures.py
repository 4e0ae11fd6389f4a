"""Where SMM departs from the textbook, besides the ways in `inference/matching/departures.py`."""

import numpy as np

from sbi_struct.inference import gmm


def survivors(statistics: np.ndarray) -> np.ndarray:
    """The datasets to average: those that did not fail, or none if most did.

    One failure among the replicates would otherwise leave the criterion undefined. The simulations
    at the estimate count the failures, and warn of them.
    """
    worked = np.isfinite(statistics).all(-1, keepdims=True)
    return worked & (worked.mean(-2, keepdims=True) >= 0.5)


def is_alike(measured: np.ndarray, given: np.ndarray, datasets: int) -> bool:
    """Whether a covariance from that many datasets differs from the given one only by chance.

    The given one then serves for the simulations too, and adds no noise to the weights.
    """
    root = gmm.optimal_root(given)
    if not np.isfinite(white := root @ measured @ root.T).all():
        return False
    sds = np.sqrt(np.linalg.eigvalsh(white).clip(0))
    return bool(np.abs(sds - 1).max() < (len(given) ** 0.5 + 2) / datasets**0.5)


def datasets_to_compare(statistics: int, replicates: float) -> int:
    """So many that a covariance which `is_alike` mistakes moves a standard error by 2% at most."""
    return max(50, round(2 * (statistics**0.5 + 2) ** 2 * max(50 / replicates, 1) ** 2))


def secant_datasets(replicates: int, covariance_simulations: int) -> int:
    """How many datasets the secants behind the standard errors use.

    A secant across the few jumps of a few replicates is noisy, and so would the standard errors be.
    A quantile's derivative is that of one observation, so its standard errors take secants too.
    """
    return max(replicates, covariance_simulations // 2)
