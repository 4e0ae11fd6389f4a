"""The weighting matrix: the choices, and the user's own."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_choice
from sbi_struct.inference import gmm
from sbi_struct.inference.matching.moment_map import MomentMap
from sbi_struct.inference.screening import Screen
from sbi_struct.model.naming import leaves, name_of, named_matrix, named_vector

Weighting: TypeAlias = str | Mapping[str, ArrayLike] | pd.Series | pd.DataFrame | np.ndarray
NAMED = ("optimal", "diagonal", "identity")
_MOST_RATIO = 1e6  # between the moments' contributions. The plain search fails from about 1e8


def checked_weighting(weighting: Weighting, names: tuple[str, ...] = NAMED) -> Weighting:
    """A name, or a copy of the user's weights that later changes to theirs cannot reach."""
    if isinstance(weighting, Mapping):
        return {name_of(path): np.array(weight) for path, weight in leaves(weighting)}
    if isinstance(weighting, pd.DataFrame | pd.Series):
        return weighting.copy()
    if np.ndim(weighting) == 2:
        return np.array(weighting)
    check_choice("weighting, unless it holds the weights,", str(weighting), names)
    return weighting


def weighting_name(weighting: Weighting) -> str:
    return weighting if isinstance(weighting, str) else "given"


def fixed_root(weighting: Weighting, screen: Screen) -> np.ndarray | None:
    """The root of W for the statistics in use, or None if W depends on S. Refuses bad weights."""
    if isinstance(weighting, str):
        return np.eye(len(screen.kept)) if weighting == "identity" else None
    if isinstance(weighting, Mapping | pd.Series):
        weights = np.diag(named_vector(weighting, screen.layout, "weighting"))
        if weights.min() < 0:
            raise DataError("weighting has a negative weight. Give each statistic zero or more.")
    else:
        weights = named_matrix(weighting, screen.layout.labels, "weighting")
    weights = weights[np.ix_(screen.kept, screen.kept)]
    unit = np.sqrt(np.where(np.diag(weights) > 0, np.diag(weights), 1))
    sizes, axes = np.linalg.eigh(weights / np.outer(unit, unit))
    return np.sqrt(np.where(sizes > 1e-12, sizes, 0))[:, None] * axes.T * unit


def roots_of(
    weighting: Weighting,
    moments: MomentMap,
    observed: np.ndarray,
    S: np.ndarray,
    G: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The root of W on the map's scale for each dataset, and a factor for the search's tolerance.

    Fixed weights are scaled so that the criterion is about a chi-square, which leaves its minimum
    in place. The tolerance then suits the moment that counts least.
    """
    if (fixed := fixed_root(weighting, moments.screen)) is None:
        S = S * np.eye(S.shape[1]) if weighting == "diagonal" else S
        return gmm.optimal_root(S), np.ones(len(S))
    roots = fixed / moments.warp.slope(observed)[:, None]
    for row, root in enumerate(roots):
        if lopsided_ratio(root, S[row]):
            roots[row] = _balanced(root, S[row], None if G is None else G[row])
    variances = np.einsum("nij,njk,nik->ni", roots, S, roots)
    largest, least = variances.max(1), np.where(variances > 0, variances, np.inf).min(1)
    return roots / np.sqrt(largest)[:, None, None], np.clip(least / largest, 1e-8, 1)


def lopsided_ratio(root: np.ndarray, S: np.ndarray) -> float:
    """The largest moment's contribution to g'Wg over the smallest's, if that is extreme, or 0."""
    shares = (root**2).sum(0) * np.diag(S)
    shares = shares[shares > 0]
    found = shares.max() / shares.min() if shares.size else 0
    return float(found) if found > _MOST_RATIO else 0.0


def _balanced(root: np.ndarray, S: np.ndarray, G: np.ndarray | None) -> np.ndarray:
    """A departure: other weights with the same minimum, where some moments dwarf the rest.

    Such a criterion is a valley too narrow for any search, which stops where the large moments fit
    and the small ones do not. Its minimum solves Lambda g = 0, with Lambda = (G'WG)^-1 G'W. So the
    search minimizes the Wald statistic of Lambda g, plus the part of the optimal criterion that G
    cannot move. Lambda is found again in each round of weighting. Without G, the weights are the
    optimal ones.
    """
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
