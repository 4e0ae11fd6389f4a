"""The form of a model's datasets: their shapes, gaps and labels, and the library that they are in.

One trial does not show how that varies, so more are simulated when some data calls for it.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.types import Dataset, Function, Labelled
from sbi_struct.model.dates import timestamps
from sbi_struct.model.frames import foreign

# The datasets of a survey, and the time after which no more are begun.
LEAST_SURVEYED, _MOST_SURVEYED, _SECONDS = 8, 200, 20.0
MOST_LABELS = 50  # a column with more holds identifiers
NOT_FINITE: dict[str, Function] = {"NaN": np.isnan, "inf": np.isposinf, "-inf": np.isneginf}

Name = str | None  # of a column. A dataset that is one array has the name None


def by_column(data: Any) -> dict[Name, Any]:
    return dict(data) if isinstance(data, Mapping) else {None: data}


class Column(NamedTuple):
    """One array of a dataset, without its values."""

    shape: tuple[int, ...]
    dtype: np.dtype


def described(data: Dataset) -> Column | dict[str, Column]:
    if isinstance(data, dict):
        return {name: Column(one.shape, one.dtype) for name, one in data.items()}
    return Column(data.shape, data.dtype)


class Form(NamedTuple):
    """What one column of one simulated dataset holds, other than finite numbers."""

    shape: tuple[int, ...]
    gaps: dict[str, int]  # how many entries are NaN, inf and -inf
    labels: dict[str, object]  # the values that are not numbers, by their text

    @classmethod
    def of(cls, column: np.ndarray) -> "Form":
        if column.dtype.kind in "biuf":
            gaps = {kind: int(test(column).sum()) for kind, test in NOT_FINITE.items()}
            return cls(column.shape, gaps, {})
        missing = pd.isna(column)
        labels = {str(x): x for x in pd.unique(column[~missing])[: MOST_LABELS + 1]}
        return cls(column.shape, dict.fromkeys(NOT_FINITE, 0) | {"NaN": int(missing.sum())}, labels)


class Survey:
    """The forms of a model's datasets from the prior, so far as they have been needed."""

    def __init__(self) -> None:
        self._forms: list[dict[Name, Form]] = []
        self._tried, self._seconds = 0, 0.0

    def forms(self, simulate: Callable[[int], Dataset | None]) -> Iterator[dict[Name, Form]]:
        """Those that are known, and then new ones. `simulate(i)` gives None if it fails."""
        yield from list(self._forms)
        while self._tried < (_MOST_SURVEYED if self._seconds < _SECONDS else LEAST_SURVEYED):
            began, data = time.perf_counter(), simulate(self._tried)
            if self._tried:  # the first also compiles
                self._seconds += time.perf_counter() - began
            self._tried += 1
            if data is not None:
                columns = by_column(data).items()
                self._forms.append({name: Form.of(np.asarray(one)) for name, one in columns})
                yield self._forms[-1]


class Template:
    """The library and the column types of some data, in which other arrays can then be put.

    So `summarize` sees observed or resampled data just as it sees a simulation.
    """

    def __init__(self, data: object = None) -> None:
        entries = data.items() if isinstance(data, Mapping) else ()
        self._entries = {name: Template(entry) for name, entry in entries}
        self._pandas = data.iloc[:0] if isinstance(data, Labelled) else None
        self._other = None if (other := foreign(data)) is None else other.head(0).to_native()
        self._nulls: set[str] = set()  # the columns whose gaps are nulls, and not NaN
        self.note_nulls(data)

    @property
    def plain(self) -> bool:
        """Whether the data is nothing but arrays."""
        own = self._pandas is None and self._other is None
        return own and all(one.plain for one in self._entries.values())

    def note_nulls(self, data: object) -> None:
        """Polars and Arrow tell a null from NaN. Learn from more data which a column has."""
        for name, entry in data.items() if isinstance(data, Mapping) else ():
            self._entries.get(name, Template()).note_nulls(entry)
        if (other := foreign(data)) is not None:
            columns = other.iter_columns() if isinstance(other, nw.DataFrame) else [other]
            self._nulls |= {column.name for column in columns if column.null_count()}

    def filled(self, data: Any, source: Any = None) -> Any:
        """An array or a dict of arrays in this form. Any labels of its rows come from `source`."""
        if self.plain:
            return data
        if self._entries:
            given = source if isinstance(source, Mapping | pd.DataFrame) else {}
            return {k: self._entries[k].filled(one, given.get(k)) for k, one in data.items()}
        lengths = {name: len(column) for name, column in by_column(data).items()}
        if len(set(lengths.values())) > 1:
            raise DataError(
                f"The model simulates a table, so give its columns one length: {lengths}."
            )
        if isinstance(other := foreign(self._other), nw.Series):
            return self._column_like(other, data).to_native()
        if other is not None:
            return nw.from_dict({k: self._column_like(other[k], data[k]) for k in data}).to_native()
        return _pandas_like(self._pandas, data, source)

    def _column_like(self, blank: nw.Series, values: np.ndarray) -> nw.Series:
        dtype, gaps, floats = blank.dtype, pd.isna(values), values.dtype.kind == "f"
        nulls = floats and gaps.any() and (blank.name in self._nulls or not dtype.is_float())
        given: np.ndarray | list[object] = values
        if nulls or values.dtype == object:
            given = pd.Series(values, dtype=object).where(~gaps, None).tolist()
        column = nw.new_series(blank.name, given, backend=blank.implementation)
        truncated = floats and not dtype.is_float() and (values % 1 > 0).any()
        return column if truncated or dtype == nw.Unknown else column.cast(dtype)


def _pandas_like(blank: Labelled, data: Any, source: object) -> Labelled:
    if isinstance(blank, pd.Series):
        table = _typed(data, blank.dtype).rename(blank.name)
    else:
        table = pd.DataFrame({name: _typed(data[name], blank[name].dtype) for name in data})
    if not isinstance(source, Labelled) or len(source) != len(table):
        return table
    if isinstance(source, pd.DataFrame) and set(blank.index.names) <= set(source.columns):
        table.index = source.set_index(blank.index.names).index
    elif None not in blank.index.names or blank.index.dtype.kind != "i":  # more than row numbers
        table.index = source.index
    if isinstance(blank.index, pd.DatetimeIndex) and table.index.inferred_type in (
        "string",
        "date",
    ):
        table.index = pd.Index(timestamps(table.index.to_series(), "The index"))
    return table


def _typed(values: np.ndarray, dtype: object) -> pd.Series:
    """A column with the simulated type, where that is one that NumPy lacks."""
    column = pd.Series(values)
    if isinstance(dtype, pd.CategoricalDtype) and not column.dropna().isin(dtype.categories).all():
        dtype = "category"
    return column if isinstance(dtype, np.dtype) else column.astype(dtype)
