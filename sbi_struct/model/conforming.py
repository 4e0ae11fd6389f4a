"""Observed data, checked against what the model can simulate and put in the same form."""

import copy
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.types import Labelled
from sbi_struct.model.base import BaseModel
from sbi_struct.model.dates import timestamps, without_dates
from sbi_struct.model.forms import MOST_LABELS, NOT_FINITE, Name
from sbi_struct.model.frames import (
    aligned,
    empty_at_end,
    first_of,
    foreign,
    in_pandas,
    numbers,
    require_names,
    require_separated,
    respelled,
    spellings,
)
from sbi_struct.model.naming import by_label, is_count, squeezed

_MARGIN = 0.3  # of the range of a count in the simulations, by which the data's may lie beyond
_BYPASS = "If the model can give this, if rarely, pass the data's statistics as statistics=."


def prepared(model: BaseModel, data: object) -> Any:
    """The data after any `prepare`: in pandas, with the model's names, and no spare last rows."""
    if model.prepare is not None:
        try:
            data = model.prepare(data if foreign(data) is not None else copy.deepcopy(data))
        except (KeyError, AttributeError, TypeError) as error:
            require_separated(data.columns if isinstance(data, pd.DataFrame) else ())
            raise DataError(
                f"The model's prepare failed on this {type(data).__module__.partition('.')[0]} "
                f"{type(data).__name__} ({error!r}). It gets the data as you give it. To take any "
                "library's table and any spelling, begin it with ss.as_frame(data, columns)."
            ) from error
    table, model = in_pandas(data), model.largest
    names = list(model.signature.columns)
    if isinstance(simulated := model.signature.data, dict):
        if isinstance(table, np.ndarray) and table.dtype.names:
            table = {name: table[name] for name in table.dtype.names}
        elif isinstance(table, pd.Series) and len(names) == 1 and table.name is not None:
            table = table.to_frame()
        if isinstance(table, Mapping | pd.DataFrame):
            table = respelled(table, simulated)
    if not isinstance(table, Mapping):
        return _trimmed(table, model, names)
    table = {k: _trimmed(one, model, [k] if k in names else names) for k, one in table.items()}
    return table | aligned({k: one for k, one in table.items() if k in names})


def _trimmed(table: object, model: BaseModel, names: list[Name]) -> object:
    """Without empty rows at its end, unless the model's size or its own gaps account for them."""
    if not isinstance(table, Labelled) or not (empty := empty_at_end(table)):
        return table
    rows = max(model.signature.columns[names[0]].shape[:1], default=0)
    if len(table) - empty <= rows <= len(table):
        return table.iloc[:rows]
    by_design = all(any(form.gaps["NaN"] for form in model.forms(name)) for name in names)
    return table if by_design else table.iloc[:-empty]


def given_columns(table: Any, model: BaseModel) -> dict[Name, Any]:
    """`prepared` data by the names of the model's columns."""
    if not isinstance(simulated := model.signature.data, dict):
        return {None: _single_array(table, model.signature.columns[None].shape)}
    if not isinstance(table, Mapping | pd.DataFrame):
        raise DataError(
            f"The model simulates the named columns {quoted(simulated)}, but the data is a "
            f"{type(table).__name__}. Pass a DataFrame or a dict with those names."
        )
    require_names(simulated, list(table), "The data has no column")
    return {name: table[name] for name in simulated}


def _single_array(data: object, shape: tuple[int, ...]) -> object:
    """Unwrap the columns of a table that stands for one unnamed array of about this shape."""
    if isinstance(data, Mapping):
        if len(data) != 1:
            raise DataError(
                f"The model simulates one array, but the data has the entries {quoted(data)}. "
                "Pass the one to use; moments go in infer(statistics=...)."
            )
        return next(iter(data.values()))
    if not isinstance(data, pd.DataFrame):
        return data
    if data.shape[1] == 1 and "O" in (data.index.dtype.kind, data.dtypes.iloc[0].kind):
        require_separated(data.columns)
    frame, width = without_dates(data), shape[1] if len(shape) > 1 else 1
    if frame.iloc[:, width:].isna().all(axis=None):
        frame = frame.iloc[:, :width]  # as a separator at the end of each line leaves it
    if len(shape) == 1 and frame.shape[1] > 1:
        raise DataError(
            f"The model simulates one series, but the data has the columns "
            f"{quoted(frame.columns)}. Pass the one to use, as in data[name]."
        )
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame


