"""Calling a user's `summarize` on resampled data, in whichever form it expects."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import DataError, ModelError, quoted
from sbi_struct.core.types import Function
from sbi_struct.model.data import numbers
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import (
    cells_in,
    checked_statistics,
    flattened,
    in_order,
    layout_of,
    vector_of,
)
from sbi_struct.stats import rows


def adapted(
    summarize: Function, data: Any, balanced: bool, native: Function | None, checked: bool
) -> tuple[Function, Layout, np.ndarray]:
    """Find the first way of calling `summarize` that works: compiled, on arrays, or on a table.

    A pandas table comes last, since it would align the lags of a function that is meant for arrays.
    Returns a function from a sample to a vector of statistics, their layout, and the data's own.

    Args:
        balanced: Whether all samples have one size, so that compiling pays.
        native: Turns a sample into a table of the data's own library, if that is not pandas.
        checked: Whether any NaN in the data is by design. A statistic may then be NaN, as it may
            be for data without any.
    """
    failures: list[Exception] = []
    partly = None
    for convert, compiled in _ways(balanced, native):
        try:
            call, layout, whole = _caller(summarize, convert, compiled, data)
        except Exception as error:
            failures.append(error)
            continue
        if np.isfinite(whole).all():
            return call, layout, whole
        if np.isfinite(whole).any() and not np.isinf(whole).any():
            partly = partly or (call, layout, whole)
        names = quoted(np.array(layout.labels)[~np.isfinite(whole)])
        failures.append(
            DataError(
                f"Statistic {names} of the data is NaN or infinite. Remove or fill in missing "
                "values, or change the statistic."
            )
        )
        if isinstance(data, pd.Series):  # pandas would skip a NaN, but also align any lags
            break
    if partly and (checked or not _has_gaps(data)):
        return partly
    if isinstance(data, pd.Series | np.ndarray) and isinstance(failures[-1], DataError):
        numbers(data, "The data")  # points at any gap
    for failure in failures:
        if isinstance(failure, DataError | ModelError):
            raise failure
    cause = failures[-1]
    raise ModelError(
        f"summarize failed on the data ({type(cause).__name__}: {cause}). Correct it, or the data."
    ) from cause


def _ways(balanced: bool, native: Function | None) -> list[tuple[Function, bool]]:
    """How to hand a sample over, and whether to compile."""
    own = [] if native is None else [(native, False)]  # first, since only it has the data's nulls
    return [*own, *[(rows.arrays, True)] * balanced, (rows.arrays, False), (lambda x: x, False)]


def _caller(
    summarize: Function, convert: Function, compiled: bool, data: Any
) -> tuple[Function, Layout, np.ndarray]:
    """Statistics by group are matched to the data's by their labels."""
    if not compiled:
        summary = summarize(convert(data))
        layout, cells = layout_of(checked_statistics(summary, np.asarray)), cells_in(summary)
        whole = vector_of(summary, layout, cells)
        return lambda sample: vector_of(summarize(convert(sample)), layout, cells), layout, whole
    layouts = []

    @simulator_jit
    def traced(sample: Any) -> Any:
        named = checked_statistics(summarize(sample), jax.numpy.asarray)
        layouts.append(layout_of(named))
        return flattened(named)

    def call(sample: Any) -> np.ndarray:
        return np.asarray(traced(in_order(convert(sample))))

    whole = call(data)
    return call, layouts[0], whole


def _has_gaps(data: Any) -> bool:
    return any(np.isnan(column).any() for column in jax.tree.leaves(rows.arrays(data)))
