"""The weighting matrix: the choices, and the user's own."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_choice
from sbi_struct.inference import gmm
from sbi_struct.inference.matching import lopsided
from sbi_struct.inference.matching.moment_map import MomentMap
from sbi_struct.inference.screening import Screen
from sbi_struct.model.naming import leaves, name_of, named_matrix, named_vector

Weighting: TypeAlias = str | Mapping[str, Any] | pd.Series | pd.DataFrame | np.ndarray
NAMED = ("optimal", "diagonal", "identity")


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
    weighting: Weighting, on: MomentMap, observed: np.ndarray, S: np.ndarray, G: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The root of W on the map's scale for each dataset, and a factor for the search's tolerance.

    Fixed weights are scaled so that the criterion is about a chi-square, which leaves its minimum
    in place. The tolerance then suits the moment that counts least.
    """
    if (fixed := fixed_root(weighting, on.screen)) is None:
        S = S * np.eye(S.shape[1]) if weighting == "diagonal" else S
        return gmm.optimal_root(S), np.ones(len(S))
    roots = fixed / on.warp.slope(observed)[:, None]
    for row, root in enumerate(roots):
        if lopsided.ratio(root, S[row]):
            roots[row] = lopsided.balanced(root, S[row], None if G is None else G[row])
    variances = np.einsum("nij,njk,nik->ni", roots, S, roots)
    largest, least = variances.max(1), np.where(variances > 0, variances, np.inf).min(1)
    return roots / np.sqrt(largest)[:, None, None], np.clip(least / largest, 1e-8, 1)
