"""Vectors and matrices that come with pandas labels, which need not be in the order of position."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError, quoted, warn
from sbi_struct.core.types import Labelled


def positions(value: ArrayLike | Labelled, name: str, what: str) -> np.ndarray:
    """For each entry of `value`, its place in the model's flattened vector `name`.

    Labels 0, 1, 2 or 'name[0]', 'name[1]' are places, in whatever order they come. Other labels are
    unknown to the model, so the entries are taken as they stand, if their order is plausible.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return np.arange(np.size(value))
    axes = [_places(labels, value, name, what) for labels in value.axes]
    return np.ravel_multi_index(np.ix_(*axes), value.shape).ravel()


def by_label(value: Any, name: str, shape: tuple[int, ...], what: str) -> Any:
    """`value` in the model's order, if it is one labelled vector or matrix of this shape."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.shape != shape:
        return value
    return value.to_numpy().ravel()[positions(value, name, what).argsort()].reshape(shape)


def in_label_order(value: Any) -> Any:
    """A statistic as it is, unless it counts numbered categories: those are sorted by number."""
    numbered = _from_value_counts(value) and pd.api.types.is_numeric_dtype(value.index)
    return value.sort_index() if numbered else value


def counts_by_label(data: Any, what: str) -> Any:
    """The data as it is, unless it comes from `value_counts`: that is sorted by category."""
    return by_label(data, "", data.shape, what) if _by_frequency(data) else data


def _from_value_counts(value: object) -> bool:
    return isinstance(value, pd.Series) and value.name in ("count", "proportion")


def _by_frequency(value: Labelled) -> bool:
    return _from_value_counts(value) and value.is_monotonic_decreasing and value.index.is_unique


def _places(labels: pd.Index, value: Labelled, name: str, what: str) -> np.ndarray:
    """The place of each label along one axis, by the rules in `positions`."""
    in_turn = np.arange(len(labels))
    if set(labels) == set(range(len(labels))):
        return np.array([int(label) for label in labels])
    if set(labels) == set(elements := [f"{name}[{i}]" for i in in_turn]):
        return pd.Index(elements).get_indexer(labels)
    if labels.is_monotonic_increasing:
        return in_turn
    found = f"{what} has the labels {quoted(labels)}, which are not in order"
    remedy = "Sort it with .sort_index(), or if this is the model's order, pass .to_numpy()."
    if _by_frequency(value) or pd.api.types.is_numeric_dtype(labels):
        raise DataError(f"{found}, and the model numbers its elements from 0. {remedy}")
    warn([f"{found} and which the model does not know, so it was read by position. {remedy}"])
    return in_turn
