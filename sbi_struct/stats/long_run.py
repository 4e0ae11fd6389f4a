"""The covariance of means of a time series."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.model.dates import calendar_of, without_dates
from sbi_struct.model.frames import as_frame, in_pandas, numbers, require_no_totals
from sbi_struct.stats.clusters import counted


def newey_west(
    contributions: ArrayLike | Mapping[str, ArrayLike], lags: int | None = None
) -> pd.DataFrame:
    """The covariance of the columns' means, allowing for serial correlation.

    It is (Γ₀ + Σ (1 - j / (lags + 1)) (Γⱼ + Γⱼ')) / n, where Γⱼ is the autocovariance at lag j.

    Args:
        contributions: A DataFrame, dict or array with a row for each period, dated or in order,
            and a column for each statistic that is a mean, such as `{"mean": y, "square": y**2}`.
        lags: Of the Bartlett kernel; by default from Andrews's (1991) rule.

    Example:
        covariance = ss.stats.newey_west({"mean": y, "square": y**2})
    """
    frame = _frame(contributions)
    x = numbers(frame, "contributions")
    x, n = x - x.mean(0), len(x)
    if lags is None:
        lags = min(bandwidth(x), n - 1)
    check_count("lags", lags, least=0)
    if n < max(lags + 1, 2):
        raise DataError(
            f"{n} periods are too few for {lags} lags. Give more periods or fewer lags."
        )
    total = x.T @ x
    for lag in range(1, lags + 1):
        cross = x[lag:].T @ x[:-lag]
        total += (1 - lag / (lags + 1)) * (cross + cross.T)
    return counted(total / n**2, frame.columns, independent_stretches(n, lags))


def independent_stretches(n: int, lags: int) -> int:
    """The number of clusters that would measure a covariance as precisely as a Bartlett kernel."""
    weights = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
    return max(round(n / np.sum(weights**2)), 2)


def bandwidth(x: np.ndarray) -> int:
    """Andrews's (1991) AR(1) rule for the Bartlett kernel, for the most persistent column."""
    x = x - x.mean(0)
    rho = ((x[1:] * x[:-1]).sum(0) / np.maximum((x**2).sum(0), 1e-300)).clip(-0.97, 0.97)
    alpha = np.max((2 * rho / (1 - rho**2)) ** 2, initial=0)
    return int(np.ceil(1.1447 * (len(x) * alpha) ** (1 / 3)))


def _frame(contributions: ArrayLike | Mapping[str, ArrayLike]) -> pd.DataFrame:
    try:
        frame = as_frame(pd.DataFrame(in_pandas(contributions)))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"contributions must be columns of one length, a row for each period ({error})."
        ) from error
    require_no_totals(frame)
    # Each row is whole in itself, so sorting is safe.
    calendar = calendar_of(frame, skip=frame.select_dtypes("number").columns)
    frame = without_dates(frame if not calendar or calendar.axis else frame.iloc[calendar.order])
    if frame.empty:
        raise DataError("contributions is empty. Give a row for each period.")
    return frame
