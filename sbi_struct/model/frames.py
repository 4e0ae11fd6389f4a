"""Tables from any library, and as spreadsheets leave them: their rows, names and numbers."""

import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, missing_names, quoted
from sbi_struct.core.types import Labelled


def as_frame(table: object, columns: Iterable[str] = ()) -> pd.DataFrame:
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
    if set(columns) - set(names_in(frame)):
        require_separated(frame.columns)
    return frame


def foreign(data: object) -> nw.DataFrame | nw.Series | None:
    """A table or column of another library than pandas, through Narwhals; otherwise None."""
    if isinstance(data, Labelled | np.ndarray | Mapping | list | tuple | float | None):
        return None
    found: object = nw.from_native(data, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def in_pandas(data: object) -> Any:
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
    return pd.Series(column.to_numpy() if plain else column.to_list(), name=column.name or None)


def empty_at_end(table: Labelled) -> int:
    """How many of the last rows hold nothing but missing values and spaces."""

    def empty(rows: Labelled) -> np.ndarray:
        blank = rows.map(lambda x: isinstance(x, str) and not x.strip()).astype(bool)
        return (rows.isna() | blank).to_numpy().reshape(len(rows), -1).all(1)

    if table.empty or not empty(table.iloc[-1:])[0]:
        return 0
    return int(np.argmin(np.append(empty(table)[::-1], False)))


def require_no_totals(frame: pd.DataFrame) -> None:
    """Refuse a table of observations whose last row is the sum of the others in some column."""
    for name, column in frame.select_dtypes("number").items():
        x = column.to_numpy(float, na_value=np.nan)
        rest = x[:-1][np.isfinite(x[:-1])]
        if not rest.sum() or not np.isclose(x[-1], rest.sum(), rtol=1e-9, atol=0):
            continue
        # A few values, or whole numbers of either sign, can add up so by chance.
        if len(np.unique(rest)) >= 5 and (rest.min() >= 0 or (rest % 1).any()):
            raise DataError(
                f"The last row of '{name}' is the sum of the others, as in a row of totals. Drop "
                "that row, or if it is an observation, move it."
            )


def reordered(data: Any, order: np.ndarray, axis: int = 0) -> Any:
    """Data of any library, with its rows or columns in another order. Row numbers stay put."""
    if isinstance(data, Mapping):
        return {name: reordered(column, order, axis) for name, column in data.items()}
    if (other := foreign(data)) is not None:
        places: Any = (slice(None), order.tolist()) if axis else order.tolist()
        return other[places].to_native()
    if np.shape(data)[axis : axis + 1] != order.shape:
        return data
    if not isinstance(data, Labelled):
        return np.take(np.asarray(data), order, axis)
    numbered = not axis and data.index.equals(pd.RangeIndex(len(data)))
    return data.take(order).set_axis(data.index) if numbered else data.take(order, axis)


def aligned(columns: Mapping[str, Any]) -> dict[str, Any]:
    """A dict whose Series stand row by row, where they have one length and one kind of label."""
    found, first = dict(columns), dict[Hashable, tuple[str, pd.Index]]()
    for name, column in columns.items():
        if not isinstance(column, pd.Series):
            continue
        kind = len(column), column.index.inferred_type
        other, index = first.setdefault(kind, (name, column.index))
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


def names_in(table: object) -> list[Hashable]:
    """The names of its columns, and then of the other levels of its index."""
    columns = list(table) if isinstance(table, Mapping | pd.DataFrame) else []
    levels = table.index.names if isinstance(table, Labelled) else []
    return columns + [name for name in levels if name is not None and name not in columns]


def own_name(table: object, name: str) -> Hashable:
    """The table's name for a column or level, which may differ in case or outer spaces."""
    return next(iter(spellings(names_in(table), [name])), name)


def column_of(table: Any, name: str) -> pd.Series:
    """The column of that name, or else the level of the index."""
    require_names([own := own_name(table, name)], names_in(table), "The data has no column")
    if isinstance(table, Mapping | pd.DataFrame) and own in table:
        return pd.Series(table[own], name=own)
    return pd.Series(table.index.get_level_values(own))


def require_names(wanted: Collection[Any], given: Sequence[object], lacks: str) -> None:
    """Require each wanted name exactly once. `lacks` starts the message for a missing one."""
    if missing := missing_names(wanted, given):
        require_separated(given)
        message = f"{lacks} {missing}. It has {quoted(given)}; rename or add the rest."
        if any(str(name).startswith("Unnamed: ") for name in given[1:]):
            message += (
                " If the file has a title above its header, skip that with read_csv's skiprows."
            )
        raise DataError(message)
    if twice := [name for name in wanted if given.count(name) > 1]:
        raise DataError(f"{quoted(twice)} appears more than once. Keep one of each.")


def require_separated(names: Iterable[object]) -> None:
    """Refuse a table, which is of no use as it is, if its names show that it was misread."""
    text = [str(name) for name in names]
    for mark in ";\t|,":
        for name in text:
            if name.count(mark) >= max(len(text) - 1, 1) and "[" not in name:
                raise DataError(
                    f"The table was read with the wrong separator: {name!r} holds several columns "
                    f"in one. Read it with sep={mark!r}, and with decimal=',' if its numbers have "
                    "commas."
                )


def trimmed_text(text: str) -> str:
    """Without outer spaces, and with accents in the one of their two encodings that is usual."""
    return unicodedata.normalize("NFC", text).strip()


def folded_text(text: str) -> str:
    """Also without regard to case."""
    return trimmed_text(text).casefold()


def may_be_labels(column: pd.Series) -> bool:
    """Whether it could name groups, as fractions and lists do not."""
    fractions = column.dtype.kind == "f" and (column % 1 > 0).any()
    return not fractions and pd.api.types.infer_dtype(column) != "mixed"


def trimmed_labels(labels: pd.Series) -> pd.Series:
    """Text labels without stray spaces, which would split a group or a cluster in two."""
    if pd.api.types.infer_dtype(labels) != "string":
        return labels
    return labels.map({text: trimmed_text(text) for text in labels.dropna().unique()})


def spellings(given: Iterable[Hashable], wanted: Collection[str]) -> dict[Hashable, str]:
    """Given name → wanted name, for those that differ only in outer spaces, or also in case."""
    given, found = list(given), dict[Hashable, str]()
    for plain in (trimmed_text, folded_text):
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


def respelled(table: pd.DataFrame | Mapping[str, Any], wanted: Collection[str]) -> Any:
    """The same table, with the `spellings` that are wanted."""
    renamed = spellings(names_in(table), wanted)
    if isinstance(table, Mapping):
        return {renamed.get(name, name): column for name, column in table.items()}
    return table.rename(columns=renamed).rename_axis(index=renamed) if renamed else table


def first_of(found: np.ndarray, data: object) -> str:
    """Where the first marked entry of the data stands, and how many there are, as a phrase."""
    if found.ndim == 0:
        return ""
    row, count = int(np.argwhere(found)[0, 0]), int(found.sum())
    label = data.index[row] if isinstance(data, pd.Series) else row
    place = f" in row {row}" + ("" if isinstance(label, Real) and label == row else f" ({label})")
    return f"{place} ({count:,} such values in all)" if count > 1 else place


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
        entries = [np.nan if entry is None or entry is pd.NA else entry for entry in array.flat]
        if wrong := [i for i, entry in enumerate(entries) if not _is_number(entry)]:
            # One bad cell makes text of its whole column, so look for one that is no number at all.
            first = wrong[
                np.isnan(pd.to_numeric([str(entries[i]) for i in wrong], "coerce")).argmax()
            ]
            place = first_of(np.arange(array.size).reshape(array.shape) == first, given)
            spaces = ", and skipinitialspace=True" if str(entries[first]).startswith(" ") else ""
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
