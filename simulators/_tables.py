"""Reading the columns of a user's DataFrame."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

import sbi_struct as ss


def require_frame(frame: object, what: str, row: str) -> None:
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise ss.DataError(
            f"{what} must be a DataFrame with a row for {row}; got "
            f"{'an empty one' if isinstance(frame, pd.DataFrame) else type(frame).__name__}."
        )


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if (count := list(frame).count(name)) != 1:
            raise ss.DataError(
                f"The data needs one column '{name}', and has {count}. Its columns are "
                f"{list(frame)}; rename them."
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
