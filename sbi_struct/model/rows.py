"""Whether the data's rows stand as the model's do: in date order, and beside its covariates.

Rows are never sorted here, since arrays that the model refers to would stay as they are. The test
is whether another order would give other statistics.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform, prepared
from sbi_struct.model.dates import SORT_IT, Calendar, calendar_of
from sbi_struct.model.forms import LEAST_SURVEYED
from sbi_struct.model.frames import in_pandas, reordered
from sbi_struct.model.outputs import checked_dataset, same_but_for_rounding

_ROUNDED = 0.02  # of a covariate's sd, by which a file with few digits may change it

Columns = dict[str, np.ndarray]


def require_date_order(
    model: BaseModel, given: object, table: object, observed: np.ndarray
) -> None:
    """Refuse dates that do not run forward, if the statistics would be others in date order.

    Dates that are both uneven and in no order, as birthdays are, count only if it may read lags.

    Args:
        given: The data as the user gave it, and `table` the same after any `prepare`.
    """
    calendar = _calendar(model, table)
    dropped = calendar is None and model.prepare is not None  # by prepare, which may have sorted
    if dropped:
        calendar = _calendar(model, in_pandas(given))
    if calendar is None or calendar.forward:
        return
    rows = reordered(given if dropped else table, calendar.order, calendar.axis)
    try:
        in_order = model.statistics_of(conform(prepared(model, rows) if dropped else rows, model))
    except Exception:  # prepare insists on the order that it was given
        return
    if same_but_for_rounding(in_order, observed):
        return
    timed = calendar.regular or calendar.backward
    if timed or model.may_read_lags(conform(table, model), len(calendar.order)):
        raise DataError(
            f"{calendar.description}, and the model's statistics depend on the order of the rows. "
            + SORT_IT
        )


def _datasets(model: BaseModel) -> Iterator[Columns]:
    """A few from the prior, for a model that simulates named columns."""
    found = map(model.prior_dataset, range(LEAST_SURVEYED))
    return (data for data in found if data is not None)


def _calendar(model: BaseModel, table: object) -> Calendar | None:
    """A column that the model simulates holds the rows' dates only if its own run forward."""
    found, simulated = calendar_of(table), model.signature.columns
    if found is None or found.forward or found.place not in [f"column '{k}'" for k in simulated]:
        return found
    own = calendar_of(next(_datasets(model), None))
    return found if own and own.forward else calendar_of(table, skip=simulated)


def require_covariates(model: BaseModel, data: object, observed: np.ndarray) -> None:
    """Refuse data that does not have the covariates that the model holds fixed, row by row.

    The rows may be in another order, and identifiers may have other numbers, if the statistics are
    the same as with the model's own.
    """
    if not model.covariates:
        return
    columns: Columns = checked_dataset(data)
    own = {k: v for k, v in model.covariates.items() if not _agree(v, columns[k])}
    if own and not model.traced:  # a black box's trials may have agreed by chance
        for other in _datasets(model):
            own = {k: v for k, v in own.items() if _agree(v, other[k])}
    if not own:
        return
    columns |= {k: _renumbered(columns[k], v) for k, v in own.items()}
    if others := [k for k in own if not _agree(np.sort(own[k], None), np.sort(columns[k], None))]:
        raise DataError(
            f"Every simulation has the same values of {quoted(others)}, and the data has others. A "
            "fit holds only for the model's own covariates. Build the model on the data's and fit "
            "again, or let simulate draw them."
        )
    n = len(next(iter(own.values())))
    names = [k for k, v in model.covariates.items() if v.shape[:1] == (n,)]
    ours, theirs = (
        np.lexsort(np.hstack([one[k].reshape(n, -1) for k in names]).T[::-1])
        for one in (model.covariates, columns)
    )
    order = theirs[ours.argsort()]
    lined_up = model.signature.template.filled(
        reordered(columns, order), reordered(in_pandas(data), order)
    )
    if not same_but_for_rounding(model.statistics_of(lined_up), observed):
        raise DataError(
            f"The data's {quoted(own)} does not stand row by row as in the model's simulations, "
            "and the statistics depend on that. Sort and number the data as the model does, or "
            "let summarize read the covariates from the data."
        )


def _agree(own: np.ndarray, given: np.ndarray) -> bool:
    finite = own[np.isfinite(own)]
    slack = _ROUNDED * np.std(finite) if own.dtype.kind == "f" and len(finite) else 0
    return own.shape == given.shape and np.allclose(given, own, 1e-6, slack, equal_nan=True)


def _renumbered(given: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Whole numbers such as firms or years, replaced by the model's if there are as many."""
    if given.shape != own.shape or (given * 1.0 % 1).any() or (own * 1.0 % 1).any():
        return given
    (codes, theirs), ours = pd.factorize(given.ravel(), sort=True), np.unique(own)
    return ours[codes].reshape(own.shape) if len(ours) == len(theirs) else given
