"""Confidence sets for one dataset: the parameter values that a test does not reject."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from sbi_struct.core.errors import DataError, Notice, missing_names, quoted
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import named_elements
from sbi_struct.numerics.spacing import runs

INTERVAL, DISCONNECTED, EMPTY, WHOLE = "interval", "disconnected", "empty", "whole range"
_SHALLOW = 0.3  # a rise in the normal score between two dips that is too small to part them
_LEAST_P = 1e-30
_OUTLINED = 0.9999  # the level of the sets around which a region's grid is laid


class Curve(NamedTuple):
    """One parameter's p-values on a grid, as the normal scores between which they are linear."""

    values: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, p: np.ndarray) -> "Curve":
        """A search over the other parameters leaves ripples, which must not split a set."""
        scores = _score(p)
        rims = np.minimum.accumulate(scores), np.minimum.accumulate(scores[::-1])[::-1]
        level = np.maximum(*rims)
        for first, last in runs(scores > level):
            ridge = slice(first, last + 1)
            if np.max(scores[ridge] - level[ridge]) < _SHALLOW:
                scores[ridge] = level[ridge]
        return cls(values, scores)

    def p_value(self, value: float) -> float:
        return float(2 * special.ndtr(-np.interp(value, self.values, self.scores)))

    def pieces(self, level: float) -> np.ndarray:
        """[piece, lower or upper] of the set. An end of the grid is an infinity."""
        critical = _score(np.array(1 - level))

        def crossing(inner: int, outer: int) -> float:
            if outer in (-1, len(self.values)):
                return np.inf * (outer - inner)
            return float(
                np.interp(critical, self.scores[[inner, outer]], self.values[[inner, outer]])
            )

        found = [[crossing(a, a - 1), crossing(b, b + 1)] for a, b in runs(self.scores < critical)]
        return np.reshape(found, (-1, 2))


class ConfidenceSets(ABC):
    """A test of any hypothesis about the parameters, and the sets from inverting it.

    Args:
        extent: [lower or upper, parameter] of the range that can be tested.
        bounds: The same for the prior. A set that reaches the end of the extent runs on to these,
            since nothing beyond has been rejected.
    """

    source: str  # the test, in words
    caveat: str  # when it fails

    def __init__(self, extent: np.ndarray, bounds: np.ndarray) -> None:
        self.extent, self.bounds = extent, bounds
        self._curves: dict[int, Curve] = {}

    @abstractmethod
    def grid(self, j: int) -> np.ndarray:
        """Rising values over one parameter's extent, which are closest near its estimate."""

    @abstractmethod
    def tested(self, held: Sequence[int], values: np.ndarray) -> np.ndarray:
        """The p-value that the `held` parameters, in rising order, equal each row of values."""

    def curve(self, j: int) -> Curve:
        if j not in self._curves:
            values = self.grid(j)
            self._curves[j] = Curve.of(values, self.tested([j], values[:, None]))
        return self._curves[j]

    def pieces(self, j: int, level: float) -> np.ndarray:
        return self.curve(j).pieces(level).clip(*self.bounds[:, j])

    def outline(self, j: int, level: float) -> tuple[float, float]:
        """A finite range that holds the set, for a plot or a grid."""
        pieces = self.pieces(j, level).clip(*self.extent[:, j])
        return tuple(pieces.flat[[0, -1]] if len(pieces) else self.extent[:, j])

    def shape(self, j: int, level: float) -> str:
        pieces = self.curve(j).pieces(level)
        if len(pieces) != 1:
            return DISCONNECTED if len(pieces) else EMPTY
        return WHOLE if np.isinf(pieces).all() else INTERVAL

    def ends(self, level: float) -> np.ndarray:
        """[lower or upper, parameter] of the least intervals around the sets; NaN if empty."""
        each = (self.pieces(j, level) for j in range(self.extent.shape[1]))
        return np.array([one.flat[[0, -1]] if len(one) else [np.nan] * 2 for one in each]).T


def place(layout: Layout, name: str) -> int:
    if name not in layout.labels:
        fault = f"There is no parameter {missing_names([name], layout.labels)}"
        if name in layout.shapes:
            fault = f"'{name}' has several elements"
        raise ValueError(f"{fault}. Choose from {quoted(layout.labels)}.")
    return layout.labels.index(name)


def p_value(sets: ConfidenceSets, layout: Layout, hypothesis: Mapping[str, ArrayLike]) -> float:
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


def grid_around(centre: float, sd: float, low: float, high: float, count: int) -> np.ndarray:
    """Points from low to high, evenly spaced near the centre and ever wider beyond."""
    centre, unit = np.clip(centre, low, high), np.fmin(2.5 * sd, high - low)
    ends = np.arcsinh((np.array([low, high]) - centre) / unit)
    return np.r_[low, centre + unit * np.sinh(np.linspace(ends[0], ends[1], count)[1:-1]), high]


def _score(p: np.ndarray) -> np.ndarray:
    return -special.ndtri(np.clip(p, _LEAST_P, 1).astype(float) / 2)
