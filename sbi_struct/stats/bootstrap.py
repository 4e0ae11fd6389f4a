"""The covariance of any statistics, by resampling the data's rows."""

from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.core.types import Dataset, Function, Statistics
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform, prepared, tidied
from sbi_struct.model.dates import SORT_IT, calendar_of
from sbi_struct.model.frames import (
    as_frame,
    blank_like,
    filled,
    foreign,
    in_pandas,
    taken,
    with_nulls,
)
from sbi_struct.model.outputs import checked_dataset
from sbi_struct.stats import rows
from sbi_struct.stats.clusters import (
    counted,
    few_clusters,
)
from sbi_struct.stats.resampling import Resampling, in_several_ways
from sbi_struct.stats.schemes import Clusters


def bootstrap_covariance(
    summarize: Function | BaseModel,
    data: Any,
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
    given = table = in_pandas(data)
    model, native = summarize.today() if isinstance(summarize, BaseModel) else None, None
    if model is not None:
        model = model.suiting(table := prepared(model, data))
        table, summarize = tidied(table, model), partial(_named_statistics, model)
    elif foreign(data) is not None:
        native = partial(_native, blank_like(data), with_nulls(data))
    if model is None and isinstance(table, pd.DataFrame) and table.shape[1] > 1:
        table = as_frame(table)
    ways: dict[Any, Any] = {name: name for name in rows.cluster_names(given, cluster)}
    ways = ways or ({} if cluster is None else {None: in_pandas(cluster)})
    if model is None:
        ways = {k: one if k is None else rows.labels(table, k) for k, one in ways.items()}
    else:
        ways = {k: _prepared_clusters(model, data, table, one) for k, one in ways.items()}

    calendar = None if ways else calendar_of(table)
    calendar = None if calendar and calendar.axis else calendar
    if calendar and block is None and calendar.units is not None:
        ways = {None: calendar.units}
    elif (
        calendar
        and not calendar.repeated
        and (calendar.regular or calendar.forward or calendar.backward)
    ):
        if block not in (None, 1) and not calendar.forward:
            raise DataError(f"{calendar.description}, and blocks are runs of periods. {SORT_IT}")
        table, block = (taken(table, calendar.order), "auto") if block is None else (table, block)
    if model is not None:
        table = conform(table, model)
        table = table if model.signature.frame is None else in_pandas(table)
    table, n = rows.checked(table)
    job = Resampling(summarize, table, n, native, model is not None, replications, seed, progress)
    schemes = {name: Clusters(labels, n) for name, labels in ways.items()}
    if len(schemes) > 1:
        found = in_several_ways(job, schemes)
    elif schemes:
        found = job.run(*next(iter(schemes.items())))
    else:
        found = job.in_blocks(block)
    return counted(
        found.covariance, found.labels, found.units, found.effective, replications=found.worked,
        stuck=found.stuck, warnings=few_clusters(found.units) * bool(schemes) + found.warnings,
    )  # fmt: skip


def _native(blank: Any, nulls: set[str | None], sample: pd.DataFrame | pd.Series) -> Any:
    return filled(blank, checked_dataset(sample, np.asarray), nulls=nulls)


def _prepared_clusters(model: BaseModel, data: Any, table: Any, cluster: Any) -> Any:
    """The cluster of each row, after the model's `prepare`."""
    if isinstance(cluster, str):
        if model.prepare is None or rows.has_labels(table, cluster):
            return rows.labels(table, cluster)
        cluster = rows.labels(in_pandas(data), cluster)
    elif model.prepare is None or len(cluster) != rows.count(in_pandas(data)):
        return cluster
    # The labels are those of the rows before prepare, so it must leave each row in its place.
    order = np.roll(np.arange(len(cluster)), 1)
    before = rows.arrays(in_pandas(conform(table, model)))
    after = rows.arrays(in_pandas(conform(prepared(model, taken(data, order)), model)))
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    same = partial(np.allclose, equal_nan=True)
    if not all(len(one) == len(order) and same(one[order], other) for one, other in pairs):
        raise DataError(
            "The model's prepare rearranges the rows, so the clusters no longer line up with them. "
            "Let prepare return the clusters as a column, and give cluster that column's name."
        )
    return cluster


def _named_statistics(model: BaseModel, data: Dataset) -> Statistics:
    if (blank := model.signature.frame) is not None:
        data = filled(blank, checked_dataset(data, np.asarray), data, model.findings.survey.nulls)
    return model.signature.observable.split(model.statistics_of(data))
