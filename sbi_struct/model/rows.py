"""Whether the data's rows stand as the model's do: in date order, and beside its covariates.

Rows are never sorted here, since arrays that the model refers to would stay as they are. The test
is whether another order would give other statistics.
"""

from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform, prepared
from sbi_struct.model.dates import SORT_IT, Calendar, calendar_of
from sbi_struct.model.frames import filled, in_pandas, taken
from sbi_struct.model.outputs import checked_dataset, same_but_for_rounding

_ROUNDED = 0.02  # of a covariate's sd, by which a file with few digits may change it
_CONFIRMING = 8  # simulations of a black box, in which a covariate must be the same


def require_date_order(model: BaseModel, given: Any, table: Any, observed: np.ndarray) -> None:
    """Refuse dates that do not run forward, if the statistics would be others in date order.

    Dates that are both uneven and in no order, as birthdays are, count only if it may read lags.

    Args:
        given: The data as the user gave it, and `table` the same after any `prepare`.
    """
    calendar, source = _calendar(model, table), table
    if (
        calendar is None and model.prepare is not None
    ):  # which has dropped them, and may have sorted
        calendar, source = _calendar(model, in_pandas(given)), given
    if calendar is None or calendar.forward:
        return
    rows = taken(source, calendar.order, calendar.axis)
    try:
        rows = rows if source is table else prepared(model, rows)
        in_order = model.statistics_of(conform(rows, model))
    except Exception:  # prepare insists on the order that it was given
        return
    if same_but_for_rounding(in_order, observed):
        return
    timed = calendar.regular or calendar.backward
    if timed or model.reads_lags(conform(table, model), len(calendar.order)) is not False:
        raise DataError(
            f"{calendar.description}, and the model's statistics depend on the order of the rows. "
            + SORT_IT
        )


def _calendar(model: BaseModel, table: Any) -> Calendar | None:
    """A column that the model simulates holds the rows' dates only if its own run forward."""
    simulated = model.signature.data
    found = calendar_of(table)
    if found is None or found.forward or not isinstance(simulated, dict):
        return found
    if found.place not in [f"column '{name}'" for name in simulated]:
        return found
    own = calendar_of(model.variety(None).dataset())
    return found if own and own.forward else calendar_of(table, skip=simulated)


def require_covariates(model: BaseModel, data: Any, observed: np.ndarray) -> None:
    """Refuse data that does not have the covariates that the model holds fixed, row by row.

    The rows may be in another order, and identifiers may have other numbers, if the statistics are
    the same as with the model's own.
    """
    if not model.covariates:
        return
    columns: Any = checked_dataset(data, np.asarray)
    own = {k: v for k, v in model.covariates.items() if not _agree(v, columns[k])}
    for index in range(_CONFIRMING * (bool(own) and not model.traced)):
        other = model.variety(None).dataset(index)
        own = {k: v for k, v in own.items() if other is None or _agree(v, other[k])}
    if not own:
        return
    shaped = all(v.shape == columns[k].shape for k, v in own.items())
    renamed = {k: _renumbered(columns[k], v) for k, v in own.items()} if shaped else columns
    if others := [
        k for k, v in own.items() if not _agree(*(np.sort(x, None) for x in (v, renamed[k])))
    ]:
        raise DataError(
            f"Every simulation has the same values of {quoted(others)}, and the data has others. A "
            "fit holds only for the model's own covariates. Build the model on the data's and fit "
            "again, or let simulate draw them."
        )
    n = len(next(iter(own.values())))
    rows = {k: v for k, v in model.covariates.items() if v.shape[:1] == (n,)}
    ours, theirs = (
        np.lexsort(np.hstack([one[k].reshape(n, -1) for k in rows]).T[::-1])
        for one in (rows, columns | renamed)
    )
    aligned = taken(columns | renamed, order := theirs[ours.argsort()])
    if (blank := model.signature.frame) is not None:
        aligned = filled(blank, aligned, taken(in_pandas(data), order), model.findings.survey.nulls)
    if not same_but_for_rounding(model.statistics_of(aligned), observed):
        raise DataError(
            f"The data's {quoted(own)} does not stand row by row as in the model's simulations, "
            "and the statistics depend on that. Sort and number the data as the model does, or "
            "let summarize read the covariates from the data."
        )


def _agree(own: np.ndarray, given: np.ndarray) -> bool:
    if own.shape != given.shape:
        return False
    slack = _ROUNDED * np.std(finite) if len(finite := own[np.isfinite(own)]) else 0
    slack = 0 if own.dtype.kind in "biu" else slack
    return np.allclose(given.astype(float), own, rtol=1e-6, atol=slack, equal_nan=True)


def _renumbered(given: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Whole numbers such as firms or years, replaced by the model's if there are as many."""
    theirs, ours = (pd.factorize(one.ravel(), sort=True) for one in (given, own))
    whole = not (given * 1.0 % 1).any() and not (own * 1.0 % 1).any()
    return (
        ours[1][theirs[0]].reshape(own.shape) if whole and len(ours[1]) == len(theirs[1]) else given
    )
