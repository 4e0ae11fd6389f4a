"""Statistics that come by group, as `groupby` or nested dicts give them, and their names.

A statistic is named by its labels, the first outside brackets and the rest within: 'wage[men,3]'.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.model.frames import in_pandas

Path = tuple[Hashable, ...]


def label_text(label: object) -> str:
    """A group's label as text. 3.0 and 3 are the same group."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if whole else str(label)  # type: ignore[call-overload]


def path_of(label: Hashable) -> Path:
    return label if isinstance(label, tuple) else (label,)


def name_of(path: Path) -> str:
    head, *rest = map(label_text, path)
    return f"{head}[{','.join(rest)}]" if rest else head


def head_of(name: str) -> str:
    return name.partition("[")[0]


def is_grouped(value: object) -> bool:
    """Whether it is a table by group, from which an empty cell would simply be absent."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return False
    return value.index.nlevels > 1 or value.index.name is not None


def is_count(value: Any) -> bool:
    """Whether it comes from `value_counts`, whose order is that of the frequencies."""
    named = isinstance(value, pd.Series) and value.name in ("count", "proportion")
    return named and value.index.is_unique and (is_grouped(value) or value.is_monotonic_decreasing)


def has_cells(value: object) -> bool:
    """Whether its labels say what each entry is. The numbers of a table's rows do not."""
    if not isinstance(value, pd.Series | pd.DataFrame) or not all(
        one.is_unique for one in value.axes
    ):
        return False
    return is_grouped(value) or is_count(value) or value.index.dtype.kind not in "iu"


def keyed(summary: Any) -> Any:
    """Statistics in pandas, with the groups of another library's `group_by` as their index.

    Such a table has its groups in its first columns, and its rows in no order.
    """
    if isinstance(summary, dict):
        return {name: _one_column(keyed(entry), entry) for name, entry in summary.items()}
    table = in_pandas(summary)
    for end in range(1, table.shape[1]) if table is not summary and table.ndim == 2 else ():
        keys = table.iloc[:, :end]
        if keys.dtypes.iloc[-1].kind == "f" or (
            len(table) == 1 and keys.dtypes.iloc[0].kind != "O"
        ):
            break
        if not keys.duplicated().any():
            return table.set_index(list(keys)).sort_index()
    return table


def _one_column(table: Any, given: Any) -> Any:
    """A table of one value for each group as a Series."""
    if (
        isinstance(table, pd.DataFrame)
        and (named := labelled_rows(table)).shape[1] == 1
        and (named is not table or table is not given)
    ):
        return named.iloc[:, 0] if is_grouped(named) else table
    return table


def leaves(given: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The entries of a Series, of a DataFrame column by column, or of dicts within dicts."""
    if isinstance(given, pd.DataFrame):
        given = labelled_rows(given)
        for name, column in given.items():
            yield from leaves(column, path + path_of(name))
        return
    for label, value in given.items():
        if isinstance(value, Mapping):
            yield from leaves(value, path + path_of(label))
        else:
            yield path + path_of(label), value


def labelled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its columns of text as the index, unless it has an index of its own."""
    text = [k for k, v in frame.items() if pd.api.types.infer_dtype(v) in ("string", "categorical")]
    plain = isinstance(frame.index, pd.RangeIndex) and not is_grouped(frame)
    return frame.set_index(text) if plain and 0 < len(text) < frame.shape[1] else frame


def stacked(value: pd.Series | pd.DataFrame) -> pd.Series:
    """A matrix row by row."""
    return value.stack(future_stack=True) if isinstance(value, pd.DataFrame) else value


def cells_of(value: pd.Series | pd.DataFrame) -> list[str]:
    """The labels of a vector's or a matrix's elements, as they stand within brackets."""
    return [",".join(map(label_text, path_of(label))) for label in stacked(value).index]
