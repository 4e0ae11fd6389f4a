"""Tables from any library, and as spreadsheets leave them, turned into plain pandas ones."""

import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.types import Labelled


def as_frame(table: Any, columns: Iterable[str] = ()) -> pd.DataFrame:
    """A pandas, polars or Arrow table as a pandas one, without any wholly empty rows at its end.

    `infer` and `ss.stats` do this themselves. It is for code of your own that reads a table, such
    as a model's `prepare`.

    Args:
        columns: The names to give to columns that differ from them only in case or outer spaces.

    Example:
        wages = ss.as_frame(table, ["wage"])["wage"].to_numpy()
    """
    frame = in_pandas(table)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame, from pandas, polars or Arrow; got {type(table).__name__}."
        )
    frame = frame.iloc[: len(frame) - empty_at_end(frame)]
    return respelled(frame, [columns] if isinstance(columns, str) else list(columns))


def foreign(data: Any) -> nw.DataFrame | nw.Series | None:
    """A table or column of another library than pandas, through Narwhals; otherwise None."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | Mapping | list | tuple | float):
        return None
    found = nw.from_native(data, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def in_pandas(data: Any) -> Any:
    """Any table or column as pandas's, also within a dict. Anything else stays as it is."""
    if isinstance(data, dict):
        return {name: in_pandas(entry) for name, entry in data.items()}
    if (found := foreign(data)) is None:
        return data
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: _series(found[name]) for name in found.columns})
    values = found.to_numpy()
    return _series(found) if values.ndim == 1 else values


def _series(column: nw.Series) -> pd.Series:
    """By way of NumPy, since polars would need pyarrow to go straight to pandas."""
    plain = column.dtype.is_numeric() or column.dtype.is_temporal()
    values = column.to_numpy() if plain else column.to_list()
    return pd.Series(values, name=column.name or None)


def empty_at_end(table: Labelled) -> int:
    """How many of the last rows hold nothing but missing values and spaces."""

    def empty(rows: Labelled) -> np.ndarray:
        blank = rows.map(lambda x: isinstance(x, str) and not x.strip()).astype(bool)
        return (rows.isna() | blank).to_numpy().reshape(len(rows), -1).all(1)

    if table.empty or not empty(table.iloc[-1:])[0]:
        return 0
    return int(np.argmin(np.append(empty(table)[::-1], False)))


def trimmed_text(text: str) -> str:
    """Without outer spaces, and with accents in the one of their two encodings that is usual."""
    return unicodedata.normalize("NFC", text).strip()


def trimmed_labels(labels: pd.Series) -> pd.Series:
    """Text labels without stray spaces, which would split a group or a cluster in two."""
    if pd.api.types.infer_dtype(labels) != "string":
        return labels
    return labels.map({text: trimmed_text(text) for text in labels.dropna().unique()})


def spellings(given: Iterable[Hashable], wanted: Collection[str]) -> dict[Hashable, str]:
    """Given name → wanted name, for those that differ only in outer spaces, or also in case."""
    given, found = list(given), dict[Hashable, str]()
    for plain in (trimmed_text, lambda name: trimmed_text(name).casefold()):
        spare = [k for k in given if isinstance(k, str) and k not in wanted and k not in found]
        lacking = [k for k in wanted if k not in given and k not in found.values()]
        for name in lacking:
            near = [k for k in spare if plain(k) == plain(str(name))]
            rivals = [k for k in lacking if plain(str(k)) == plain(str(name))]
            if near and len(near) + len(rivals) > 2:
                raise DataError(
                    f"{quoted(near)} could stand for {quoted(rivals)}, since they differ only in "
                    "case or spaces. Rename them, so that each name matches exactly."
                )
            found |= dict.fromkeys(near, name)
    return found


def respelled(table: Any, wanted: Collection[str]) -> Any:
    """A DataFrame or dict, with the `spellings` that are wanted."""
    if not isinstance(table, pd.DataFrame):
        renamed = spellings(table, wanted)
        return {renamed.get(name, name): column for name, column in table.items()}
    levels = [name for name in table.index.names if name is not None]
    renamed = spellings([*table.columns, *levels], wanted)
    return table.rename(columns=renamed).rename_axis(index=renamed) if renamed else table


def blank_like(data: object) -> Any:
    """A table or column without its rows, which shows its library and types; otherwise None."""
    if (found := foreign(data)) is not None:
        return found.head(0).to_native()
    return data.iloc[:0] if isinstance(data, pd.DataFrame | pd.Series) else None


def filled(blank: Any, data: Any, source: object = None) -> Any:
    """An array or a dict of columns as a table like `blank`.

    If the blank's rows are labelled, as by firm or date, the labels come from `source`.
    """
    if (other := foreign(blank)) is not None:
        backend = other.implementation
        if isinstance(other, nw.Series):
            return nw.new_series(other.name, _plain(data), backend=backend).to_native()
        table = nw.from_dict({k: _plain(v) for k, v in data.items()}, backend=backend)
        labelled = {k: v for k, v in other.schema.items() if k in data and not v.is_numeric()}
        return table.with_columns(nw.col(k).cast(v) for k, v in labelled.items()).to_native()
    if isinstance(blank, pd.Series):
        table = _typed(pd.Series(data, name=blank.name), blank.dtype)
    else:
        table = pd.DataFrame({k: _typed(pd.Series(v), blank[k].dtype) for k, v in data.items()})
    if isinstance(source, pd.DataFrame | pd.Series) and len(source) == len(table):
        names, dated = blank.index.names, pd.DatetimeIndex | pd.PeriodIndex
        if isinstance(source, pd.DataFrame) and set(names) <= set(source.columns):
            table.index = source.set_index(names).index
        elif isinstance(blank.index, dated) or (None not in names and source.ndim + len(names) > 2):
            table.index = source.index
    return table


def _plain(column: np.ndarray) -> Any:
    return [None if pd.isna(x) else x for x in column] if column.dtype == object else column


def _typed(column: pd.Series, dtype: Any) -> pd.Series:
    """The column with the simulated type, where that is one that NumPy lacks."""
    if isinstance(dtype, pd.CategoricalDtype):
        known = column.dropna().isin(dtype.categories).all()
        return column.astype(dtype if known else "category")
    return column if isinstance(dtype, np.dtype) else column.astype(dtype)
