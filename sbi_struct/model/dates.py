"""The dates of a table's rows, and whether they run forward."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.types import Labelled

# Whole numbers are dates only under such a name. Those of the second kind also divide a year.
_CALENDAR = {"date", "year", "period", "time", "t", "quarter", "qtr", "month", "week", "day"}
_WITHIN_YEAR = ("quarter", "qtr", "month", "week", "day")
_FORMATS = ["ISO8601", "%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%Y", "%d-%m-%Y"]
_FORMATS += ["%Y/%m/%d", "%d%b%Y", "%d-%b-%Y", "%d-%b-%y"]
_FORMATS += ["%b %Y", "%b-%y", "%b %d, %Y", "%d %b %Y"]
_YEAR_AND_PART = re.compile(r"^(\d{4})[ :-]?[QqMmWw](\d\d?)$")  # 2020Q1, 2020m11
_LEAST_DISTINCT = 0.9  # of the dates. With more repeats, the table is a panel or a cross-section
_LEAST_REGULAR = 0.7  # of the steps between dates; weekends leave trading days a little above it
SORT_IT = (
    "Sort it, oldest first, with data.sort_index() or data.sort_values(...), along with any "
    "covariates that the model refers to. If the order is as you mean it, leave the dates out."
)


class Disorder(NamedTuple):
    """How a table's dates fail to run forward, and the table in date order."""

    description: str
    order: np.ndarray  # the rows, oldest first
    regular: bool  # the dates fill a calendar
    backward: bool  # they run newest first
    sorted_data: Any = None


def out_of_order(data: object, skip: Container[str] = ()) -> Disorder | None:
    """How a table with a row for each date departs from date order; None if it does not.

    A table without dates, or whose dates repeat as a panel's do, has no order to depart from. Where
    there are several dates, or ways to read them, one that runs forward is enough. The columns in
    `skip` are outcomes, and never dates.
    """
    if isinstance(data, Mapping):
        return _of_columns(data, skip)
    if not isinstance(data, pd.Series | pd.DataFrame):
        return None
    if found := _disorder(_row_dates(data, skip)):
        return found._replace(sorted_data=data.iloc[found.order])
    if isinstance(data, pd.DataFrame):  # a wide panel, with a column for each date
        found = _disorder(("the column labels", one) for one in _readings(data.columns.to_series()))
    return found and found._replace(sorted_data=data.iloc[:, found.order])


def is_dated(data: object, skip: Container[str] = ()) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame) and any(_row_dates(data, skip))


def _of_columns(data: Mapping[str, Any], skip: Container[str]) -> Disorder | None:
    """`out_of_order` for a dict, whose Series may each have dates, or one entry date the others."""
    own = {name: one for name, column in data.items() if (one := out_of_order(column))}
    if own:
        in_order = {**data, **{name: one.sorted_data for name, one in own.items()}}
        return next(iter(own.values()))._replace(sorted_data=in_order)
    columns = {
        name: np.asarray(column, object if isinstance(column, list | tuple) else None)
        for name, column in data.items()
    }
    flat = {name: column for name, column in columns.items() if column.ndim == 1}
    if len(lengths := set(map(len, flat.values()))) != 1:
        return None
    if not (found := _disorder(_row_dates(pd.DataFrame(flat), skip))):
        return None
    rows = {k: v[found.order] for k, v in columns.items() if v.shape[:1] == tuple(lengths)}
    return found._replace(sorted_data=columns | rows)


def _row_dates(data: Labelled, skip: Container[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Where each set of dates is, and those dates as numbers."""
    levels = [data.index.get_level_values(i).to_series() for i in range(data.index.nlevels)]
    places = [("the index", level) for level in levels]
    if isinstance(data, pd.DataFrame):
        places += [(f"column '{k}'", column) for k, column in data.items() if k not in skip]
    named = {}
    for place, column in places:
        for dates in _readings(column):
            named[str(column.name).strip().lower()] = dates
            yield place, dates
    for part in _WITHIN_YEAR:
        if "year" in named and part in named:
            yield f"year and {part}", named["year"] * named[part].max() + named[part]


def _readings(column: pd.Series) -> Iterator[np.ndarray]:
    """The column as numbers that rise with time, for each way in which it reads as dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    kind = pd.api.types.infer_dtype(column)
    if len(column) < 3 or column.isna().any():
        return
    if kind in ("integer", "floating") and str(column.name).strip().lower() in _CALENDAR:
        if (column % 0.25 == 0).all():
            yield column.to_numpy(float)
    elif kind == "period":
        yield pd.PeriodIndex(column).asi8.astype(float)
    elif kind in ("datetime64", "datetime", "date"):
        yield _seconds(column, None)
    elif kind == "string" and _YEAR_AND_PART.match(column.iloc[0].strip()):
        parts = column.str.strip().str.extract(_YEAR_AND_PART)
        year, part = parts.to_numpy(float, na_value=np.nan).T
        yield year * part.max() + part
    elif kind == "string" and re.search(r"\d\W|\W\d|\d[A-Za-z]{3}\d", column.iloc[0]):
        text = column.str.strip()
        fitting = (f for f in _FORMATS if np.isfinite(_seconds(text.iloc[:1], f)[0]))
        yield from (_seconds(text, f) for f in fitting)


def _seconds(column: pd.Series, format: str | None) -> np.ndarray:
    dates = pd.to_datetime(column, format=format, errors="coerce", utc=True)
    return (dates - dates.min()).dt.total_seconds().to_numpy(float)


def _disorder(candidates: Iterable[tuple[str, np.ndarray]]) -> Disorder | None:
    """The disorder of the dates most like a time series'; None if any of them run forward."""
    found = []
    for place, dates in candidates:
        steps, gaps = np.diff(dates), np.diff(np.unique(dates))
        if not np.isfinite(dates).all() or len(gaps) + 1 < _LEAST_DISTINCT * len(dates):
            continue
        if (steps >= 0).all():
            return None
        regular = bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.15) >= _LEAST_REGULAR)
        backward, row = bool((steps <= 0).all()), np.argmax(steps < 0) + 1
        how = "run newest first" if backward else f"are out of order, first at row {row}"
        order = np.argsort(dates, kind="stable")
        found.append(Disorder(f"The data's dates, in {place}, {how}", order, regular, backward))
    return max(found, key=lambda one: (one.regular, one.backward), default=None)
