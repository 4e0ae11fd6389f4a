"""Observed data, checked and put in the form that the model simulates."""

from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jax import ShapeDtypeStruct

from sbi_struct.core.errors import DataError, missing_names, quoted
from sbi_struct.core.types import Dataset
from sbi_struct.model.labels import counts_by_label


def conform(data: Any, simulated: ShapeDtypeStruct | dict[str, ShapeDtypeStruct]) -> Dataset:
    """`data` with the names, shapes and dtypes of a simulated dataset."""
    if not isinstance(simulated, dict):
        return _conform_array(_single_array(data, simulated.shape), simulated, "The data")
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, pd.Series) and len(simulated) == 1 and data.name in simulated:
        data = data.to_frame()
    if not isinstance(data, Mapping | pd.DataFrame):
        raise DataError(
            f"The model simulates the named columns {quoted(simulated)}, but the data is a "
            f"{type(data).__name__}. Pass a DataFrame or a dict with those names."
        )
    require_names(simulated, list(data), "The data has no column")
    return {
        name: _conform_array(data[name], spec, f"Column '{name}'")
        for name, spec in simulated.items()
    }


def require_names(wanted: Collection[str], given: Sequence[object], lacks: str) -> None:
    """Require each wanted name exactly once. `lacks` starts the message for a missing one."""
    if missing := missing_names(wanted, given):
        raise DataError(f"{lacks} {missing}. It has {quoted(given)}; rename or add the rest.")
    if twice := [name for name in wanted if given.count(name) > 1]:
        raise DataError(f"{quoted(twice)} appears more than once. Keep one of each.")


def _single_array(data: Any, shape: tuple[int, ...]) -> Any:
    """Unwrap the columns of a table that stands for one unnamed array."""
    if isinstance(data, Mapping):
        if len(data) > 1 or not data:
            raise DataError(
                f"The model simulates one array, but the data has the entries {quoted(data)}. "
                "Pass the one to use; moments go in infer(statistics=...)."
            )
        return next(iter(data.values()))
    if isinstance(data, pd.DataFrame):
        data = without_dates(data)
        if len(shape) == 1 and data.shape[1] > 1:
            raise DataError(
                f"The model simulates one series, but the data has the columns "
                f"{quoted(data.columns)}. Pass the one to use, as in data[name]."
            )
    return data


def without_dates(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, [not _holds_dates(column) for _, column in frame.items()]]


def _holds_dates(column: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        return bool(column.str.fullmatch(r"\d{4}-\d\d-\d\d([ T].*)?").all())
    return kind in ("datetime64", "datetime", "date", "period")


def _conform_array(data: object, simulated: ShapeDtypeStruct, what: str) -> np.ndarray:
    array = numbers(counts_by_label(data, what), what)
    if np.squeeze(array).shape != tuple(size for size in simulated.shape if size != 1):
        remedy = (
            "Transpose it."
            if array.ndim == 2 and array.shape[::-1] == simulated.shape
            else "The spread of the statistics depends on the sample size, so rebuild the model "
            f"to simulate this shape (n={len(np.atleast_1d(array))} in a built-in model) and fit "
            "again."
        )
        raise DataError(
            f"{what} has shape {array.shape}, but the model simulates {simulated.shape}. {remedy}"
        )
    array = array.reshape(simulated.shape)
    with np.errstate(all="ignore"):
        cast = array.astype(simulated.dtype)
    lost = cast != array if cast.dtype.kind in "biu" else ~np.isfinite(cast)
    if lost.any():
        raise DataError(
            f"{what} holds {array[lost][0]:g}, but the model simulates {simulated.dtype} values. "
            "Check the column and its units."
        )
    return cast


def numbers(data: Any, what: str) -> np.ndarray:
    """`data` as finite floats, or an error that points at the first entry that is not."""
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        columns = [numbers(column, f"Column '{name}'") for name, column in data.items()]
        return np.stack(columns, axis=1)
    index = None
    if isinstance(data, pd.Series):
        what = f"Column '{data.name}'" if what == "The data" and data.name is not None else what
        index, data = data.index, data.to_numpy(dtype=object)
    elif np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(object), np.nan)
    array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)

    def place(position: int) -> str:
        if array.ndim == 0:
            return ""
        row = int(np.unravel_index(position, array.shape)[0])
        return f" in row {row}" + ("" if index is None or index[row] == row else f" ({index[row]})")

    if array.dtype.kind not in "biuf":
        entries = list(array.ravel())
        entries = [np.nan if entry is None or entry is pd.NA else entry for entry in entries]
        if wrong := [i for i, entry in enumerate(entries) if not _is_number(entry)]:
            first = next((i for i in wrong if not _reads_as_number(entries[i])), wrong[0])
            raise DataError(
                f"{what} is not numeric: it holds '{entries[first]}'{place(first)}. Pass numbers; "
                "when reading a file, set the decimal mark and the text for missing values."
            )
        array = np.array(entries, float).reshape(array.shape)
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        count = f" ({bad.size:,} such values in all)" if bad.size > 1 else ""
        value = "NaN" if np.isnan(array.flat[bad[0]]) else array.flat[bad[0]]
        raise DataError(
            f"{what} is {value}{place(bad[0])}{count}. Remove or fill in missing and infinite "
            "values."
        )
    return array.astype(float)


def _is_number(entry: Any) -> bool:
    if hasattr(entry, "dtype"):
        return entry.ndim == 0 and entry.dtype.kind in "biuf"
    return isinstance(entry, Real | Decimal)


def _reads_as_number(entry: object) -> bool:
    try:
        float(str(entry))
    except ValueError:
        return False
    return True
