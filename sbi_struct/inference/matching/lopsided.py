"""A departure for fixed weights under which some moments dwarf the rest, as in mixed units.

Such a criterion is a valley too narrow for any search, which then stops where the large moments
fit and the small ones do not. Its minimum solves Lambda g = 0, with Lambda = (G'WG)^-1 G'W. So the
search minimizes another criterion that has the same first-order condition and no such valley: the
Wald statistic of Lambda g, plus the part of the optimal criterion that G cannot move. Lambda
changes with the estimate, and is found again in each round of weighting.
"""

import numpy as np
from scipy import linalg

from sbi_struct.inference import gmm

_MOST_RATIO = 1e6  # between the moments' contributions. The plain search fails from about 1e8


def ratio(root: np.ndarray, S: np.ndarray) -> float:
    """The largest moment's contribution to g'Wg over the smallest's, if that is extreme, or 0."""
    shares = (root**2).sum(0) * np.diag(S)
    shares = shares[shares > 0]
    found = shares.max() / shares.min() if shares.size else 0
    return float(found) if found > _MOST_RATIO else 0.0


def balanced(root: np.ndarray, S: np.ndarray, G: np.ndarray | None) -> np.ndarray:
    """The root of the other criterion's weights. Without G, of the optimal ones."""
    sd = np.sqrt(np.diag(S))
    # Triangular with the heaviest moment first, so that no row hides a light one behind it.
    _, triangle, order = linalg.qr(root * sd, pivoting=True)
    triangle[np.count_nonzero(root.any(1)) :] = 0  # rounding, where the weights lack full rank
    root = triangle[:, order.argsort()] / np.where(sd > 0, sd, 1)
    optimal = gmm.optimal_root(root @ S @ root.T) @ root
    if G is None or not np.isfinite(G).all():
        return optimal
    moments, sizes, axes = np.linalg.svd(optimal @ G)
    if not (rank := int(np.sum(sizes > 1e-7 * sizes[0]))):
        return optimal
    # Householder's QR with pivoting stays accurate for rows of very different size.
    q, r, _ = linalg.qr(root @ G @ axes[:rank].T, mode="economic", pivoting=True)
    Lambda = linalg.solve_triangular(r, q.T @ root)
    wald = gmm.optimal_root(Lambda @ S @ Lambda.T) @ Lambda
    return np.vstack([wald, moments[:, rank:].T @ optimal])
