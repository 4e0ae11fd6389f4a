"""Fixed weights under which some moments dwarf the rest, as identity weights do in mixed units.

Such a criterion is a valley too narrow for any search, which then stops where the large moments
fit and the small ones do not. Its minimum solves Lambda g = 0, with Lambda = (G'WG)^-1 G'W. So the
search minimizes another criterion that has the same first-order condition and no such valley: the
Wald statistic of Lambda g, plus the part of the optimal criterion that G cannot move. Lambda
changes with the estimate, and is found again in each round of weighting.
"""

import numpy as np
from scipy import linalg

from sbi_struct.inference.gmm import whitener_of

_MOST_RATIO = 1e6  # between the moments' contributions. The plain search fails from about 1e8


def lopsidedness(root: np.ndarray, covariance: np.ndarray) -> float:
    """The largest moment's contribution to g'Wg over the smallest's, if that is extreme, or 0."""
    shares = (root**2).sum(0) * np.diag(covariance)
    shares = shares[shares > 0]
    ratio = shares.max() / shares.min() if shares.size else 0
    return float(ratio) if ratio > _MOST_RATIO else 0.0


def balanced(root: np.ndarray, covariance: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
    """The root of the other criterion's weights. Without `slopes`, of the optimal ones."""
    sd = np.sqrt(np.diag(covariance))
    # Triangular with the heaviest moment first, so that no row hides a light one behind it.
    _, triangle, order = linalg.qr(root * sd, pivoting=True)
    triangle[np.count_nonzero(root.any(1)) :] = 0  # rounding, where the weights lack full rank
    root = triangle[:, order.argsort()] / np.where(sd > 0, sd, 1)
    optimal = whitener_of(root @ covariance @ root.T) @ root
    if slopes is None or not np.isfinite(slopes).all():
        return optimal
    moments, sizes, axes = np.linalg.svd(optimal @ slopes)
    if not (rank := int(np.sum(sizes > 1e-7 * sizes[0]))):
        return optimal
    # Householder's QR with pivoting stays accurate for rows of very different size.
    q, r, _ = linalg.qr(root @ slopes @ axes[:rank].T, mode="economic", pivoting=True)
    sensitivity = linalg.solve_triangular(r, q.T @ root)
    wald = whitener_of(sensitivity @ covariance @ sensitivity.T) @ sensitivity
    return np.vstack([wald, moments[:, rank:].T @ optimal])
