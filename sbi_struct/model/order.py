"""Whether a time series was given out of date order, to a model for which the order matters."""

from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform
from sbi_struct.model.dates import SORT_IT, is_dated, out_of_order
from sbi_struct.model.frames import empty_at_end, in_pandas
from sbi_struct.model.outputs import same_but_for_rounding


def order_warnings(
    model: BaseModel, data: Any, prepared: object, observed: np.ndarray
) -> list[str]:
    """Refuse dates that are out of order if the statistics read lags, and warn if they may.

    The rows are not sorted here, since covariates that the model refers to would stay as they are.
    Statistics that only pair each row with its covariates suit any order that the two share. They
    get a warning if the dates fill a calendar, and otherwise the data counts as a cross-section.
    """
    simulated = model.signature.data
    outcomes = simulated if isinstance(simulated, dict) else ()
    seen_whole = model.prepare is None or is_dated(prepared, outcomes)  # or prepare may have sorted
    if isinstance(data := in_pandas(data), pd.DataFrame | pd.Series):
        data = data.iloc[: len(data) - empty_at_end(data)]
    if (disorder := out_of_order(prepared if seen_whole else data, outcomes)) is None:
        return []
    try:
        rows = disorder.sorted_data if seen_whole else model.prepared(disorder.sorted_data)
        in_order = model.statistics_of(conform(rows, model))
    except Exception:  # prepare insists on the order, or the library, that it was given
        return []
    if same_but_for_rounding(in_order, observed):
        return []
    lags = model.reads_lags(conform(prepared, model), len(disorder.order))
    fault = f"{disorder.description}, and the model's statistics depend on the order of the rows."
    if lags and seen_whole:
        raise DataError(f"{fault} {SORT_IT}")
    doubtful = lags or disorder.regular or (lags is None and disorder.backward)
    message = f"{fault} If the model expects the oldest first, the estimates are wrong. {SORT_IT}"
    return [message] * doubtful
