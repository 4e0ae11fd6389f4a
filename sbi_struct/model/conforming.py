"""Observed data, checked against what the model can simulate and put in the same form."""

import copy
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.model.base import BaseModel
from sbi_struct.model.dates import timestamps, without_dates
from sbi_struct.model.frames import (
    aligned,
    empty_at_end,
    filled,
    first_of,
    foreign,
    in_pandas,
    numbers,
    require_names,
    require_separated,
    respelled,
    spellings,
)
from sbi_struct.model.naming import by_label, is_count
from sbi_struct.model.variety import SPECIAL, Variety

_BYPASS = "If the model can give this, if rarely, pass the data's statistics as statistics=."
_ONE_MORE = "The table has one row more than the model. If that holds totals or units, drop it."


def prepared(model: BaseModel, data: Any) -> Any:
    """The data after any `prepare`: in pandas, with the model's names, and no empty last rows."""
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
    data, simulated = in_pandas(data), model.signature.data
    if isinstance(simulated, dict) and isinstance(data, Mapping | pd.DataFrame):
        data = respelled(data, simulated)
    return data if model.grid else tidied(data, model)


def tidied(data: Any, model: BaseModel) -> Any:
    """Without spare empty rows at its end, which depends on the model's sample size."""
    simulated = model.signature.data
    columns: Any = simulated if isinstance(simulated, dict) else {None: simulated}

    def trimmed(table: Any, names: list[Any]) -> Any:
        if not isinstance(table, pd.DataFrame | pd.Series) or not (empty := empty_at_end(table)):
            return table
        rows = max(columns[names[0]].shape[:1], default=0)
        if len(table) - empty <= rows <= len(table):
            return table.iloc[:rows]
        by_design = all(model.variety(name).special("NaN", 1)[0] for name in names)
        return table if by_design else table.iloc[:-empty]

    if isinstance(data, Mapping):
        data = {k: trimmed(v, [k] if k in columns else list(columns)) for k, v in data.items()}
        return data | aligned({name: data[name] for name in columns if name in data})
    return trimmed(data, list(columns))


def conform(table: Any, model: BaseModel) -> Any:
    """`prepared` data with the names, shapes and types of a simulated dataset."""
    table, simulated, found = tidied(table, model), model.signature.data, dict[Any, np.ndarray]()
    given, blank = given_columns(table, model), model.signature.frame
    columns = simulated if isinstance(simulated, dict) else {None: simulated}
    for name, own in columns.items():
        variety, column = model.variety(name), given[name]
        own_name = name if name is not None else getattr(column, "name", None)
        what = "The data" if own_name is None else f"Column '{own_name}'"
        if is_count(column) and blank is None:
            column = by_label(column, "", column.shape, what)
        elif isinstance(column, pd.Series) and own.dtype.kind == "f":
            _require_decimals(column, what)
        read = _numbers if own.dtype.kind in "biuf" else _labels
        try:
            array = read(column, own.dtype, variety, what)
            found[name] = _shaped(array, own.shape, None if model.traced else variety, what)
        except DataError as error:
            if isinstance(column, pd.Series) and (len(column) - 1,) == own.shape:
                raise DataError(f"{error} {_ONE_MORE}") from None
            raise
    return filled(blank, found.get(None, found), table, model.findings.survey.nulls)


def given_columns(data: Any, model: BaseModel) -> Any:
    """Tidy data by the names of the model's columns. One unnamed array has the name None."""
    if isinstance(simulated := model.signature.data, dict):
        return _named_columns(data, list(simulated))
    return {None: _single_array(data, simulated)}


def _named_columns(data: Any, names: list[str]) -> Any:
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = respelled({name: data[name] for name in data.dtype.names}, names)
    elif isinstance(data, pd.Series) and len(names) == 1 and data.name is not None:
        data = respelled(data.to_frame(), names)
    if not isinstance(data, Mapping | pd.DataFrame):
        raise DataError(
            f"The model simulates the named columns {quoted(names)}, but the data is a "
            f"{type(data).__name__}. Pass a DataFrame or a dict with those names."
        )
    require_names(names, list(data), "The data has no column")
    return data


def _single_array(data: Any, simulated: Any) -> Any:
    """Unwrap the columns of a table that stands for one unnamed array."""
    if isinstance(data, Mapping):
        if len(data) > 1 or not data:
            raise DataError(
                f"The model simulates one array, but the data has the entries {quoted(data)}. "
                "Pass the one to use; moments go in infer(statistics=...)."
            )
        return next(iter(data.values()))
    if not isinstance(data, pd.DataFrame):
        return data
    if data.shape[1] == 1 and "O" in (data.index.dtype.kind, data.dtypes.iloc[0].kind):
        require_separated(data.columns)
    data, width = without_dates(data), (*simulated.shape, 1, 1)[1]
    if data.shape[1] > width and data.iloc[:, width:].isna().all(axis=None):
        data = data.iloc[:, :width]  # as a separator at the end of each line leaves it
    if len(simulated.shape) == 1 and data.shape[1] > 1:
        raise DataError(
            f"The model simulates one series, but the data has the columns "
            f"{quoted(data.columns)}. Pass the one to use, as in data[name]."
        )
    return data.iloc[:, 0] if data.shape[1] == 1 else data


