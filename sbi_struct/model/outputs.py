"""Checks on what the user's own functions return."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.model.labels import in_label_order


def checked_dataset(data: Any, asarray: Callable[..., Any]) -> Any:
    try:
        if hasattr(data, "columns") or isinstance(data, Mapping):
            return {name: asarray(data[name]) for name in data}
        return asarray(data)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"simulate must return an array or a flat dict of arrays; got {type(data).__name__}."
        ) from error


def checked_statistics(
    statistics: Any, asarray: Callable[..., Any], function: str = "summarize"
) -> dict[str, Any]:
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
        if not isinstance(name, str) or not (
            kind.kind in "biu" or jnp.issubdtype(kind, np.floating)
        ):
            raise ModelError(
                f"Statistic {name!r} must have a text name and be a real number or an array of "
                f"them; got {type(value).__name__}."
            )
    return checked


def with_conditions(
    statistics: dict[str, Any], conditions: Any, asarray: Callable[..., Any]
) -> dict[str, Any]:
    conditions = checked_statistics(conditions, asarray, "equilibrium")
    if twice := [name for name in conditions if name in statistics]:
        raise ModelError(f"summarize and equilibrium both return {quoted(twice)}. Rename one.")
    return statistics | conditions


def same_but_for_rounding(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two vectors of statistics differ only as sums in another order would."""
    floor = 1e-6 * np.median(np.abs(second))  # for a statistic that is zero but for rounding
    return bool(np.allclose(first, second, rtol=1e-4, atol=floor))


def shapes_of(statistics: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(value) for name, value in statistics.items()}


def describe_dataset(data: Any) -> Any:
    if isinstance(data, dict):
        return {name: describe_dataset(column) for name, column in data.items()}
    return jax.ShapeDtypeStruct(data.shape, data.dtype)
