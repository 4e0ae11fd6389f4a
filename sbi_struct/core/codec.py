"""Nested values as JSON and named arrays, and back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice

Kind = TypeVar("Kind", bound=type)

# The only classes that a file can name, and the stored name of each.
_CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}


class Stored(NamedTuple):
    """A record as a file has it, which a migration can change without its class."""

    name: str
    fields: dict[str, Any]


def record(name: str) -> Callable[[Kind], Kind]:
    """Let files hold a dataclass, or a class with `_asdict`, under this name.

    The name and the fields' names are part of the file format. A class with `from_fields` is built
    by that.
    """

    def register(kind: Kind) -> Kind:
        _CLASSES[name], _NAMES[kind] = kind, name
        return kind

    return register


def encode(value: Any, arrays: dict[str, Any], path: str) -> Any:
    """JSON for `value`. Its arrays are added to `arrays`, with names that start with `path`."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays, f"{path}.{i}") for i, item in enumerate(items)]

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, Notice):
        return {"warning": [value.code, str(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        arrays[path] = value
        return {"array" if isinstance(value, np.ndarray) else "device_array": path}
    if isinstance(value, pd.Index):
        return {"index": each([value.tolist(), str(value.dtype), value.name])}
    if isinstance(value, pd.Series):
        return {"series": each([value.tolist(), value.index, str(value.dtype), value.name])}
    if isinstance(value, pd.DataFrame):
        columns = [[column.tolist(), str(column.dtype)] for _, column in value.items()]
        return {"frame": each([columns, value.index, value.columns])}
    value = Stored(_NAMES[type(value)], fields_of(value)) if type(value) in _NAMES else value
    if isinstance(value, Stored):
        fields = {key: encode(item, arrays, f"{path}.{key}") for key, item in value.fields.items()}
        return {"record": value.name, "fields": fields}
    if isinstance(value, dict):
        return {"dict": each(map(list, value.items()))}
    if type(value) is tuple:
        return {"tuple": each(value)}
    if isinstance(value, list):
        return each(value)
    raise TypeError(
        f"A file cannot hold the {type(value).__name__} at '{path}'. Use only numbers, text, "
        "arrays and pandas tables, in lists, tuples and dicts."
    )


def fields_of(value: Any) -> dict[str, Any]:
    """The fields of a dataclass or a named tuple, by name."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def built(name: str, fields: dict[str, Any]) -> Any:
    """A record of its own class, whose module must have been imported."""
    return getattr(_CLASSES[name], "from_fields", _CLASSES[name])(**fields)


def decode(
    tree: Any, arrays: dict[str, np.ndarray], build: Callable[[str, dict[str, Any]], Any] = built
) -> Any:
    """The value that `encode` was given, with each record made by `build`."""
    if isinstance(tree, list):
        return [decode(item, arrays, build) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "record" in tree:
        fields = {name: decode(item, arrays, build) for name, item in tree["fields"].items()}
        return build(tree["record"], fields)
    ((tag, content),) = tree.items()
    builders: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "warning": lambda parts: Notice(*parts),
        "array": arrays.__getitem__,
        "device_array": lambda name: jax.device_put(arrays[name]),
        "index": lambda parts: pd.Index(parts[0], dtype=parts[1], name=parts[2]),
        "series": lambda parts: pd.Series(*parts),
        "frame": lambda parts: _frame(*parts),
        "dict": dict,
        "tuple": tuple,
    }
    return builders[tag](decode(content, arrays, build))


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    series = {j: pd.Series(values, dtype=dtype) for j, (values, dtype) in enumerate(columns)}
    return pd.DataFrame(series, range(len(index))).set_axis(index).set_axis(names, axis=1)