def _require_decimals(column: pd.Series, what: str) -> None:
    """Catch a file with decimal commas, of which pandas takes the whole parts for the index."""
    index = column.index
    if column.dtype.kind != "i" or index.dtype.kind != "i" or index.name is not None:
        return
    if not index.is_unique and np.mean(np.diff(index) == 1) < 0.5:  # unlike tables that were joined
        raise DataError(
            f"{what} holds only whole numbers, under an index that repeats, as a file with decimal "
            "commas gives. Read it with sep=';' and decimal=','. If the numbers are right, call "
            "reset_index(drop=True)."
        )


def _numbers(column: Any, dtype: np.dtype, variety: Variety, what: str) -> np.ndarray:
    array = numbers(column, what, finite=False)
    finite = np.isfinite(array)
    for kind, test in SPECIAL.items():
        _require_simulated(kind, test(array), column, variety, what)
    with np.errstate(all="ignore"):
        cast = array.astype(dtype)
    lost = finite & (cast != array if cast.dtype.kind in "biu" else ~np.isfinite(cast))
    if lost.any():
        raise DataError(
            f"{what} holds {array[lost][0]:g}, but the model simulates {dtype} values. Check the "
            "column and its units."
        )
    return cast if finite.all() or dtype.kind == "f" else array


def _require_simulated(
    kind: str, found: np.ndarray, column: Any, variety: Variety, what: str
) -> None:
    """Refuse NaN or infinite entries, unless the model gives them by design."""
    if not (count := int(found.sum())):
        return
    plausible, low, high = variety.special(kind, count)
    if plausible:
        return
    seen = f"{len(variety.survey.forms):,} simulations"
    if low < high:
        raise DataError(
            f"{what} has {count:,} entries that are {kind}, and {seen} have at most {high:,}. The "
            "model misses why they are so, and its intervals would be too narrow. Let simulate "
            "make those gaps, or pass statistics= with a covariance that is measured in the data."
        )
    if isinstance(column, pd.DataFrame):  # name the column
        j = found.any(0).argmax()
        what, column, found = f"Column '{column.columns[j]}'", column.iloc[:, j], found[:, j]
    model = f"which has {high:,} in each of {seen}" if high else f"which gave none in {seen}"
    raise DataError(
        f"{what} is {kind}{first_of(found, column)}, unlike the model, {model}. Remove or fill in "
        f"missing and infinite values. {_BYPASS}"
    )


def _labels(column: Any, dtype: np.dtype, variety: Variety, what: str) -> np.ndarray:
    """A column of text, categories or dates, in the model's own spelling."""
    array = np.array(column, object)
    missing = pd.isna(array)
    _require_simulated("NaN", missing, column, variety, what)
    example = None if dtype.kind in "mM" else variety.example()
    if dtype.kind == "M" or isinstance(example, datetime.date | pd.Period):
        dates = timestamps(pd.Series(array.ravel()), what)
        return _dates_like(dates, dtype, example).reshape(array.shape)
    if dtype.kind == "m":
        try:
            return pd.Series(array.ravel()).astype(dtype).to_numpy().reshape(array.shape)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"{what} must hold durations, as the model's does ({error})."
            ) from error
    given = {str(x) for x in array[~missing]}
    if (known := variety.labels(given)) is None:
        return array
    renamed = {text: spellings([text], known).get(text, text) for text in given}
    if unknown := sorted(text for text in given if renamed[text] not in known):
        where = first_of(array.astype(str) == unknown[0], column)
        raise DataError(
            f"{what} holds '{unknown[0]}'{where}, and the model simulates only "
            f"{quoted(sorted(known))}. Use the model's labels. {_BYPASS}"
        )
    own = np.empty(np.sum(~missing), object)
    own[:] = [known[renamed[str(x)]] for x in array[~missing]]
    array[~missing] = own
    return array if dtype.kind == "O" else array.astype(dtype.kind)


def _dates_like(dates: pd.Series, dtype: np.dtype, example: Any) -> np.ndarray:
    if zone := getattr(example, "tzinfo", None):
        return (dates.dt.tz_convert(zone) if dates.dt.tz else dates.dt.tz_localize(zone)).to_numpy()
    dates = dates.dt.tz_localize(None)
    if isinstance(example, pd.Period):
        return dates.dt.to_period(example.freq).to_numpy()
    return (dates.dt.date if type(example) is datetime.date else dates).to_numpy(dtype)


def _shaped(
    array: np.ndarray, shape: tuple[int, ...], variety: Variety | None, what: str
) -> np.ndarray:
    """The array in the simulated shape. With a `variety`, that may differ between datasets."""
    if np.squeeze(array).shape == tuple(size for size in shape if size != 1):
        return array.reshape(shape)
    simulated = str(shape)
    if variety is not None and array.ndim == len(shape):
        plausible, low, high = variety.shapes(array.shape)
        if plausible:
            return array
        if np.any(low < high):
            simulated = "from {} to {}".format(*(tuple(map(int, end)) for end in (low, high)))
    remedy = (
        "It is empty; check how it was read or selected."
        if not array.size
        else "Transpose it."
        if array.ndim == 2 and array.shape[::-1] == shape
        else "The spread of the statistics depends on the sample size, so rebuild the model to "
        f"simulate this shape (n={len(np.atleast_1d(array))} in a built-in model) and fit again."
    )
    raise DataError(
        f"{what} has shape {array.shape}, but the model simulates {simulated}. {remedy}"
    )
