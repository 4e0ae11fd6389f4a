"""What the user's own functions return, checked and put in one form."""

from collections import OrderedDict
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.types import Dataset, Function, Labelled, Numbers, Statistics
from sbi_struct.model.frames import in_pandas
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import (
    COUNTS,
    Cells,
    by_cell,
    has_cells,
    indexed,
    is_count,
    is_grouped,
    leaves,
    name_of,
)


def checked_dataset(data: object, xp: ModuleType = np) -> Any:
    """What `simulate` returned, as an array or a dict of arrays of `xp`: NumPy or its JAX twin."""
    try:
        data = in_pandas(data)
        if isinstance(data, pd.DataFrame | Mapping):
            return {name: xp.asarray(_plain(data[name])) for name in data}
        return xp.asarray(_plain(data))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"simulate must return an array or a flat dict of arrays; got {type(data).__name__}."
        ) from error


def _plain(column: object) -> object:
    """A pandas column of numbers or truth values with gaps as floats; anything else as it is."""
    if not isinstance(column, pd.Series) or column.dtype.kind in "mM" or not column.hasnans:
        return column
    kind = pd.api.types.infer_dtype(column.dropna().to_numpy())
    numeric = kind in ("integer", "floating", "boolean")
    return column.to_numpy(float, na_value=np.nan) if numeric else column


def by_name(summary: object, function: str = "summarize") -> dict[Any, Any]:
    """What `summarize` (or the named `function`) returned, with a name for each entry."""
    entries = indexed(summary)
    if isinstance(entries, pd.DataFrame) and len(entries) == 1 and not is_grouped(entries):
        entries = entries.iloc[0]
    named = {}
    for path, value in leaves(entries) if isinstance(entries, Mapping | Labelled) else ():
        name = name_of(path) if len(path) > 1 or is_grouped(entries) else path[0]
        if name in named:
            raise ModelError(f"{function} returns '{name}' more than once. Rename one.")
        named[name] = value.sort_index() if is_count(value) else value
    if not named:
        raise ModelError(
            f"{function} must return a dict of named statistics, such as {{'mean': data.mean()}}; "
            f"got {entries if isinstance(entries, Mapping) else type(entries).__name__}."
        )
    return named


def checked_statistics(
    summary: object, xp: ModuleType = np, function: str = "summarize"
) -> Statistics:
    """The same, as a dict of real arrays."""
    checked = {}
    for name, value in by_name(summary, function).items():
        try:
            checked[name] = xp.asarray(np.nan if value is pd.NA else _plain(value))
        except (TypeError, ValueError):
            checked[name] = np.array(None)
        dtype = checked[name].dtype
        if not (
            isinstance(name, str) and (dtype.kind in "biu" or jnp.issubdtype(dtype, np.floating))
        ):
            raise ModelError(
                f"Statistic {name!r} must have a text name and be a real number or an array of "
                f"them; got {type(value).__name__}."
            )
    return checked


def with_conditions(statistics: Statistics, conditions: object, xp: ModuleType = np) -> Statistics:
    """The statistics, followed by the conditions that `equilibrium` returned."""
    checked = checked_statistics(conditions, xp, "equilibrium")
    if twice := [name for name in checked if name in statistics]:
        raise ModelError(f"summarize and equilibrium both return {quoted(twice)}. Rename one.")
    return statistics | checked


def is_by_group(summary: object) -> bool:
    """Whether another dataset may give these statistics fewer groups, or more."""
    if isinstance(summary := indexed(summary), Mapping):
        entries = summary.values()
        return any(isinstance(one, Mapping) or is_grouped(one) or is_count(one) for one in entries)
    return is_grouped(summary) or is_count(summary) or isinstance(summary, pd.DataFrame)


def cells_in(summary: object) -> Cells | None:
    """The cells of each vector that has any; None if no statistic has, or comes by group."""
    cells = {k: list(by_cell(k, one)) for k, one in by_name(summary).items() if has_cells(one)}
    return cells if cells or is_by_group(summary) else None


def groups_in(summary: object) -> set[str]:
    """The names of the statistics, with those of each element that has a label."""
    return set(by_name(summary)).union(*(cells_in(summary) or {}).values())


def vector_of(summary: object, layout: Layout, cells: Cells | None) -> np.ndarray:
    """What `summarize` returned outside JAX, in the layout's order.

    With `cells`, which are those of a dataset that has them all, elements are matched by their
    labels. An empty cell is NaN, or 0 if it is a count.
    """
    named = by_name(summary)
    for name, labels in (cells or {}).items():
        if isinstance(value := named.get(name), Labelled):
            if len(own := by_cell(name, value)) < value.size:
                raise ModelError(f"summarize returns a group of '{name}' more than once.")
            absent = 0.0 if isinstance(value, pd.Series) and value.name in COUNTS else np.nan
            entries = np.array([own.get(label, absent) for label in labels], object)
            entries[pd.isna(entries)] = np.nan
            named[name] = entries.astype(float).reshape(layout.shapes[name])
    statistics = checked_statistics(named)
    if cells is not None:
        absent = 0.0 if is_count(summary) else np.nan
        statistics = {k: statistics.get(k, np.full(s, absent)) for k, s in layout.shapes.items()}
    if (shapes := {name: one.shape for name, one in statistics.items()}) != layout.shapes:
        raise ModelError(
            f"summarize returned the shapes {shapes} after {layout.shapes}. It must return the "
            "same statistics for every dataset."
        )
    return np.asarray(flattened({name: statistics[name] for name in layout.shapes}, np))


def layout_of(statistics: Statistics) -> Layout:
    return Layout({name: value.shape for name, value in statistics.items()})


def flattened(statistics: Statistics, xp: ModuleType = jnp) -> Any:
    """The statistics end to end, as one vector."""
    return xp.concatenate([value.ravel().astype(float) for value in statistics.values()])


def same_but_for_rounding(first: Numbers, second: Numbers) -> bool:
    """Whether two vectors of statistics differ only as sums in another order would."""
    floor = 1e-6 * np.nanmedian(np.abs(second))  # for a statistic that is zero but for rounding
    return bool(np.allclose(first, second, rtol=1e-4, atol=floor, equal_nan=True))


def in_order(data: Dataset) -> Dataset:
    """A dataset whose columns keep their order under `jit`, which sorts a plain dict's keys."""
    return OrderedDict(data) if isinstance(data, dict) else data


class Joined(NamedTuple):
    """A `summarize` that gives the user's `own` statistics, if there are any, and then `more`."""

    own: Function | None
    more: Function

    @property
    def learned(self) -> Any:
        """What `ss.learn_statistics` has added to either part, or None."""
        return getattr(self.own, "learned", None) or getattr(self.more, "learned", None)

    def __call__(self, data: object) -> dict[str, Any]:
        own, more = {} if self.own is None else self.own(data), self.more(data)
        own = own if isinstance(own, Mapping) else by_name(own)
        if twice := [name for name in more if name in own]:
            raise ModelError(f"summarize may not name a statistic {quoted(twice)} here. Rename it.")
        return {**own, **more}
