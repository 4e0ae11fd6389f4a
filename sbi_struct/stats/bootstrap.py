"""The covariance of any statistics, by resampling the data's rows."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import DataError, ModelError
from sbi_struct.core.options import check_count
from sbi_struct.core.types import Dataset, Function
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform, prepared
from sbi_struct.model.dates import SORT_IT, calendar_of
from sbi_struct.model.forms import Template
from sbi_struct.model.frames import (
    as_frame,
    column_of,
    foreign,
    in_pandas,
    names_in,
    numbers,
    own_name,
    reordered,
    require_no_totals,
)
from sbi_struct.model.layout import Layout
from sbi_struct.model.observed import require_defined
from sbi_struct.model.outputs import (
    cells_in,
    checked_dataset,
    checked_statistics,
    flattened,
    in_order,
    layout_of,
    vector_of,
)
from sbi_struct.stats.clusters import counted, few_clusters
from sbi_struct.stats.resampling import Resampling, Summarizer
from sbi_struct.stats.rows import Rows, arrays, row_count
from sbi_struct.stats.schemes import Clusters

_MOST_WAYS = 3  # of clustering


def bootstrap_covariance(
    summarize: Function | BaseModel,
    data: object,
    *,
    cluster: Any = None,
    block: int | Literal["auto"] | None = None,
    replications: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The covariance of `summarize(data)`, ready for `infer(data, covariance=...)`.

    Without `cluster` or `block`, a dated panel is drawn by its units. Rows are drawn in blocks if
    they have dates, resemble their neighbours or are read with lags, and otherwise independently.
    Covariates must be columns of `data`, so that they are drawn with their rows.

    Args:
        summarize: A function in JAX, NumPy or pandas that returns named statistics, or a model.
            A model's `prepare` runs first, and the rows that it gives are resampled.
        data: An array, Series, DataFrame or dict of columns, whose first axis is resampled.
        cluster: The name of a column or index level, or a label for each row. Whole clusters are
            drawn. They and any groups within them are renumbered, so that one that is drawn twice
            counts as two. A list such as ["firm", "year"] gives clusters in several ways.
        block: The length of moving blocks, for a time series. "auto" suits statistics that are
            means or variances. Each join between blocks breaks a lag, so take much longer ones
            for autocorrelations. With 1, rows are drawn independently.

    Example:
        covariance = ss.stats.bootstrap_covariance(lambda y: {"sd": y.std()}, y, block="auto")
    """
    check_count("replications", replications, least=20)
    if cluster is not None and block is not None:
        raise ValueError("Give cluster or block, not both. A cluster keeps its periods together.")
    model = None
    if isinstance(summarize, BaseModel):
        table = prepared(model := summarize.today(), data)
        model = model.for_data(table)
        summarizer = partial(_of_model, model)
    else:
        table = in_pandas(data)
        if isinstance(table, pd.DataFrame):
            table = as_frame(table) if table.shape[1] > 1 else table
            require_no_totals(table)
        template = Template() if foreign(data) is None else Template(data)
        summarizer = partial(_of_function, summarize, template)
    ways = _clusters(cluster, model, data, table)

    if not ways and (calendar := calendar_of(table)) and not calendar.axis:
        if block is None and calendar.units is not None:
            ways = {None: calendar.units}
        elif block is None and calendar.is_series:
            table, block = reordered(table, calendar.order), "auto"
        elif block != 1 and calendar.is_series and not calendar.forward:
            raise DataError(f"{calendar.description}, and blocks are runs of periods. {SORT_IT}")

    rows = Rows(table if model is None else in_pandas(conform(table, model)))
    job = Resampling(rows, summarizer, replications, seed, progress)
    if ways:
        found = job.in_clusters([Clusters(labels, rows.n, name) for name, labels in ways.items()])
    else:
        found = job.in_blocks(block)
    return counted(
        found.covariance,
        found.labels,
        found.units,
        found.effective,
        replications=found.replications,
        stuck=found.stuck,
        warnings=(few_clusters(found.units) if ways else []) + found.warnings,
    )


