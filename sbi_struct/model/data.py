"""Checks on the numbers and names in what users pass in."""

from collections.abc import Collection, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, missing_names, quoted
from sbi_struct.model.frames import in_pandas, require_separated


def require_names(wanted: Collection[str], given: Sequence[object], lacks: str) -> None:
    """Require each wanted name exactly once. `lacks` starts the message for a missing one."""
    if missing := missing_names(wanted, given):
        require_separated(given)
        title = any(str(name).startswith("Unnamed: ") for name in given[1:])
        hint = " If the file has a title above its header, skip that with read_csv's skiprows."
        raise DataError(
            f"{lacks} {missing}. It has {quoted(given)}; rename or add the rest.{hint * title}"
        )
    if twice := [name for name in wanted if given.count(name) > 1]:
        raise DataError(f"{quoted(twice)} appears more than once. Keep one of each.")


def first_of(found: np.ndarray, data: Any) -> str:
    """Where the first marked entry of the data stands, and how many there are, as a phrase."""
    if found.ndim == 0:
        return ""
    row, count = int(np.argwhere(found)[0, 0]), int(found.sum())
    label = data.index[row] if isinstance(data, pd.Series) else row
    place = f" in row {row}" + ("" if isinstance(label, Real) and label == row else f" ({label})")
    return place + f" ({count:,} such values in all)" * (count > 1)


def numbers(data: Any, what: str, finite: bool = True) -> np.ndarray:
    """`data` as floats, or an error that points at the first entry that is not a `finite` one."""
    given = data = in_pandas(data)
    if isinstance(data, pd.DataFrame) and data.shape[1]:
        columns = [numbers(column, f"Column '{name}'", finite) for name, column in data.items()]
        return np.stack(columns, axis=1)
    if isinstance(data, pd.Series):
        what = f"Column '{data.name}'" if what == "The data" and data.name is not None else what
        data = data.to_numpy(None if data.dtype in (float, int) else object)
    elif np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(object), np.nan)
    array = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)

    if array.dtype.kind not in "biuf":
        entries = list(array.ravel())
        entries = [np.nan if entry is None or entry is pd.NA else entry for entry in entries]
        if wrong := [i for i, entry in enumerate(entries) if not _is_number(entry)]:
            first = next((i for i in wrong if not _reads_as_number(entries[i])), wrong[0])
            place = first_of(np.arange(array.size).reshape(array.shape) == first, given)
            spaces = ", and skipinitialspace=True" * str(entries[first]).startswith(" ")
            raise DataError(
                f"{what} is not numeric: it holds '{entries[first]}'{place}. Pass numbers; when "
                f"reading a file, set the decimal and thousands marks and the text for missing "
                f"values{spaces}."
            )
        array = np.array(entries, float).reshape(array.shape)
    if finite and (bad := ~np.isfinite(array)).any():
        value = "NaN" if np.isnan(array[bad][0]) else array[bad][0]
        raise DataError(
            f"{what} is {value}{first_of(bad, given)}. Remove or fill in missing and infinite "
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
