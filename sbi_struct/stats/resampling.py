"""The covariance of any statistics, by resampling the data's rows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct._progress import progress_bar
from sbi_struct.model.base import BaseModel
from sbi_struct.model.data import conform, numbers, require_names, without_dates
from sbi_struct.model.errors import DataError, ModelError, quoted, warn
from sbi_struct.model.layout import Layout
from sbi_struct.model.options import check_count, check_memory
from sbi_struct.model.outputs import checked_statistics, shapes_of
from sbi_struct.model.seeds import generator
from sbi_struct.stats.long_run import bandwidth
from sbi_struct.stats.panel import few_clusters
from sbi_struct.stats.panel_table import cluster_codes


def bootstrap_covariance(
    summarize: Callable[[Any], Any] | BaseModel,
    data: Any,
    *,
    cluster: Any = None,
    block: int | Literal["auto"] | None = None,
    replications: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """The covariance of `summarize(data)`, ready for `infer(data, covariance=...)`.

    Rows are drawn independently, unless `cluster` or `block` is given.

    Args:
        summarize: A function in JAX, NumPy or pandas that returns named statistics, or a model.
        data: An array, Series, DataFrame or dict of columns, whose first axis is resampled.
        cluster: A column's name, or a label for each row. Whole clusters are drawn. The column is
            renumbered, so that a cluster drawn twice counts as two.
        block: The length of moving blocks, for a time series. "auto" suits statistics that are
            means or variances. Each join between blocks breaks a lag, so take much longer ones
            for autocorrelations.
    """
    check_count("replications", replications, least=20)
    if cluster is not None and block is not None:
        raise ValueError("Give cluster or block, not both. A cluster keeps its periods together.")
    column = cluster if isinstance(cluster, str) else None
    if column is not None:
        named = list(data) if isinstance(data, Mapping | pd.DataFrame) else []
        require_names([column], named, "The data has no column")
        cluster = data[column]
    if isinstance(summarize, BaseModel):
        data = conform(data, summarize._signature.data)
        summarize = partial(_named_statistics, summarize)
    data, n = _checked(data)
    draw, warnings = _sampler(data, n, cluster, block)
    balanced = cluster is None or np.ptp(np.bincount(cluster_codes(cluster))) == 0
    rng = generator(seed, "resample")

    def sample(rows: np.ndarray, numbering: np.ndarray | None) -> Any:
        return _take(data, rows, {} if column is None else {column: numbering})

    codes = None if cluster is None else cluster_codes(cluster)
    statistics, layout = _adapted(summarize, sample(np.arange(n), codes), balanced)
    check_memory("replications", replications, 16 * len(layout))
    found = np.empty((replications, len(layout)))
    with progress_bar("Resampling", replications, progress) as bar:
        for row in found:
            row[:] = statistics(sample(*draw(rng)))
            bar.update()

    ok = np.isfinite(found).all(1)
    if not ok.all():
        names = quoted(np.array(layout.labels)[~np.isfinite(found).all(0)])
        message = (
            f"Statistic {names} is NaN or infinite in {(~ok).sum():,} of {replications:,} resamples"
        )
        if ok.mean() < 0.5:
            raise DataError(f"{message}. Check the data for missing values, or change it.")
        warnings.append(f"{message}. They were left out, so the covariance may be too small.")
    warn(warnings)
    return pd.DataFrame(np.atleast_2d(np.cov(found[ok].T)), layout.labels, layout.labels)


def _named_statistics(model: BaseModel, data: Any) -> dict[str, Any]:
    return model._signature.observable.split(model._statistics_of(data))


def _checked(data: Any) -> tuple[Any, int]:
    if isinstance(data, Mapping):
        data = {name: np.asarray(column) for name, column in data.items()}
        lengths = {name: len(np.atleast_1d(column)) for name, column in data.items()}
        if len(set(lengths.values())) != 1:
            raise DataError(f"The columns must have one length to be resampled; got {lengths}.")
        n = next(iter(lengths.values()))
    else:
        if isinstance(data, pd.Series):
            numbers(data, "The data")
        elif not isinstance(data, pd.DataFrame):
            data = np.atleast_1d(numbers(data, "The data"))
        n = len(data)
    if n < 2:
        raise DataError(f"The data has {n} rows, too few to resample.")
    return data, n


def _sampler(data: Any, n: int, cluster: Any, block: Any) -> tuple[Callable[..., Any], list[str]]:
    """A function from a generator to rows and, for clusters, their new numbers."""
    if cluster is not None:
        codes = cluster_codes(cluster)
        if len(codes) != n:
            raise DataError(f"cluster has {len(codes):,} labels for {n:,} rows. Give one for each.")
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)

        def clusters(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            chosen = rng.integers(len(sizes), size=len(sizes))
            numbering = np.repeat(np.arange(len(sizes)), sizes[chosen])
            shift = sizes.cumsum()[chosen] - sizes[chosen].cumsum()
            return order[np.arange(len(numbering)) + shift[numbering]], numbering

        return clusters, few_clusters(len(sizes))

    if isinstance(block, str) and block == "auto":
        columns = _arrays(data)
        parts = columns.values() if isinstance(columns, dict) else [columns]
        x = np.nan_to_num(np.hstack([part.reshape(n, -1) for part in parts]).astype(float))
        block = int(np.clip(bandwidth(np.hstack([x, (x - x.mean(0)) ** 2])), 1, max(n // 4, 1)))
    length = 1 if block is None else block
    check_count("block, unless 'auto',", length)
    if length > n / 2:
        raise DataError(f"block={length} is too long for {n:,} rows. Use at most {n // 2:,}.")

    def blocks(rng: np.random.Generator) -> tuple[np.ndarray, None]:
        starts = rng.integers(n - length + 1, size=-(-n // length))
        return (starts[:, None] + np.arange(length)).ravel()[:n], None

    return blocks, []


def _take(data: Any, rows: np.ndarray, replaced: dict[str, Any]) -> Any:
    if isinstance(data, dict):
        kept = {name: entry for name, entry in replaced.items() if name in data}
        return {name: column[rows] for name, column in data.items()} | kept
    if isinstance(data, pd.DataFrame):
        return data.iloc[rows].reset_index(drop=True).assign(**replaced)
    return data.iloc[rows].reset_index(drop=True) if isinstance(data, pd.Series) else data[rows]


def _arrays(data: Any) -> Any:
    """The numeric part, as a JAX function expects it."""
    if isinstance(data, pd.DataFrame):
        numeric = without_dates(data).select_dtypes(["number", "bool"])
        return {name: column.to_numpy(float, na_value=np.nan) for name, column in numeric.items()}
    if isinstance(data, dict):
        return {name: column for name, column in data.items() if column.dtype.kind in "biuf"}
    return np.asarray(data, float)


def _adapted(
    summarize: Callable[[Any], Any], data: Any, balanced: bool
) -> tuple[Callable[[Any], np.ndarray], Layout]:
    """The first way of calling `summarize` that works: compiled, on arrays, or on pandas.

    Pandas comes last, because it would align the lags of a function that is meant for arrays.
    """
    layouts: list[Layout] = []

    def flat(sample: Any, module: Any = np) -> Any:
        named = checked_statistics(summarize(sample), module.asarray)
        layouts[:] = [Layout(shapes_of(named))]
        return module.concatenate([value.ravel().astype(float) for value in named.values()])

    def ordered(columns: list[Any]) -> Any:  # jit would sort a dict's keys
        return flat(dict(zip(names, columns, strict=True)) if names else columns[0], jax.numpy)

    def compiled(sample: Any) -> np.ndarray:
        arrays = _arrays(sample)
        return np.asarray(traced(list(arrays.values()) if names else [arrays]))

    names = list(_arrays(data)) if isinstance(data, dict | pd.DataFrame) else []
    traced, failures = jax.jit(ordered), []
    ways: list[Callable[[Any], np.ndarray]] = [lambda sample: flat(_arrays(sample)), flat]
    for way in [compiled, *ways] if balanced else ways:
        try:
            whole = way(data)
        except Exception as error:
            failures.append(error)
            continue
        if np.isfinite(whole).all():
            return way, layouts[0]
        names_of = quoted(np.array(layouts[0].labels)[~np.isfinite(whole)])
        failures.append(
            DataError(
                f"Statistic {names_of} of the data is NaN or infinite. Remove or fill in missing "
                "values, or change the statistic."
            )
        )
    for failure in failures:
        if isinstance(failure, DataError | ModelError):
            raise failure
    cause = failures[-1]
    raise ModelError(
        f"summarize failed on the data ({type(cause).__name__}: {cause}). Correct it, or the data."
    ) from cause
