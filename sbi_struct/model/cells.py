"""Statistics that come by group, as `groupby` or nested dicts give them, and their names.

A statistic is named by its labels, the first outside brackets and the rest within: 'wage[men,3]'.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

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


def cells_of(value: pd.Series) -> list[str]:
    """The labels of a vector's elements, as they stand within brackets."""
    return [",".join(map(label_text, path_of(label))) for label in value.index]
