"""A table with a row for each unit and period, read column by column."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_between
from sbi_struct.model.data import numbers, require_names


class Panel:
    """The checked columns of an unbalanced panel, for building ratios, lags and differences.

    The arguments are those of `panel_moments`.

    Attributes:
        units: For each row, the number of its unit.
        periods: For each row, its period as a number; None without `time`.
    """

    def __init__(
        self, frame: pd.DataFrame, *, cluster: str, time: str | None = None, winsorize: float = 0
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
        if winsorize != 0:
            check_between("winsorize, unless it is 0,", winsorize, 0, 0.5)
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        self._frame = frame = frame.reset_index(levels) if levels else frame
        require_names([cluster, *filter(None, [time])], list(frame), "The frame has no column")
        self.units, self._winsorize = cluster_codes(frame[cluster]), winsorize
        self.periods = None
        if time is not None:
            ticks, step = _ticks(frame[time])
            self.periods = ticks if step == 1 else ticks // step
            self._earlier = _earlier_rows(self.units, ticks, step, frame[cluster], frame[time])

    def column(self, name: str) -> np.ndarray:
        """A column as floats, NaN where it is missing. "L.x" and "W.x" are built from x."""
        if name not in self._frame and str(name).startswith("L."):
            return self.lagged(self.column(name[2:]))
        if name not in self._frame and str(name).startswith("W."):
            values = pd.Series(self.column(name[2:]))
            return np.asarray(values - values.groupby(self.units).transform("mean") + values.mean())
        require_names([name], list(self._frame), "The frame has no column")
        missing = self._frame[name].isna().to_numpy()
        present = numbers(self._frame[name].astype(object).mask(missing, 0), f"Column '{name}'")
        values = pd.Series(np.where(missing, np.nan, present))
        if self._winsorize:
            groups = values.groupby(0 * self.units if self.periods is None else self.periods)
            tails = self._winsorize, 1 - self._winsorize
            values = values.clip(*(groups.transform("quantile", q) for q in tails))
        return np.asarray(values)

    def lagged(self, values: np.ndarray) -> np.ndarray:
        """For each row, its unit's value one period earlier; NaN after a gap."""
        if self.periods is None:
            raise DataError("A lag needs time=, the column that numbers periods.")
        return np.where(self._earlier >= 0, np.asarray(values)[self._earlier], np.nan)


def cluster_codes(labels: ArrayLike) -> np.ndarray:
    """Each row's cluster as a number from 0. There must be two clusters or more."""
    codes = pd.factorize(pd.Series(labels))[0]
    if (codes < 0).any():
        raise DataError(
            f"The cluster is missing in row {np.argmax(codes < 0)}. Label every row, or drop it."
        )
    if codes.max(initial=0) < 1:
        raise DataError("There is only one cluster, or none. A covariance needs many.")
    return codes


def _ticks(time: pd.Series) -> tuple[np.ndarray, int]:
    """Time as numbers, and how many of them a period spans: pandas counts '6M' in months."""
    step = 1
    if isinstance(time.dtype, pd.PeriodDtype) and time.notna().all():
        time, step = time.astype("int64"), time.dtype.freq.n
    elif pd.api.types.is_datetime64_any_dtype(time):
        raise DataError(
            f"Column '{time.name}' holds dates, whose step is unclear. Turn them into periods, as "
            "in .dt.to_period('Y'), or into whole numbers."
        )
    return numbers(time, f"Column '{time.name}'"), step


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
