"""Nested values as JSON and named arrays, and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd


def encode(value: Any, arrays: dict[str, Any], path: str) -> Any:
    """JSON for `value`. Its arrays are added to `arrays`, with names that start with `path`.

    A *record* is a dataclass or an object with `_asdict`, and is stored by class and field names.
    """

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays, f"{path}.{i}") for i, item in enumerate(items)]

    def fields(named: dict[str, Any]) -> dict[str, Any]:
        return {name: encode(item, arrays, f"{path}.{name}") for name, item in named.items()}

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | jax.Array):
        arrays[path] = value
        return {"array" if isinstance(value, np.ndarray) else "device_array": path}
    if isinstance(value, pd.Index):
        return {"index": each([value.tolist(), str(value.dtype), value.name])}
    if isinstance(value, pd.Series):
        return {"series": each([value.tolist(), value.index, str(value.dtype), value.name])}
    if isinstance(value, pd.DataFrame):
        columns = [[column.tolist(), str(column.dtype)] for _, column in value.items()]
        return {"frame": each([columns, value.index, value.columns])}
    if hasattr(value, "_asdict"):
        return {"record": type(value).__name__, "fields": fields(value._asdict())}
    if dataclasses.is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"record": type(value).__name__, "fields": fields(named)}
    if isinstance(value, dict):
        return {"dict": each(map(list, value.items()))}
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, list):
        return each(value)
    raise TypeError(f"A {type(value).__name__} cannot be stored ({path}).")


def decode(tree: Any, arrays: dict[str, np.ndarray], record: Any = None) -> Any:
    """`record(name)` gives the class, and must refuse any that it does not expect."""
    if isinstance(tree, list):
        return [decode(item, arrays, record) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "record" in tree:
        kind = record(tree["record"])
        fields = {name: decode(item, arrays, record) for name, item in tree["fields"].items()}
        return getattr(kind, "from_fields", kind)(**fields)
    ((tag, content),) = tree.items()
    builders: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "array": arrays.__getitem__,
        "device_array": lambda name: jax.device_put(arrays[name]),
        "index": lambda parts: pd.Index(parts[0], dtype=parts[1], name=parts[2]),
        "series": lambda parts: pd.Series(*parts),
        "frame": lambda parts: _frame(*parts),
        "dict": dict,
        "tuple": tuple,
    }
    return builders[tag](decode(content, arrays, record))


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    series = {j: pd.Series(values, dtype=dtype) for j, (values, dtype) in enumerate(columns)}
    return pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(names, axis=1)
