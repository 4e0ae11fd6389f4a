"""Questions that a user puts to a result's confidence sets, by the parameters' names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, Notice, missing_names, quoted
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import named_elements
from sbi_struct.results.sets import DISCONNECTED, EMPTY, WHOLE, ConfidenceSets

_OUTLINED = 0.9999  # the level of the sets around which a region's grid is laid


def place(layout: Layout, name: str) -> int:
    if name not in layout.labels:
        known = name in layout.shapes
        fault = (
            f"'{name}' has several elements"
            if known
            else f"There is no parameter {missing_names([name], layout.labels)}"
        )
        raise ValueError(f"{fault}. Choose from {quoted(layout.labels)}.")
    return layout.labels.index(name)


def p_value(sets: ConfidenceSets, layout: Layout, hypothesis: Mapping[str, Any]) -> float:
    """The p-value that each named parameter has its stated value."""
    pairs = named_elements(hypothesis, layout, "hypothesis")
    stated = dict(sorted((place(layout, label), float(value)) for label, value in pairs))
    if not stated or len(stated) < len(pairs):
        raise DataError("hypothesis must give one value each to some parameters, as in {'rho': 1}.")
    for j, value in stated.items():
        low, high = sets.extent[:, j]
        if not low <= value <= high:
            raise DataError(
                f"'{layout.labels[j]}' can be tested from {low:.6g} to {high:.6g}, where its prior "
                f"lies; got {value:.6g}. Widen the prior, and fit and calibrate again."
            )
    held, values = list(stated), list(stated.values())
    if len(held) == 1:
        return sets.curve(held[0]).p_value(values[0])
    return float(sets.tested(held, np.array([values]))[0])


def region(sets: ConfidenceSets, layout: Layout, names: Sequence[str], points: int) -> pd.DataFrame:
    """Joint p-values on a grid, with the first parameter down the rows."""
    held = [place(layout, name) for name in names]
    if held[0] == held[1]:
        raise ValueError(f"A region needs two different parameters; got '{names[0]}' twice.")
    grids = [np.linspace(*sets.outline(j, _OUTLINED), num=points) for j in held]
    values = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, 2)
    p = sets.tested(sorted(held), values[:, np.argsort(held)]).reshape(points, points)
    return pd.DataFrame(p, *(pd.Index(g, name=k) for g, k in zip(grids, names, strict=True)))


def shape_warnings(sets: ConfidenceSets, labels: Sequence[str], level: float) -> list[str]:
    """Say which sets are not one interval within the prior."""
    shapes, lead = [sets.shape(j, level) for j in range(len(labels))], f"The {level:.0%} set of"
    warnings: list[str] = []
    if empty := [k for k, shape in zip(labels, shapes, strict=True) if shape == EMPTY]:
        warnings.append(
            Notice(
                "set-shape",
                f"{lead} {quoted(empty)} is empty: the test rejects every value in the prior. A "
                "true value on a bound can do that by chance. Otherwise the prior misses the true "
                "value, or the model does not fit.",
            )
        )
    if whole := [k for k, shape in zip(labels, shapes, strict=True) if shape == WHOLE]:
        warnings.append(
            Notice(
                "set-shape",
                f"{lead} {quoted(whole)} is the whole range of the prior: these statistics reject "
                "no value. Report that, and not the estimate's sd.",
            )
        )
    for j in np.flatnonzero(np.array(shapes) == DISCONNECTED).tolist():
        pieces = " and ".join(f"[{a:.4g}, {b:.4g}]" for a, b in sets.pieces(j, level))
        warnings.append(
            Notice(
                "set-shape",
                f"{lead} '{labels[j]}' is disconnected: {pieces}. The table gives its outer ends.",
            )
        )
    return warnings