def conform(table: object, model: BaseModel) -> Any:
    """`prepared` data with the names, shapes, types and library of a simulated dataset."""
    given = given_columns(table, model)
    found = {name: _Conformer(model, name, one).array() for name, one in given.items()}
    return model.signature.template.filled(found.get(None, found), table)


def simulated_shapes(model: BaseModel, name: Name, shape: tuple[int, ...]) -> list[np.ndarray]:
    """The least and the most along each axis of a column, simulating until they hold `shape`."""
    low = high = np.array(model.signature.columns[name].shape)
    for form in () if model.traced or len(shape) != len(low) else model.forms(name):
        low, high = np.minimum(low, form.shape), np.maximum(high, form.shape)
        if np.all((low <= shape) & (shape <= high)):
            break
    return [low, high]


def could_simulate(model: BaseModel, name: Name, shape: tuple[int, ...]) -> bool:
    """Whether a column, whose size in a black box may be random, has this shape or one near it."""
    low, high = (end + 1 for end in simulated_shapes(model, name, shape))
    margin, size = (high / low) ** _MARGIN, np.add(shape, 1)
    return len(shape) == len(low) and bool(np.all((low / margin <= size) & (size <= high * margin)))


class _Conformer:
    """One column of the data, beside the model's column of that name."""

    def __init__(self, model: BaseModel, name: Name, given: Any) -> None:
        self._model, self._name, self._given = model, name, given
        self._shape, self._dtype = model.signature.columns[name]
        name = getattr(given, "name", None) if name is None else name
        self._what = "The data" if name is None else f"Column '{name}'"

    def array(self) -> np.ndarray:
        if self._dtype.kind in "biuf":
            array = numbers(self._in_order(), self._what, finite=False)
            shape, read = self._checked_shape(array.shape), self._numbers
        else:
            array = np.array(self._given, object)
            shape, read = self._checked_shape(array.shape), self._labels
        return read(array).reshape(shape)

    def _in_order(self) -> object:
        """Counts by their categories. Any other index counts only if it shows decimal commas."""
        column = self._given
        if is_count(column) and self._model.signature.template.plain:
            return by_label(column, "", column.shape, self._what)
        if isinstance(column, pd.Series) and self._dtype.kind == "f" and _is_split(column):
            raise DataError(
                f"{self._what} holds only whole numbers, under an index that repeats, as a file "
                "with decimal commas gives. Read it with sep=';' and decimal=','. If the numbers "
                "are right, call reset_index(drop=True)."
            )
        return column

    def _checked_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape to give the data: the model's, or if that is random the data's own."""
        if squeezed(shape) == squeezed(self._shape):
            return self._shape
        if could_simulate(self._model, self._name, shape):
            return shape
        low, high = (
            tuple(end.tolist()) for end in simulated_shapes(self._model, self._name, shape)
        )
        if 0 in shape:
            remedy = "It is empty; check how it was read or selected."
        elif len(shape) == 2 and shape[::-1] == self._shape:
            remedy = "Transpose it."
        else:
            remedy = (
                "The spread of the statistics depends on the sample size, so rebuild the model to "
                f"simulate this shape (n={(*shape, 1)[0]} in a built-in model) and fit again."
            )
        if isinstance(self._given, pd.Series) and (shape[0] - 1,) == self._shape:
            remedy += " It has one row more than the model. If that holds totals or units, drop it."
        simulated = low if low == high else f"from {low} to {high}"
        raise DataError(
            f"{self._what} has shape {shape}, but the model simulates {simulated}. {remedy}"
        )

    def _require_simulated(self, kind: str, found: np.ndarray) -> None:
        """Refuse NaN or infinite entries, unless the model gives about as many by design."""
        if not (count := int(found.sum())):
            return
        counts = []
        for form in self._model.forms(self._name):
            if form.gaps[kind] >= count:
                return
            counts.append(form.gaps[kind])
        low, high, seen = (
            min(counts, default=0),
            max(counts, default=0),
            f"{len(counts):,} simulations",
        )
        if count <= high + _MARGIN * (high - low):
            return
        what, column = self._what, self._given
        if low < high:
            raise DataError(
                f"{what} has {count:,} entries that are {kind}, and {seen} have at most {high:,}. "
                "The model misses why they are so, and its intervals would be too narrow. Let "
                "simulate make those gaps, or pass statistics= with a covariance that is measured "
                "in the data."
            )
        if isinstance(column, pd.DataFrame):  # name the column
            j = found.any(0).argmax()
            what, column, found = f"Column '{column.columns[j]}'", column.iloc[:, j], found[:, j]
        model = f"which has {high:,} in each of {seen}" if high else f"which gave none in {seen}"
        raise DataError(
            f"{what} is {kind}{first_of(found, column)}, unlike the model, {model}. Remove or fill "
            f"in missing and infinite values. {_BYPASS}"
        )

    def _numbers(self, array: np.ndarray) -> np.ndarray:
        for kind, test in NOT_FINITE.items():
            self._require_simulated(kind, test(array))
        with np.errstate(all="ignore"):
            cast = array.astype(self._dtype)
        finite, floats = np.isfinite(array), self._dtype.kind == "f"
        if (lost := finite & (~np.isfinite(cast) if floats else cast != array)).any():
            raise DataError(
                f"{self._what} holds {array[lost][0]:g}, but the model simulates {self._dtype} "
                "values. Check the column and its units."
            )
        return cast if floats or finite.all() else array

    def _labels(self, array: np.ndarray) -> np.ndarray:
        """Text, categories, dates or durations, in the model's own spelling."""
        self._require_simulated("NaN", missing := pd.isna(array))
        column, kind = pd.Series(array.ravel(), dtype=object), self._dtype.kind
        if kind == "m":
            try:
                return column.astype(self._dtype).to_numpy()
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"{self._what} must hold durations, as the model's does ({error})."
                ) from error
        labels = (label for form in self._model.forms(self._name) for label in form.labels.values())
        example = None if kind == "M" else next(labels, None)
        if kind == "M" or isinstance(example, datetime.date | pd.Period):
            return _dates_like(timestamps(column, self._what), self._dtype, example)

        given, known = set(map(str, array[~missing])), dict[str, object]()
        for form in self._model.forms(self._name):
            if len(known := known | form.labels) > MOST_LABELS:  # identifiers, which may be any
                return array
            if given <= set(known):
                break
        renamed = {text: spellings([text], known).get(text, text) for text in given}
        if unknown := sorted(text for text in given if renamed[text] not in known):
            where = first_of(array.astype(str) == unknown[0], self._given)
            raise DataError(
                f"{self._what} holds '{unknown[0]}'{where}, and the model simulates only "
                f"{quoted(sorted(known))}. Use the model's labels. {_BYPASS}"
            )
        array[~missing] = np.fromiter((known[renamed[str(x)]] for x in array[~missing]), object)
        return array.astype(kind)


def _is_split(column: pd.Series) -> bool:
    """Whether pandas took the whole parts of numbers with decimal commas for the index."""
    index = column.index
    if column.dtype.kind != "i" or index.dtype.kind != "i" or index.name is not None:
        return False
    return not index.is_unique and np.mean(np.diff(index) == 1) < 0.5  # unlike joined tables


def _dates_like(dates: pd.Series, dtype: np.dtype, example: object) -> np.ndarray:
    if zone := getattr(example, "tzinfo", None):
        return (dates.dt.tz_convert(zone) if dates.dt.tz else dates.dt.tz_localize(zone)).to_numpy()
    dates = dates.dt.tz_localize(None)
    if isinstance(example, pd.Period):
        return dates.dt.to_period(example.freq).to_numpy()
    return (dates.dt.date if type(example) is datetime.date else dates).to_numpy(dtype)