def _clusters(
    cluster: Any, model: BaseModel | None, data: object, table: object
) -> dict[Hashable, Any]:
    """For each way of clustering, under its column's name, the labels of the `table`'s rows."""
    if cluster is None:
        return {}
    given, names = in_pandas(data), [cluster] if isinstance(cluster, str) else cluster
    named = isinstance(names, list | tuple) and set(map(type, names)) == {str}
    if not named or len(names) > _MOST_WAYS or len(names) == row_count(given) > 1:
        if model and model.prepare and len(cluster) == row_count(given):
            _require_rows_kept(model, data, table)
        return {None: in_pandas(cluster)}
    ways = {}
    for name in names:
        if model and model.prepare and own_name(table, name) not in names_in(table):
            ways[name] = column_of(given, name)
            _require_rows_kept(model, data, table)
        else:
            ways[own_name(table, name)] = column_of(table, name)
    return ways


def _require_rows_kept(model: BaseModel, data: object, table: object) -> None:
    """Clusters that label the rows before `prepare` need it to leave each row in its place."""
    order = np.roll(np.arange(row_count(in_pandas(data))), 1)
    before, after = (
        jax.tree.leaves(arrays(in_pandas(conform(one, model))))
        for one in (table, prepared(model, reordered(data, order)))
    )
    for one, other in zip(before, after, strict=True):
        if len(one) != len(order) or not np.allclose(one[order], other, equal_nan=True):
            raise DataError(
                "The model's prepare rearranges the rows, so the clusters no longer line up with "
                "them. Let prepare return the clusters as a column, and give cluster that "
                "column's name."
            )


def _of_model(model: BaseModel, data: object, balanced: bool) -> Summarizer:
    def call(sample: object) -> np.ndarray:
        return model.statistics_of(model.signature.template.filled(checked_dataset(sample), sample))

    require_defined(observed := call(data), labels := model.signature.observable.labels)
    return Summarizer(call, labels, observed)


def _of_function(
    summarize: Function, template: Template, data: object, balanced: bool
) -> Summarizer:
    """The first way of calling `summarize` that works: compiled, on arrays, or on a pandas table.

    The last would align the lags of a function that is meant for arrays. A table of another library
    is tried before all, since only it has the data's nulls. Compiling pays only if all samples have
    one size, and so are `balanced`.
    """

    def in_own_library(sample: object) -> object:
        return summarize(template.filled(checked_dataset(sample)))

    def on_arrays(sample: object) -> object:
        return summarize(arrays(sample))

    ways = [] if template.plain else [partial(_direct, in_own_library)]
    ways += [partial(_compiled, summarize)] if balanced else []
    ways += [partial(_direct, on_arrays), partial(_direct, summarize)]
    failures, incomplete = list[Exception](), list[Summarizer]()
    for way in ways:
        try:
            found = way(data)
        except Exception as error:
            failures.append(error)
            continue
        if np.isfinite(found.observed).all():
            return found
        incomplete.append(found)
        if isinstance(data, pd.Series):  # pandas would skip a NaN, but also align any lags
            break
    if incomplete:
        return _with_empty_cells(incomplete[0], data)
    if ours := [one for one in failures if isinstance(one, DataError | ModelError)]:
        raise ours[0]
    cause = failures[-1]
    raise ModelError(
        f"summarize failed on the data ({type(cause).__name__}: {cause}). Correct it, or the data."
    ) from cause


def _with_empty_cells(found: Summarizer, data: object) -> Summarizer:
    """Statistics of which some are NaN. That is an error if gaps in the data may be the cause."""
    if isinstance(data, pd.Series | np.ndarray):
        numbers(data, "The data")  # points at any gap
    gaps = any(np.isnan(column).any() for column in jax.tree.leaves(arrays(data)))
    require_defined(found.observed, found.labels, may_be_empty=not gaps)
    return found


def _direct(summarize: Function, data: object) -> Summarizer:
    """Statistics by group are matched to the data's by their labels."""
    summary = summarize(data)
    layout = layout_of(checked_statistics(summary))
    vector = partial(vector_of, layout=layout, cells=cells_in(summary))
    return Summarizer(lambda sample: vector(summarize(sample)), layout.labels, vector(summary))


def _compiled(summarize: Function, data: object) -> Summarizer:
    layouts: list[Layout] = []

    @simulator_jit
    def traced(sample: Dataset) -> jax.Array:
        named = checked_statistics(summarize(sample), jax.numpy)
        layouts.append(layout_of(named))
        return flattened(named)

    def call(sample: object) -> np.ndarray:
        return np.asarray(traced(in_order(arrays(sample))))

    observed = call(data)
    return Summarizer(call, layouts[0].labels, observed)
