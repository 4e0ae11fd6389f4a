"""The one reader of dates and periods, and whether a table's rows run forward in them."""

import re
from collections.abc import Container, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.model.frames import may_be_labels, numbers, trimmed_labels

# Numbers are dates under such a name, or if they are evenly spaced years.
_CALENDAR = {"date", "year", "period", "time", "t", "quarter", "qtr", "month", "week", "day"}
_WITHIN_YEAR = ("quarter", "qtr", "month", "week", "day")
_YEARS = 1500, 2200
_MOST = 0.9  # of a column's entries that must be dates, and of a series' dates that are distinct
_USUAL = 0.7  # of the steps between dates; weekends leave trading days a little above it
_PARTS_OF_A_YEAR, _ROUNDED = (1, 2, 3, 4, 6, 12), 0.0075  # the last in years
_DATE_TYPES = ("datetime", "datetime64", "date", "period")
SORT_IT = (
    "Sort it with sort_index or sort_values, oldest first and in a panel unit by unit, along with "
    "any covariates that the model refers to. If the order is as you mean it, leave the dates out."
)


def _parsed(text: pd.Series) -> list[pd.Series]:
    """A column of text as dates, with NaT for other entries.

    One order of day and month serves the whole column. If no entry shows which, there are two
    readings, and if the entries contradict each other there is none.
    """
    codes, distinct = pd.factorize(text.astype("string").str.strip(), use_na_sentinel=False)
    cells = pd.Series(distinct).where(lambda cells: cells.str.contains(r"\d", na=False))
    cells = cells.str.replace(r"(?i)^(\d{4})[ :-]?([qm])(\d+)$", _first_month, regex=True)
    cells = cells.str.replace(r"^(\D{3})-(\d\d)$", r"1-\1-\2", regex=True)  # Excel's Jan-20
    ends = cells.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.]").astype(float)
    first_is_day, second_is_day = (ends > 12).any()
    if first_is_day and second_is_day:
        return []
    clear = first_is_day or second_is_day or not (ends[0] - ends[1]).abs().max() > 0
    orders = [bool(first_is_day)] if clear else [False, True]
    found = (
        pd.to_datetime(cells, format="mixed", dayfirst=order, errors="coerce", utc=True)
        for order in orders
    )
    return [one.dt.tz_localize(None).iloc[codes].set_axis(text.index) for one in found]


def _first_month(found: re.Match[str]) -> str:
    """Of a period such as 2020Q3 or 2020m11."""
    return f"{found[1]}-{3 * int(found[3]) - 2 if found[2] in 'qQ' else int(found[3]):02}"


def timestamps(column: pd.Series, what: str) -> pd.Series:
    """A column that must hold dates, with one meaning."""
    kind = pd.api.types.infer_dtype(column := column.astype(object))
    if kind in _DATE_TYPES:
        return pd.to_datetime(column.map(lambda x: x.start_time if isinstance(x, pd.Period) else x))
    readings = _parsed(column) if kind == "string" else [pd.Series(pd.NaT, column.index)]
    remedy = "Convert it yourself, as in pd.to_datetime(column, format='%d/%m/%Y')."
    if len(readings) != 1:
        fault = (
            "could have the day or the month first"
            if readings
            else "mix day first with month first"
        )
        raise DataError(
            f"{what} has dates that {fault}, such as '{column.dropna().iloc[0]}'. {remedy}"
        )
    if (wrong := readings[0].isna() & column.notna()).any():
        raise DataError(f"{what} must hold dates, and holds '{column[wrong].iloc[0]}'. {remedy}")
    return readings[0]


@lru_cache(16)
def in_time(labels: tuple[str, ...], name: str) -> np.ndarray:
    """Labels such as '3', 'wave 10' or '19/01/2015', as values that rise with time."""
    text = pd.Series(labels)
    stem, number = text.str.extract(r"^(\D*)(\d+)$").to_numpy().T
    if len(set(stem)) == 1 and isinstance(stem[0], str):
        return number.astype(int)
    return timestamps(text, f"Column '{name}'").to_numpy()


