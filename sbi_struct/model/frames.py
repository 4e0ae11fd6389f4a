"""Tables from any library, and as spreadsheets leave them, turned into plain pandas ones."""

import unicodedata
from collections.abc import Collection, Container, Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, missing_names, quoted
from sbi_struct.core.types import Labelled
from sbi_struct.model.dates import timestamps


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
    columns = [columns] if isinstance(columns, str) else list(columns)
    frame = respelled(frame.iloc[: len(frame) - empty_at_end(frame)], columns)
    if set(columns) - {*frame.columns, *frame.index.names}:
        require_separated(frame.columns)
    return frame


def require_separated(names: Iterable[object]) -> None:
    """Refuse a table, which is of no use as it is, if its names show that it was misread."""
    text = [str(name) for name in names]
    for mark in ";\t|,":
        joined = [
            one
            for one in text
            if one.count(mark) >= len(text) - 1 and mark in one and "[" not in one
        ]
        if joined:
            raise DataError(
                f"The table was read with the wrong separator: {joined[0]!r} holds several columns "
                f"in one. Read it with sep={mark!r}, and with decimal=',' if its numbers have "
                "commas."
            )


def taken(data: Any, order: np.ndarray, axis: int = 0) -> Any:
    """A table of any library, with its rows or columns in another order."""
    if isinstance(data, Mapping):
        return {name: taken(column, order, axis) for name, column in data.items()}
    other: Any = foreign(data)
    if other is not None:
        return (other[:, order.tolist()] if axis else other[order.tolist()]).to_native()
    if np.shape(data)[axis : axis + 1] != order.shape:
        return data
    if not isinstance(data, pd.Series | pd.DataFrame):
        return np.take(np.asarray(data), order, axis)
    counted = not axis and data.index.equals(pd.RangeIndex(len(data)))
    return data.take(order, axis).set_axis(data.index) if counted else data.take(order, axis)


