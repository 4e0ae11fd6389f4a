"""Checks on what the user's own functions return."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.types import Dataset, Function, Statistics
from sbi_struct.model.frames import in_pandas
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import (
    cells_of,
    has_cells,
    is_count,
    is_grouped,
    keyed,
    leaves,
    name_of,
    stacked,
)


def checked_dataset(data: Any, asarray: Function) -> Dataset:
    """What `simulate` returned, as an array or a dict of arrays made by `asarray`."""
    try:
        data = in_pandas(data)
        if isinstance(data, pd.DataFrame | Mapping):
            return {name: asarray(_plain(data[name])) for name in data}
        return asarray(_plain(data))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"simulate must return an array or a flat dict of arrays; got {type(data).__name__}."
        ) from error


def _plain(column: Any) -> Any:
    """A pandas column of numbers or truth values with gaps as floats; anything else as it is."""
    if not isinstance(column, pd.Series) or column.dtype.kind in "mM":
        return column
    kind = pd.api.types.infer_dtype(column.dropna().to_numpy())
    gaps = kind in ("integer", "floating", "boolean") and column.isna().any()
    return column.to_numpy(float, na_value=np.nan) if gaps else column


def by_name(statistics: Any, function: str = "summarize") -> Any:
    """What `summarize` returned, with one name for each entry of any table or nested dict."""
    statistics = keyed(statistics)
    if not isinstance(statistics, Mapping | pd.Series | pd.DataFrame):
        return statistics
    if isinstance(statistics, pd.DataFrame) and len(statistics) == 1 and not is_grouped(statistics):
        statistics = statistics.iloc[0]
    named = {}
    for path, value in leaves(statistics):
        name = name_of(path) if len(path) > 1 or is_grouped(statistics) else path[0]
        if name in named:
            raise ModelError(f"{function} returns '{name}' more than once. Rename one.")
        named[name] = value.sort_index() if is_count(value) else value
    return named


def checked_statistics(
    statistics: object, asarray: Function, function: str = "summarize"
) -> Statistics:
    """What `summarize` (or the named `function`) returned, as a dict of real arrays."""
    statistics = by_name(statistics, function)
    if not isinstance(statistics, Mapping) or not statistics:
        raise ModelError(
            f"{function} must return a dict of named statistics, such as {{'mean': data.mean()}}; "
            f"got {statistics if isinstance(statistics, Mapping) else type(statistics).__name__}."
        )
    checked = {}
    for name, value in statistics.items():
        try:
            checked[name] = asarray(np.nan if value is pd.NA else _plain(value))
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


def is_by_group(summary: Any) -> bool:
    """Whether another dataset may give these statistics fewer groups, or more."""
    if isinstance(summary := keyed(summary), Mapping):
        return any(
            isinstance(one, Mapping) or is_grouped(one) or is_count(one) for one in summary.values()
        )
    return is_grouped(summary) or is_count(summary) or isinstance(summary, pd.DataFrame)


def cells_in(summary: Any) -> dict[str, list[str]] | None:
    """The labels of each vector that has any; None if no statistic has, or comes by group."""
    named = by_name(summary)
    vectors = named.items() if isinstance(named, Mapping) else ()
    cells = {name: cells_of(value) for name, value in vectors if has_cells(value)}
    return cells if cells or is_by_group(summary) else None


def groups_in(summary: Any) -> set[str]:
    """The names of the statistics, with those of each element that has a label."""
    cells = cells_in(summary) or {}
    elements = {f"{name}[{cell}]" for name, labels in cells.items() for cell in labels}
    return elements | set(by_name(summary))


def vector_of(summary: Any, layout: Layout, cells: Mapping[str, list[str]] | None) -> np.ndarray:
    """What `summarize` returned outside JAX, in the layout's order.

    With `cells`, which are those of a dataset that has them all, elements are matched by their
    labels. An empty cell is NaN, or 0 if it is a count.
    """
    named = by_name(summary)
    for name, labels in (cells or {}).items():
        if isinstance(found := named.get(name), pd.Series | pd.DataFrame):
            own = stacked(found).set_axis(cells_of(found))
            own = (
                own.reindex(labels, fill_value=0)
                if own.name in ("count", "proportion")
                else own.reindex(labels)
            )
            named[name] = own.to_numpy(float, na_value=np.nan).reshape(layout.shapes[name])
    statistics = checked_statistics(named, np.asarray)
    if cells is not None:
        absent = 0.0 if is_count(summary) else np.nan
        statistics = {k: statistics.get(k, np.full(s, absent)) for k, s in layout.shapes.items()}
    if (shapes := {name: one.shape for name, one in statistics.items()}) != layout.shapes:
        raise ModelError(
            f"summarize returned the shapes {shapes} after {layout.shapes}. It must return the "
            "same statistics for every dataset."
        )
    return flattened({name: statistics[name] for name in layout.shapes}, np)


def with_conditions(statistics: Statistics, conditions: object, asarray: Function) -> Statistics:
    """The statistics, followed by the conditions that `equilibrium` returned."""
    checked = checked_statistics(conditions, asarray, "equilibrium")
    if twice := [name for name in checked if name in statistics]:
        raise ModelError(f"summarize and equilibrium both return {quoted(twice)}. Rename one.")
    return statistics | checked


def same_but_for_rounding(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two vectors of statistics differ only as sums in another order would."""
    floor = 1e-6 * np.nanmedian(np.abs(second))  # for a statistic that is zero but for rounding
    return bool(np.allclose(first, second, rtol=1e-4, atol=floor, equal_nan=True))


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
    numeric = data.dtype.kind not in "OUSmM"
    return (jax.ShapeDtypeStruct if numeric else _Labels)(data.shape, data.dtype)


@dataclass(frozen=True)
class _Labels:
    """The description of a column of text, categories or dates."""

    shape: tuple[int, ...]
    dtype: Any


class Joined(NamedTuple):
    """It gives the user's `own` statistics, if there are any, and then some `more`."""

    own: Function | None
    more: Function

    @property
    def learned(self) -> Any:
        """What `ss.learn_statistics` has added to either part, or None."""
        return getattr(self.own, "learned", None) or getattr(self.more, "learned", None)

    def __call__(self, data: Any) -> Any:
        own, more = {} if self.own is None else self.own(data), self.more(data)
        if not isinstance(own := own if isinstance(own, Mapping) else by_name(own), Mapping):
            return own  # to be refused, as it would be alone
        if twice := [name for name in more if name in own]:
            raise ModelError(f"summarize may not name a statistic {quoted(twice)} here. Rename it.")
        return {**own, **more}
