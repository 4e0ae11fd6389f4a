"""Reading the columns of a user's DataFrame."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

import sbi_struct as ss


def read_frame(table: object, columns: Iterable[str], what: str, row: str) -> pd.DataFrame:
    """The table in pandas, with these columns spelled so."""
    try:
        empty = ss.as_frame(table).empty
    except ss.DataError:
        empty = None
    if empty is not False:
        raise ss.DataError(
            f"{what} must be a DataFrame with a row for {row}; got "
            f"{'an empty one' if empty else type(table).__name__}."
        )
    return ss.as_frame(table, columns)


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if (count := list(frame).count(name)) != 1:
            raise ss.DataError(
                f"The data needs one column '{name}', and has {count}. Its columns are "
                f"{list(frame)}. Rename them, or check the separator and header that the file was "
                "read with."
            )


def present(column: pd.Series, remedy: str) -> pd.Series:
    if (missing := column.isna() | column.isin([np.inf, -np.inf])).any():
        raise ss.DataError(
            f"Column '{column.name}' is missing or infinite in row {column.index[missing.argmax()]}"
            f". Fill it in{remedy}."
        )
    return column


def numbers(column: pd.Series, if_missing: str = "", if_text: str = "") -> np.ndarray:
    """The column as floats. The other arguments end the advice in each error."""
    values = present(column, if_missing).astype(object).infer_objects()
    if not pd.api.types.is_numeric_dtype(values):
        row = pd.to_numeric(values.astype(str), errors="coerce").isna().argmax()
        raise ss.DataError(
            f"Column '{column.name}' is not numeric: it holds '{values.iloc[row]}' in row "
            f"{column.index[row]}. Pass numbers{if_text}."
        )
    return values.to_numpy(float)