def period_numbers(time: pd.Series) -> tuple[np.ndarray, int]:
    """A panel's time as numbers, and how many a period spans: pandas counts '6M' in months."""
    step, what = 1, f"Column '{time.name}'"
    if isinstance(time.dtype, pd.PeriodDtype) and time.notna().all():
        time, step = time.astype("int64"), time.dtype.freq.n
    elif pd.api.types.is_datetime64_any_dtype(time):
        raise DataError(
            f"{what} holds dates, whose step is unclear. Turn them into periods, as "
            "in .dt.to_period('Y'), or into whole numbers."
        )
    ticks = numbers(time, what)
    since = ticks - ticks.min(initial=np.inf)
    if not (since % 1).any():
        return ticks, step
    for parts in _PARTS_OF_A_YEAR:
        if np.abs(parts * since - np.round(parts * since)).max() < parts * _ROUNDED:
            return np.round(parts * since), step
    raise DataError(
        f"{what} holds {ticks[since % 1 > 0][0]:g}, so the length of a period is "
        "unclear. Number the periods in steps of 1, or as fractions of a year such as 2000.25."
    )


def _readings(column: pd.Series) -> list[np.ndarray]:
    """The column as numbers that rise with time, for each way in which it reads as dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    kind, found = pd.api.types.infer_dtype(column), []
    if kind in ("integer", "floating"):
        found = _from_digits(column) or _from_numbers(column)
    elif kind in _DATE_TYPES:
        found = [_seconds(column if kind == "datetime64" else timestamps(column, ""))]
    elif kind == "string" and any(one.notna().any() for one in _parsed(column.dropna()[:3])):
        found = list(
            map(_seconds, _parsed(column) or [timestamps(column, f"Column '{column.name}'")])
        )
    return [x for x in found if np.isfinite(x).sum() >= _MOST * column.notna().sum() > 1]


def _from_digits(column: pd.Series) -> list[np.ndarray]:
    """The dates that whole numbers such as 202003 or 20200331 spell, if all do and are regular."""
    known = column.dropna()
    for form, unit in ("%Y%m", 100), ("%Y%m%d", 10_000):
        if (known // unit).between(*_YEARS).all() and not (known % 1).any():
            dates = pd.to_datetime(column.astype("Int64").astype(str), format=form, errors="coerce")
            if dates.count() == len(known) and _is_regular(x := _seconds(dates)):
                return [x]
    return []


def _from_numbers(column: pd.Series) -> list[np.ndarray]:
    """The numbers themselves, if their name says that they are dates or they are a run of years."""
    x, name = column.to_numpy(float, na_value=np.nan), str(column.name).strip().lower()
    named = (name in _CALENDAR or name.endswith(("year", "date"))) and not (x % 0.25 > 0).any()
    years = _YEARS[0] <= column.min() <= column.max() <= _YEARS[1]
    return (
        [x]
        if named or (years and (name in _CALENDAR or (not _repeats(x) and _is_regular(x))))
        else []
    )


def without_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """Without its columns of dates, other than numbers."""
    numeric = pd.api.types.is_numeric_dtype
    return frame.loc[:, [numeric(column) or not _readings(column) for _, column in frame.items()]]


def _seconds(dates: pd.Series) -> np.ndarray:
    return (dates - dates.min()).dt.total_seconds().to_numpy(float)


def _repeats(dates: np.ndarray) -> bool:
    return len(np.unique(known := dates[np.isfinite(dates)])) < _MOST * len(known)


def _is_regular(dates: np.ndarray) -> bool:
    gaps = np.diff(np.unique(dates[np.isfinite(dates)]))
    return len(gaps) > 0 and np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.15) >= _USUAL


class Calendar(NamedTuple):
    """How a table's rows lie in time."""

    place: str  # where its dates are
    order: np.ndarray  # the rows oldest first, and in a panel unit by unit
    regular: bool  # whether the dates are evenly spaced
    backward: bool  # whether they run newest first
    repeated: bool = False  # whether many rows share a date
    units: np.ndarray | None = None  # each row's, in a panel
    axis: int = 0  # 1 for a wide panel, with a column for each date

    @property
    def forward(self) -> bool:
        return bool((np.diff(self.order) > 0).all())

    @property
    def is_series(self) -> bool:
        """Whether each row is a period. Birthdays are neither evenly spaced nor in order."""
        return not self.repeated and (self.regular or self.forward or self.backward)

    @property
    def description(self) -> str:
        row = np.argmax(self.order != np.arange(len(self.order)))
        how = "run newest first" if self.backward else f"are out of order, first at row {row}"
        return f"The data's dates, in {self.place}, {how}"


