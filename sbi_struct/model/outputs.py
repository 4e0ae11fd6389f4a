"""Checks on what the user's own functions return."""

from collections import OrderedDict
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.types import Dataset, Function, Statistics
from sbi_struct.model.labels import in_label_order
from sbi_struct.model.layout import Layout


def checked_dataset(data: Any, asarray: Function) -> Dataset:
    """What `simulate` returned, as an array or a dict of arrays made by `asarray`."""
    try:
        if hasattr(data, "columns") or isinstance(data, Mapping):
            return {name: asarray(data[name]) for name in data}
        return asarray(data)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"simulate must return an array or a flat dict of arrays; got {type(data).__name__}."
        ) from error


def checked_statistics(
    statistics: object, asarray: Function, function: str = "summarize"
) -> Statistics:
    """What `summarize` (or the named `function`) returned, as a dict of real arrays."""
    if isinstance(statistics, pd.Series):
        if statistics.index.has_duplicates:
            twice = statistics.index[statistics.index.duplicated()]
            raise ModelError(f"{function} returns {quoted(twice)} more than once. Rename one.")
        statistics = statistics.to_dict()
    if not isinstance(statistics, Mapping) or not statistics:
        raise ModelError(
            f"{function} must return a dict of named statistics, such as {{'mean': data.mean()}}; "
            f"got {statistics if isinstance(statistics, Mapping) else type(statistics).__name__}."
        )
    checked = {}
    for name, value in statistics.items():
        try:
            checked[name] = asarray(in_label_order(value))
        except (TypeError, ValueError):
            checked[name] = np.array(None)
        kind = checked[name].dtype
        real = kind.kind in "biu" or jnp.issubdtype(kind, np.floating)
        if not (isinstance(name, str) and real):
            raise ModelError(
                f"Statistic {name!r} must have a text name and be a real number or an array of "
                f"them; got {type(value).__name__}."
            )
    return checked


def with_conditions(statistics: Statistics, conditions: object, asarray: Function) -> Statistics:
    """The statistics, followed by the conditions that `equilibrium` returned."""
    checked = checked_statistics(conditions, asarray, "equilibrium")
    if twice := [name for name in checked if name in statistics]:
        raise ModelError(f"summarize and equilibrium both return {quoted(twice)}. Rename one.")
    return statistics | checked


def same_but_for_rounding(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two vectors of statistics differ only as sums in another order would."""
    floor = 1e-6 * np.median(np.abs(second))  # for a statistic that is zero but for rounding
    return bool(np.allclose(first, second, rtol=1e-4, atol=floor))


def layout_of(statistics: Statistics) -> Layout:
    return Layout({name: value.shape for name, value in statistics.items()})


def flattened(statistics: Statistics, module: ModuleType = jnp) -> Any:
    """The statistics end to end, as one vector of `module`, which is NumPy or its JAX twin."""
    return module.concatenate([value.ravel().astype(float) for value in statistics.values()])


def in_order(data: Dataset) -> Dataset:
    """A dataset whose columns keep their order under `jit`, which sorts a plain dict's keys."""
    return OrderedDict(data) if isinstance(data, dict) else data


def describe_dataset(data: Dataset) -> Any:
    """The dataset with a shape and a dtype in place of each array."""
    if isinstance(data, dict):
        return {name: describe_dataset(column) for name, column in data.items()}
    return jax.ShapeDtypeStruct(data.shape, data.dtype)
