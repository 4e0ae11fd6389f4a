"""A table with a row for each unit and period, read column by column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_between
from sbi_struct.model.dates import period_numbers
from sbi_struct.model.frames import (
    as_frame,
    column_of,
    first_of,
    folded_text,
    names_in,
    numbers,
    own_name,
    require_no_totals,
    trimmed_labels,
)
from sbi_struct.model.naming import Path
from sbi_struct.stats.clusters import cluster_codes


class Panel:
    """The checked columns of an unbalanced panel, for building ratios, lags and differences.

    The arguments are those of `panel_moments`.

    Attributes:
        units: For each row, the number of its unit.
        periods: For each row, its period as a number; None without `time`.
        weights: For each row, its survey weight, or 1.
    """

    def __init__(
        self,
        frame: object,
        *,
        cluster: str | Sequence[str] | None = None,
        time: str | None = None,
        winsorize: float = 0,
        weights: str | None = None,
    ) -> None:
        self._frame, names = as_frame(frame), _listed(cluster)
        require_no_totals(self._frame)
        if winsorize != 0:
            check_between("winsorize, unless it is 0,", winsorize, 0, 0.5)
        if time is not None and not names:
            raise ValueError("A panel with time needs cluster, the column that names the unit.")
        each_row = np.arange(len(self._frame))
        self.clusters = list(map(cluster_codes, [*map(self._given, names)] or [each_row]))
        self.units, self._winsorize = self.clusters[0], winsorize
        self.weights = np.ones(len(each_row)) if weights is None else _weights(self._given(weights))
        self.periods = None
        if time is not None:
            ticks, step = period_numbers(self._given(time))
            self.periods = ticks if step == 1 else ticks // step
            named = self._given(names[0]), self._given(time)
            self._earlier = _earlier_rows(self.units, ticks, step, *named)

    def _given(self, name: str) -> pd.Series:
        return column_of(self._frame, name)

    def groups(self, by: str | Sequence[str] | None) -> dict[Path, np.ndarray]:
        """The rows of each combination of these columns' values, in order. It may have none."""
        found = [pd.factorize(trimmed_labels(self._given(name)), sort=True) for name in _listed(by)]
        for name, (_, labels) in zip(_listed(by), found, strict=True):
            _require_distinct(name, labels)
        groups: dict[Path, np.ndarray] = {(): np.arange(len(self.units))}
        for codes, labels in found:
            groups = {
                (*group, label): rows[codes[rows] == code]
                for group, rows in groups.items()
                for code, label in enumerate(labels)
            }
        return groups

    def column(self, name: str) -> np.ndarray:
        """A column as floats, NaN where it is missing. "L.x" and "W.x" are built from x."""
        built = own_name(self._frame, name) not in names_in(self._frame)
        if built and str(name).startswith("L."):
            return self.lagged(self.column(name[2:]))
        if built and str(name).startswith("W."):
            return self._within(self.column(name[2:]))
        column = self._given(name)
        missing = column.isna().to_numpy()
        present = numbers(column.astype(object).mask(missing, 0), f"Column '{name}'")
        values = pd.Series(np.where(missing, np.nan, present))
        if self._winsorize:
            groups = values.groupby(0 * self.units if self.periods is None else self.periods)
            tails = self._winsorize, 1 - self._winsorize
            values = values.clip(*(groups.transform("quantile", q) for q in tails))
        return np.asarray(values)

    @np.errstate(invalid="ignore")
    def _within(self, values: np.ndarray) -> np.ndarray:
        if self.units.max() + 1 == len(values):
            raise DataError("'W.' needs cluster=, with several rows for a unit.")
        w = self.weights * np.isfinite(values)
        totals, sizes = (np.bincount(self.units, one) for one in (w * np.nan_to_num(values), w))
        return values - (totals / sizes)[self.units] + totals.sum() / sizes.sum()

    def lagged(self, values: np.ndarray) -> np.ndarray:
        """For each row, its unit's value one period earlier; NaN after a gap."""
        if self.periods is None:
            raise DataError("A lag needs time=, the column that numbers periods.")
        return np.where(self._earlier >= 0, np.asarray(values)[self._earlier], np.nan)


def _listed(names: str | Sequence[str] | None) -> list[Any]:
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _weights(column: pd.Series) -> np.ndarray:
    weights = numbers(column, what := f"The weight '{column.name}'")
    if (weights < 0).any() or not weights.any():
        fault = f"negative{first_of(weights < 0, column)}" if weights.any() else "always zero"
        raise DataError(f"{what} is {fault}. Give each row a weight of zero or more.")
    return weights


def _require_distinct(name: str, labels: pd.Index) -> None:
    """Refuse groups that would be one but for case."""
    plain = pd.Index([folded_text(str(label)) for label in labels])
    if plain.has_duplicates:
        twins = labels[plain == plain[plain.duplicated()][0]]
        raise DataError(
            f"Column '{name}' has the groups {list(twins)}. Spell them alike, or if they differ, "
            "give them distinct names."
        )


def _earlier_rows(
    codes: np.ndarray, periods: np.ndarray, step: int, units: pd.Series, time: pd.Series
) -> np.ndarray:
    """The row of the same unit one period before, or -1."""
    index = pd.MultiIndex.from_arrays([codes, periods])
    if index.has_duplicates:
        row = int(np.argmax(index.duplicated()))
        raise DataError(
            f"{units.name} {units.iloc[row]} has two rows for {time.name} {time.iloc[row]}. Keep "
            "one row for each unit and period."
        )
    return index.get_indexer(pd.MultiIndex.from_arrays([codes, periods - step]))
