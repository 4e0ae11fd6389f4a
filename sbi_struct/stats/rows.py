"""Taking rows of an array, a Series, a DataFrame or a dict of columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.model.frames import aligned, numbers, require_names, spellings


def checked(data: Any) -> tuple[Any, int]:
    """The data in a form that `take` accepts, and its number of rows. It may have gaps."""
    if isinstance(data, Mapping):
        data = {name: np.asarray(column) for name, column in aligned(data).items()}
        lengths = {name: len(np.atleast_1d(column)) for name, column in data.items()}
        if len(set(lengths.values())) != 1:
            raise DataError(f"The columns must have one length to be resampled; got {lengths}.")
        n = next(iter(lengths.values()))
    else:
        if isinstance(data, pd.Series):
            numbers(data, "The data", finite=False)
        elif not isinstance(data, pd.DataFrame):
            data = np.atleast_1d(numbers(data, "The data", finite=False))
        n = len(data)
    if n < 2:
        raise DataError(f"The data has {n} rows, too few to resample.")
    return data, n


def count(data: Any) -> int:
    return len(next(iter(data.values())) if isinstance(data, Mapping) else data)


def _levels(data: object) -> list[str]:
    names = data.index.names if isinstance(data, pd.Series | pd.DataFrame) else []
    return [name for name in names if name is not None]


def _columns(data: object) -> list[str]:
    return list(data) if isinstance(data, Mapping | pd.DataFrame) else []


def has_labels(data: object, name: str) -> bool:
    return spelled(data, name) in _columns(data) + _levels(data)


def spelled(data: object, name: Any) -> Any:
    """The data's own name for a column or level, which may differ in case or outer spaces."""
    return name and next(iter(spellings(_columns(data) + _levels(data), [name])), name)


def cluster_names(data: Any, cluster: Any) -> list[str]:
    """The columns that `cluster` names; none if it holds a label for each row."""
    if isinstance(cluster, str):
        return [cluster]
    listed = isinstance(cluster, list | tuple) and len(cluster) != count(data)
    return list(cluster) if listed and len(cluster) < 4 and set(map(type, cluster)) == {str} else []


def labels(data: Any, name: str) -> ArrayLike:
    """The column of that name, or else the level of the index."""
    name = spelled(data, name)
    if name in _columns(data) or not has_labels(data, name):
        require_names([name], _columns(data) or _levels(data), "The data has no column")
        return data[name]
    return data.index.get_level_values(name)


def reordered(data: Any, rows: np.ndarray) -> Any:
    """These rows, each with its label in any index."""
    if isinstance(data, Mapping):
        return {name: reordered(column, rows) for name, column in data.items()}
    return data.iloc[rows] if isinstance(data, pd.Series | pd.DataFrame) else np.asarray(data)[rows]


def take(data: Any, rows: np.ndarray, renumbered: Mapping[str, np.ndarray]) -> Any:
    """These rows as a sample of their own, with other labels in some columns or levels."""
    taken, levels = reordered(data, rows), _levels(data)
    if set(renumbered) & set(levels):
        index = taken.index.to_frame(index=False)
        index = index.assign(**{k: v for k, v in renumbered.items() if k in levels})
        taken.index = index.set_index(list(index)).index.set_names(taken.index.names)
    elif isinstance(taken, pd.Series | pd.DataFrame):
        taken = taken.reset_index(drop=True)
    own = {name: labels for name, labels in renumbered.items() if name in _columns(taken)}
    return (taken | own if isinstance(taken, dict) else taken.assign(**own)) if own else taken


def nested(data: Any, clusters: np.ndarray) -> dict[str, np.ndarray]:
    """The columns and levels of labels whose every value lies in one cluster, as numbers from 0."""
    found = {}
    for name in dict.fromkeys([*_columns(data), *_levels(data)]):
        column = np.asarray(labels(data, name))
        if (
            column.ndim == 1
            and isinstance(name, str)
            and not (column.dtype.kind == "f" and (column % 1 > 0).any())
        ):
            codes = pd.factorize(column)[0]
            if codes.min() == 0 and pd.Series(clusters).groupby(codes).nunique().max() == 1:
                found[name] = codes
    return found


def arrays(data: Any) -> Any:
    """The numeric part, as a JAX function expects it."""
    if isinstance(data, pd.DataFrame):
        numeric = data.select_dtypes(["number", "bool"])
        return {name: column.to_numpy(float, na_value=np.nan) for name, column in numeric.items()}
    if isinstance(data, dict):
        return {name: column for name, column in data.items() if column.dtype.kind in "biuf"}
    return data.to_numpy(float, na_value=np.nan) if isinstance(data, pd.Series) else data
