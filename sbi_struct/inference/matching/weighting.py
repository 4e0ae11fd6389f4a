"""The weighting matrix: the choices, and the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_choice
from sbi_struct.inference.screening import Screen
from sbi_struct.model.observed import named_matrix, named_vector

NAMED = ("optimal", "diagonal", "identity")


def checked_weighting(weighting: Any, names: tuple[str, ...] = NAMED) -> Any:
    """A name, or a copy of the user's weights that later changes to theirs cannot reach."""
    if isinstance(weighting, Mapping):
        return {name: np.array(weight) for name, weight in weighting.items()}
    if isinstance(weighting, pd.DataFrame | pd.Series):
        return weighting.copy()
    if np.ndim(weighting) == 2:
        return np.array(weighting)
    check_choice("weighting, unless it holds the weights,", str(weighting), names)
    return weighting


def weighting_name(weighting: Any) -> str:
    return weighting if isinstance(weighting, str) else "given"


def fixed_whitener(weighting: Any, screen: Screen) -> np.ndarray | None:
    """The root of weights that do not depend on the noise, for the statistics in use."""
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
