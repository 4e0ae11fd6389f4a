"""Vectors and matrices that come with pandas labels, which need not be in the order of position."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.types import Labelled


def positions(value: ArrayLike | Labelled, name: str, what: str) -> np.ndarray:
    """For each entry of `value`, its place in the model's flattened vector `name`.

    The labels must number the places, as 0, 1, 2 or 'name[0]', 'name[1]' do, in any order.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return np.arange(np.size(value))
    axes = []
    for labels in value.axes:
        elements = pd.Index([f"{name}[{i}]" for i in range(len(labels))])
        places = elements.get_indexer(labels) if set(labels) == set(elements) else numbered(labels)
        if places is None or not labels.is_unique:
            raise DataError(
                f"{what} has the labels {quoted(labels)}, and the model numbers its elements from "
                "0. Put it in the model's order, with .reindex([...]).to_numpy()."
            )
        axes.append(places)
    return np.ravel_multi_index(np.ix_(*axes), value.shape).ravel()


def numbered(labels: Any) -> np.ndarray | None:
    """The places that labels give if they are whole numbers without a gap, from any start."""
    labels = pd.Index(labels).infer_objects()
    if labels.nunique() == 1:
        return np.zeros(len(labels), int)
    if labels.dtype.kind not in "biuf":
        return None
    places = labels.to_numpy(float) - labels.to_numpy(float).min()
    return places.astype(int) if set(places) == set(range(labels.nunique())) else None


def by_label(value: Any, name: str, shape: tuple[int, ...], what: str) -> Any:
    """`value` in the model's order, if it is one labelled vector or matrix of this shape."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.shape != shape:
        return value
    return value.to_numpy().ravel()[positions(value, name, what).argsort()].reshape(shape)
