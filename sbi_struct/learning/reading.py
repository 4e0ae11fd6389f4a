"""A dataset as one array [column, period, unit]. A sample has one period, and a series one unit."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.types import Numbers
from sbi_struct.model.dates import in_time
from sbi_struct.model.outputs import checked_dataset

KINDS = ("sample", "series", "panel")
_MOST_LABELS, _MOST_COLUMNS = 12, 24
_WHOLE = "data"  # the name of a dataset that is one array
_LEAST_ROWS = 5
_SKEWED = 0.5  # the skewness from which a positive column is also read in logs
_CHOOSE = "Name the columns to learn from, as in columns=['wage', 'age']."
_FORMS = {
    "sample": "a row for each observation",
    "series": "a row for each period",
    "panel": "the shape (units, periods), (units,) or (periods,)",
}


def entries_of(data: object) -> dict[str, Any]:
    """The dataset's arrays by name: in JAX if any is being traced, and otherwise in NumPy."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data))
    data = checked_dataset(data, jnp if traced else np)
    return data if isinstance(data, dict) else {_WHOLE: data}


@record("Reading")
class Reading(NamedTuple):
    """Which entries of a dataset are learned from, and what simulations showed of their columns."""

    kind: str
    entries: dict[str, str]  # name → what its first axes count: "rows", "cells", "units", "periods"
    labels: dict[str, list[str]]  # of each entry that holds text; all but the first get a dummy
    keys: tuple[str, str] | None  # the unit and the period of each row of a long panel
    # For each column:
    names: Sequence[str] = ()
    gappy: np.ndarray = np.zeros(0, bool)  # whether it has NaN by design
    floor: np.ndarray = np.zeros(0)  # the least scale
    log_from: np.ndarray = np.zeros(
        0
    )  # where it is also read in logs, the value at which those begin; else 0

    def __call__(self, data: object) -> Numbers:
        columns = list(self.columns(entries_of(data)).values())
        xp = columns[0].__array_namespace__()
        return xp.stack(xp.broadcast_arrays(*columns)).astype(float)

    def columns(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """Each column by name, as an array that broadcasts to [period, unit]."""
        place, found = self._placing(entries), {}
        for name, axes in self.entries.items():
            array, leading = entries[name], 1 + (axes == "cells")
            if name in self.labels:
                text, known = array.astype(str), ~pd.isna(array)
                for label in self.labels[name][1:]:
                    found[f"{name}={label}"] = place(np.where(known, text == label, np.nan), axes)
                continue
            for index in np.ndindex(array.shape[leading:]):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                found[label] = place(array[(..., *index)], axes)
        return found

    def _placing(self, entries: Mapping[str, Any]) -> Callable[[Any, str], Any]:
        def turned(column: Any, axes: str) -> Any:
            if axes == "cells":
                return column.T
            return column[:, None] if axes == "periods" or self.kind == "series" else column[None]

        if self.keys is None:
            return turned
        units, time = (entries[key] for key in self.keys)
        if time.dtype.kind in "OU" and isinstance(time[0], str):  # whose alphabet is not its order
            time = in_time(tuple(pd.unique(time)), self.keys[1])[pd.factorize(time)[0]]
        unit, period = (pd.factorize(one, sort=True)[0] for one in (units, time))
        if pd.MultiIndex.from_arrays([unit, period]).has_duplicates or min(*unit, *period) < 0:
            raise ModelError(f"Each row of the panel needs its own pair of {quoted(self.keys)}.")

        def spread(column: np.ndarray, _: str) -> np.ndarray:
            table = np.full((period.max() + 1, unit.max() + 1), np.nan)
            table[period, unit] = column
            return table

        return spread

    def in_logs(self, x: Numbers) -> Numbers:
        """The skewed positive columns in logs, which are continued through zero."""
        xp, width = x.__array_namespace__(), self.log_from[:, None, None]
        return xp.where(width > 0, xp.asinh(x / np.where(width > 0, width, 1)), x)


class Pilot(NamedTuple):
    reading: Reading
    shape: tuple[int, int]  # the most periods and units of any dataset


def piloted(
    datasets: Callable[[], Iterable[object]],
    kind: str,
    columns: Sequence[str] | None,
    keys: tuple[str, str] | None,
) -> Pilot:
    """How to read a model's data, from some of its `datasets`, which are seen one at a time."""
    first = entries_of(next(iter(datasets())))
    if lacking := missing_names([*(columns or ()), *(keys or ())], first):
        raise ModelError(f"The model simulates no column {lacking}. It has {quoted(first)}.")
    chosen = columns or [k for k, v in first.items() if v.dtype.kind not in "mM"]
    entries = _axes_of({k: first[k] for k in chosen if k not in (keys or ())}, kind, bool(keys))
    text = [name for name in entries if first[name].dtype.kind not in "biuf"]
    reading = Reading(kind, entries, _labels_of(datasets(), text) if text else {}, keys)
    names = list(reading.columns(first))
    if not 0 < len(names) <= _MOST_COLUMNS:
        raise ModelError(
            f"Statistics can be learned from 1 to {_MOST_COLUMNS} columns, and as a {kind} this "
            f"data has {len(names):,}. Check kind, and that each array has {_FORMS[kind]}. "
            + _CHOOSE
        )

    seen = [(x.shape[1:], [*map(_traits, x)]) for x in map(reading.__call__, datasets())]
    shapes, traits = (np.array(part) for part in zip(*seen, strict=True))
    periods, units = map(int, shapes.max(0))
    if (periods if kind == "series" else units) < _LEAST_ROWS or (kind == "panel" and periods < 2):
        raise ModelError(
            f"As a {kind}, this data has {periods} period(s) and {units} unit(s), too few to learn "
            "from. Check kind, or use the data itself as the statistics."
        )
    gaps, least, spread, skew, log_skew = np.moveaxis(traits, 2, 0)
    typical = [np.median(one[one > 0]) if (one > 0).any() else 1.0 for one in spread.T]
    positive = ~(least <= 0).any(0) & np.isfinite(least).any(0)
    logged = positive & (np.median(skew, axis=0) > np.maximum(_SKEWED, np.median(log_skew, axis=0)))
    log_from = np.where(logged, least.min(0) / 100, 0)
    floor = 1e-9 * np.array(typical)
    return Pilot(
        Reading(kind, entries, reading.labels, keys, names, gaps.any(0), floor, log_from),
        (periods, units),
    )


def _axes_of(entries: Mapping[str, Any], kind: str, long: bool) -> dict[str, str]:
    """What each entry's first axes count. The shape that most entries share is the dataset's."""
    wide = kind == "panel" and not long
    shapes = Counter(one.shape[: 1 + wide] for one in entries.values() if one.ndim > wide)
    if wide and not shapes:
        raise ModelError(
            "A panel's arrays need the shape (units, periods). For a black box that gives a row "
            "for each unit and period, name those columns, as in unit='firm', time='year'."
        )
    shape, found = max(shapes, key=lambda one: (shapes[one], one), default=(-1,)), {}
    for name, array in entries.items():
        if array.shape[: len(shape)] == shape:
            found[name] = "cells" if wide else "rows"
        elif wide and array.shape[:1] in (shape[:1], shape[1:]):
            found[name] = "units" if len(array) == shape[0] else "periods"
        else:
            raise ModelError(
                f"'{name}' has shape {array.shape}, and each array of a {kind} needs "
                f"{_FORMS['sample' if long else kind]}. {_CHOOSE}"
            )
    return found


def _labels_of(datasets: Iterable[object], names: list[str]) -> dict[str, list[str]]:
    found: dict[str, set[str]] = {name: set() for name in names}
    for entries in map(entries_of, datasets):
        for name, labels in found.items():
            labels |= set(entries[name][~pd.isna(entries[name])].astype(str).tolist())
            if len(labels) > _MOST_LABELS:
                raise ModelError(
                    f"'{name}' has more than {_MOST_LABELS} labels, as identifiers do. {_CHOOSE}"
                )
    return {name: sorted(labels) for name, labels in found.items()}


@np.errstate(all="ignore")
def _traits(column: np.ndarray) -> list[float]:
    """Whether it has gaps, its least value, its spread, and its skewness as it is and in logs."""
    values = column[np.isfinite(column)]
    gaps = np.isnan(column).any() and not np.isinf(column).any()  # and not from an overflow
    if not len(values):
        return [False, np.inf, 0, 0, 0]

    def skewness(x: np.ndarray) -> float:
        return np.nan_to_num(np.mean(((x - x.mean()) / x.std()) ** 3))

    spread = np.abs(values - np.median(values)).mean()
    return [gaps, values.min(), spread, skewness(values), abs(skewness(np.log(values)))]