def calendar_of(data: object, skip: Container[object] = ()) -> Calendar | None:
    """Of the dates most like a time series', or None without any.

    Where there are several dates, or ways to read them, one that runs forward is enough. The
    columns in `skip` are never taken for dates.
    """
    if isinstance(data, Mapping):
        data = _as_table(data)
    if not isinstance(data, pd.Series | pd.DataFrame) or len(data) < 2:
        return None
    levels = [data.index.get_level_values(i).to_series() for i in range(data.index.nlevels)]
    columns = [("the index", level) for level in levels]
    if isinstance(data, pd.DataFrame):
        columns += [(f"column '{name}'", column) for name, column in data.items()]
    dated = list(_dates([one for one in columns if one[1].name not in skip]))
    others = [column for place, column in columns if place not in dict(dated)] + levels
    found = [_calendar(place, dates, others) for place, dates in dated if np.nanstd(dates)]
    if not found and isinstance(data, pd.DataFrame):
        labels = _readings(data.columns.to_series())
        found = [_calendar("the column labels", one, [])._replace(axis=1) for one in labels]
    return max(found, key=lambda one: (one.forward, one.regular, one.backward), default=None)


def _as_table(data: Mapping[str, Any]) -> pd.DataFrame | None:
    """The columns of the most common length, under the index of the first Series among them."""
    flat = {k: v for k, v in data.items() if isinstance(v, list | tuple) or np.ndim(v) == 1}
    if not flat:
        return next((one for one in data.values() if isinstance(one, pd.DataFrame)), None)
    n = pd.Series(map(len, flat.values())).mode().max()
    flat = {name: column for name, column in flat.items() if len(column) == n}
    indexes = (v.index for v in flat.values() if isinstance(v, pd.Series))
    index = max(indexes, key=lambda one: not isinstance(one, pd.RangeIndex), default=None)
    columns = {
        k: list(v) if isinstance(v, list | tuple) else np.asarray(v) for k, v in flat.items()
    }
    return pd.DataFrame(columns, index)


def _dates(columns: list[tuple[str, pd.Series]]) -> Iterator[tuple[str, np.ndarray]]:
    """Where each set of dates is, and those dates. Numbers count only if there are no others."""
    found = [(place, column, one) for place, column in columns for one in _readings(column)]
    proper = [(place, x) for place, column, x in found if not pd.api.types.is_numeric_dtype(column)]
    named = {str(column.name).strip().lower(): x for _, column, x in found}
    parts = [part for part in _WITHIN_YEAR if part in named and "year" in named]
    if proper or not parts:
        yield from proper or [(place, x) for place, _, x in found]
        return
    dates = named["year"]
    for part in parts:
        dates = dates * np.nanmax(named[part]) + named[part]
    yield f"year and {parts[0]}", dates


def _calendar(place: str, dates: np.ndarray, others: list[pd.Series]) -> Calendar:
    """A row without a date stays where it is."""
    order, known = np.arange(len(dates)), np.flatnonzero(np.isfinite(dates))
    repeated, regular = _repeats(dates), _is_regular(dates)
    units = _units(dates, others) if repeated else None
    own = np.zeros(len(known), int) if units is None else units[known]
    by_unit = np.argsort(own, kind="stable")
    steps = np.diff(dates[known][by_unit])[np.diff(own[by_unit]) == 0]
    backward = bool(np.sum(steps < 0) > (_USUAL if repeated else _MOST) * np.sum(steps != 0))
    if repeated and units is None:  # a cross-section, or a panel that does not name its units
        order = order[::-1] if backward else order
    elif units is None or (steps < 0).any() or own.max() >= 12:  # or they may be a year's months
        order[known] = known[np.lexsort([dates[known], own])]
    # A panel that runs period by period is in order too, unless a model reads it as a series.
    regular &= bool((steps < 0).any()) or not repeated
    return Calendar(place, order, regular, backward, repeated, units)


def _units(dates: np.ndarray, columns: list[pd.Series]) -> np.ndarray | None:
    """The coarsest column under which no date comes twice, as numbers in order of appearance."""
    known, found = np.isfinite(dates), []
    for column in columns:
        if not may_be_labels(column):
            continue
        codes = pd.factorize(trimmed_labels(column))[0]
        pairs = codes[known], dates[known]
        if codes.max() < len(codes) / 2 and pd.MultiIndex.from_arrays(pairs).is_unique:
            found.append(codes)
    return min(found, key=np.max, default=None)
