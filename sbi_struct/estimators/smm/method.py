"""The simulated method of moments (McFadden 1989; Duffie and Singleton 1993).

With m^ the data's q statistics, and m_s(theta) those of simulated dataset s = 1, ..., S, whose
shocks are the same at every theta:

    m(theta) = (1/S) sum over s of m_s(theta)
    g(theta) = m(theta) - m^
    theta^   = argmin g(theta)' W g(theta)

If Sigma is the covariance of one dataset's statistics, that of g is

    Omega = (1 + 1/S) Sigma,

and the optimal W is its inverse. Two-step SMM measures Sigma at a first estimate. The continuously
updated estimator (CUE) measures it at every theta. With M the Jacobian of m, the covariance of
theta^ is (M'WM)^-1 M'W Omega W M (M'WM)^-1: see `inference/gmm.py`, where M is G and Omega is S.

Statistics are arrays [..., dataset, statistic], and `used` marks the datasets that count.
"""

import numpy as np

from sbi_struct.inference import gmm


@np.errstate(invalid="ignore")
def moments(statistics: np.ndarray, used: np.ndarray) -> np.ndarray:
    """m(theta), or NaN if no dataset is used."""
    return np.where(used, statistics, 0).sum(-2) / used.sum(-2)


def covariance(statistics: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Sigma(theta), for CUE."""
    centred = np.where(used, statistics - moments(statistics, used)[..., None, :], 0)
    return centred.mT @ centred / (used.sum(-2, keepdims=True) - 1).clip(1)


def discrepancy_covariance(Sigma: np.ndarray, S: np.ndarray | float) -> np.ndarray:
    """Omega."""
    return gmm.simulation_factor(S) * Sigma


def given_discrepancy_covariance(given: np.ndarray, Sigma: np.ndarray, S: float) -> np.ndarray:
    """Omega, where the data's statistics have another covariance than a simulated dataset's."""
    return given + Sigma / S


def residuals(m: np.ndarray, m_hat: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The vector whose squares sum to g'Wg, for W = root' root."""
    g = m - m_hat
    return gmm.residuals(g, root)