def aligned(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A dict whose Series stand row by row, where they have one length and one kind of label."""
    found, first = dict(columns), dict[Hashable, tuple[str, pd.Index]]()
    for name, column in columns.items():
        if not isinstance(column, pd.Series):
            continue
        other, index = first.setdefault(
            (len(column), column.index.inferred_type), (name, column.index)
        )
        apart = index.name and column.index.name and index.name != column.index.name
        if index.equals(column.index) or apart:
            continue
        if not (index.is_unique and index.isin(column.index).all()):
            raise DataError(
                f"'{other}' and '{name}' have different dates or labels, so their rows do not "
                "belong together. Align them, as pd.DataFrame(data).dropna() does, or if they are "
                "meant to be paired as they stand, pass arrays."
            )
        found[name] = column.reindex(index)
    return found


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
    if isinstance(data, Mapping):
        blanks = {name: blank_like(column) for name, column in data.items()}
        return blanks if any(one is not None for one in blanks.values()) else None
    if (found := foreign(data)) is not None:
        return found.head(0).to_native()
    return data.iloc[:0] if isinstance(data, pd.DataFrame | pd.Series) else None


def with_nulls(data: object) -> set[str | None]:
    """The columns that hold nulls, which polars and Arrow tell from NaN. None is a lone one."""
    if isinstance(data, Mapping):
        return {name for name, column in data.items() if with_nulls(column)}
    if isinstance(found := foreign(data), nw.DataFrame):
        return {name for name in found.columns if found[name].null_count()}
    return {None} if found is not None and found.null_count() else set()


def filled(blank: Any, data: Any, source: Any = None, nulls: Container[str | None] = ()) -> Any:
    """An array or a dict of columns as a table like `blank`.

    If the blank's rows are labelled, as by firm or date, the labels come from `source`. Gaps in the
    columns that are named in `nulls` become nulls.
    """
    if isinstance(blank, dict):
        own = {k: source.get(k) if source is not None else None for k in data}
        return {k: filled(blank[k], v, own[k], [None] * (k in nulls)) for k, v in data.items()}
    if blank is None:
        return data
    if (other := foreign(blank)) is not None:
        if isinstance(other, nw.Series):
            return _column_like(other, data, None in nulls).to_native()
        return nw.from_dict(
            {k: _column_like(other[k], v, k in nulls) for k, v in data.items()}
        ).to_native()
    if isinstance(blank, pd.Series):
        table = _typed(pd.Series(data, name=blank.name), blank.dtype)
    else:
        table = pd.DataFrame({k: _typed(pd.Series(v), blank[k].dtype) for k, v in data.items()})
    names, dated = blank.index.names, isinstance(blank.index, pd.DatetimeIndex)
    if isinstance(source, pd.DataFrame | pd.Series) and len(source) == len(table):
        if isinstance(source, pd.DataFrame) and set(names) <= set(source.columns):
            table.index = source.set_index(names).index
        elif None not in names or blank.index.dtype.kind != "i":
            table.index = source.index
        if dated and table.index.inferred_type in ("string", "date"):
            table.index = pd.Index(timestamps(table.index.to_series(), "The index"))
    return table


def _column_like(blank: nw.Series, values: np.ndarray, nulls: bool) -> nw.Series:
    dtype, gaps, given = blank.dtype, pd.isna(values), values
    if values.dtype == object or (
        values.dtype.kind == "f" and gaps.any() and (nulls or not dtype.is_float())
    ):
        given = np.where(gaps, None, values).tolist()  # type: ignore[call-overload]
    column = nw.new_series(blank.name, given, backend=blank.implementation)
    cut = not dtype.is_float() and values.dtype.kind == "f" and (values % 1 > 0).any()
    return column if cut or dtype == nw.Unknown else column.cast(dtype)


def _typed(column: pd.Series, dtype: Any) -> pd.Series:
    """The column with the simulated type, where that is one that NumPy lacks."""
    if isinstance(dtype, pd.CategoricalDtype):
        known = column.dropna().isin(dtype.categories).all()
        return column.astype(dtype if known else "category")
    return column if isinstance(dtype, np.dtype) else column.astype(dtype)


def require_names(wanted: Collection[str], given: Sequence[object], lacks: str) -> None:
    """Require each wanted name exactly once. `lacks` starts the message for a missing one."""
    if missing := missing_names(wanted, given):
        require_separated(given)
        title = any(str(name).startswith("Unnamed: ") for name in given[1:])
        hint = " If the file has a title above its header, skip that with read_csv's skiprows."
        raise DataError(
            f"{lacks} {missing}. It has {quoted(given)}; rename or add the rest.{hint * title}"
        )
    if twice := [name for name in wanted if given.count(name) > 1]:
        raise DataError(f"{quoted(twice)} appears more than once. Keep one of each.")


def first_of(found: np.ndarray, data: Any) -> str:
    """Where the first marked entry of the data stands, and how many there are, as a phrase."""
    if found.ndim == 0:
        return ""
    row, count = int(np.argwhere(found)[0, 0]), int(found.sum())
    label = data.index[row] if isinstance(data, pd.Series) else row
    place = f" in row {row}" + ("" if isinstance(label, Real) and label == row else f" ({label})")
    return place + f" ({count:,} such values in all)" * (count > 1)


def numbers(data: Any, what: str, finite: bool = True) -> np.ndarray:
    """`data` as floats, or an error that points at the first entry that is not a `finite` one."""
    given = data = in_pandas(data)
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        columns = [numbers(column, f"Column '{name}'", finite) for name, column in data.items()]
        return np.stack(columns, axis=1)
    if isinstance(data, pd.Series):
        what = f"Column '{data.name}'" if what == "The data" and data.name is not None else what
        data = data.to_numpy(None if data.dtype in (float, int) else object)
    elif np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(object), np.nan)
    array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)

    if array.dtype.kind not in "biuf":
        entries = list(array.ravel())
        entries = [np.nan if entry is None or entry is pd.NA else entry for entry in entries]
        if wrong := [i for i, entry in enumerate(entries) if not _is_number(entry)]:
            first = next((i for i in wrong if not _reads_as_number(entries[i])), wrong[0])
            place = first_of(np.arange(array.size).reshape(array.shape) == first, given)
            spaces = ", and skipinitialspace=True" * str(entries[first]).startswith(" ")
            raise DataError(
                f"{what} is not numeric: it holds '{entries[first]}'{place}. Pass numbers; when "
                f"reading a file, set the decimal and thousands marks and the text for missing "
                f"values{spaces}."
            )
        array = np.array(entries, float).reshape(array.shape)
    if finite and (bad := ~np.isfinite(array)).any():
        value = "NaN" if np.isnan(array[bad][0]) else array[bad][0]
        raise DataError(
            f"{what} is {value}{first_of(bad, given)}. Remove or fill in missing and infinite "
            "values."
        )
    return array.astype(float)


def _is_number(entry: Any) -> bool:
    if hasattr(entry, "dtype"):
        return entry.ndim == 0 and entry.dtype.kind in "biuf"
    return isinstance(entry, Real | Decimal)


def _reads_as_number(entry: object) -> bool:
    try:
        float(str(entry))
    except ValueError:
        return False
    return True
