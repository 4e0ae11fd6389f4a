"""The covariance of any statistics, by resampling the data's rows."""

from functools import partial
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import DataError, ModelError, quoted, warn
from sbi_struct.core.options import check_count, check_memory
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Dataset, Function, Statistics
from sbi_struct.model.base import BaseModel
from sbi_struct.model.data import conform
from sbi_struct.model.dates import SORT_IT, out_of_order
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import checked_statistics, flattened, in_order, layout_of
from sbi_struct.stats import rows
from sbi_struct.stats.panel import few_clusters
from sbi_struct.stats.schemes import Blocks, Clusters, Draw

_ROTATIONS = (0.21, 0.37, 0.5, 0.68, 0.83)  # of the sample
# Of a statistic's bootstrap sd. Parting rows from their covariates moves it by 1.4 or more, and the
# one break that a rotation makes in a series by a fraction that falls with the sample's size.
_TIED, _ORDERED = 0.8, 0.05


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

    Rows are drawn independently, unless `cluster` or `block` is given. Covariates must be columns
    of `data`, so that they are drawn with their rows.

    Args:
        summarize: A function in JAX, NumPy or pandas that returns named statistics, or a model.
            A model's `prepare` runs first, and the rows that it gives are resampled.
        data: An array, Series, DataFrame or dict of columns, whose first axis is resampled.
        cluster: The name of a column or index level, or a label for each row. Whole clusters are
            drawn. They are renumbered, so that a cluster drawn twice counts as two.
        block: The length of moving blocks, for a time series. "auto" suits statistics that are
            means or variances. Each join between blocks breaks a lag, so take much longer ones
            for autocorrelations.

    Example:
        covariance = ss.stats.bootstrap_covariance(lambda y: {"sd": y.std()}, y, block="auto")
    """
    check_count("replications", replications, least=20)
    if cluster is not None and block is not None:
        raise ValueError("Give cluster or block, not both. A cluster keeps its periods together.")
    name = cluster if isinstance(cluster, str) else None
    if isinstance(summarize, BaseModel):
        data, cluster = _prepared(summarize, data, cluster)
    elif name is not None:
        cluster = rows.labels(data, name)
    if block is not None and (disorder := out_of_order(data)):
        raise DataError(f"{disorder.description}, and blocks are runs of periods. {SORT_IT}")
    if isinstance(summarize, BaseModel):
        data = conform(data, summarize.signature.data)
        summarize = partial(_named_statistics, summarize)
    data, n = rows.checked(data)
    scheme = Blocks(data, n, block) if cluster is None else Clusters(cluster, n)

    def sample(draw: Draw) -> Any:
        return rows.take(data, draw.rows, name, draw.numbering)

    statistics, layout, whole = _adapted(summarize, sample(scheme.rotated(0)), scheme.balanced)
    check_memory("replications", replications, 16 * len(layout))
    found, rng = np.empty((replications, len(layout))), generator(seed, "resample")
    with progress_bar("Resampling", replications, progress) as bar:
        for row in found:
            row[:] = statistics(sample(scheme.draw(rng)))
            bar.update()

    labels, ok = np.array(layout.labels), np.isfinite(found).all(1)
    warnings = ([] if cluster is None else few_clusters(scheme.count)) + _failures(labels, found)
    covariance = np.atleast_2d(np.cov(found[ok].T))

    def moved(draws: list[Draw]) -> np.ndarray:
        """How far these orders of the same rows move each statistic, in bootstrap sds."""
        gaps = np.array([statistics(sample(draw)) for draw in draws]) - whole
        rounding = 1e-4 * np.abs(whole) + 1e-6 * np.median(np.abs(whole)) + 1e-300
        return np.sqrt(np.mean(gaps**2, 0)) / (np.sqrt(np.diag(covariance)) + rounding)

    _require_untied(labels[moved([scheme.rotated(share) for share in _ROTATIONS]) > _TIED])
    if cluster is None and block is None:
        shuffles = [Draw(rng.permutation(n)) for _ in _ROTATIONS]
        warnings += _serial(labels[moved(shuffles) > _ORDERED])
    warn(warnings)
    table = pd.DataFrame(covariance, layout.labels, layout.labels)
    table.attrs |= {"clusters": scheme.count, "replications": int(ok.sum())}
    return table


def _prepared(model: BaseModel, data: Any, cluster: Any) -> tuple[Any, Any]:
    """The data after the model's `prepare`, and the cluster of each of its rows."""
    prepared = model.prepared(data)
    if isinstance(cluster, str):
        if model.prepare is None or rows.has_labels(prepared, cluster):
            return prepared, rows.labels(prepared, cluster)
        cluster = rows.labels(data, cluster)
    elif cluster is None or model.prepare is None or len(cluster) != rows.count(data):
        return prepared, cluster
    # The labels are those of the rows before prepare, so it must leave each row in its place.
    simulated, order = model.signature.data, np.roll(np.arange(len(cluster)), 1)
    before = conform(prepared, simulated)
    after = conform(model.prepared(rows.reordered(data, order)), simulated)
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    if not all(len(one) == len(order) and np.allclose(one[order], other) for one, other in pairs):
        raise DataError(
            "The model's prepare rearranges the rows, so the clusters no longer line up with them. "
            "Let prepare return the clusters as a column, and give cluster that column's name."
        )
    return prepared, cluster


def _named_statistics(model: BaseModel, data: Dataset) -> Statistics:
    return model.signature.observable.split(model.statistics_of(data))


def _failures(labels: np.ndarray, found: np.ndarray) -> list[str]:
    """Warn of resamples whose statistics are not finite, and refuse if most are so."""
    if not (failed := ~np.isfinite(found)).any():
        return []
    message = (
        f"Statistic {quoted(labels[failed.any(0)])} is NaN or infinite in {failed.any(1).sum():,} "
        f"of {len(found):,} resamples"
    )
    if failed.any(1).mean() > 0.5:
        raise DataError(f"{message}. Check the data for missing values, or change it.")
    return [f"{message}. They were left out, so the covariance may be too small."]


def _require_untied(tied: np.ndarray) -> None:
    """Refuse the statistics that changed when the same rows were rotated."""
    if tied.size:
        raise DataError(
            f"Statistic {quoted(tied)} depends on where each row stands, as it does when summarize "
            "refers to covariates that are not in the data. Those would not be resampled with "
            "their rows, and the covariance would be wrong. Pass them as columns, with a function "
            "that reads them there: bootstrap_covariance(lambda d: {'slope': ss.stats.ols(d['y'], "
            "d['x']).coefficients[1]}, {'y': y, 'x': x})."
        )


def _serial(ordered: np.ndarray) -> list[str]:
    """Warn of the statistics that changed when the same rows were shuffled."""
    message = (
        f"Statistic {quoted(ordered)} depends on the order of the rows, which independent draws "
        "destroy, so the covariance is probably wrong. Pass block= for a time series, or cluster= "
        "for a panel, and make any covariates columns of the data."
    )
    return [message] * bool(ordered.size)


def _adapted(summarize: Function, data: Any, balanced: bool) -> tuple[Function, Layout, np.ndarray]:
    """Find the first way of calling `summarize` that works: compiled, on arrays, or on pandas.

    Pandas comes last, because it would align the lags of a function that is meant for arrays.
    Returns a function from a sample to a vector of statistics, their layout, and the data's own.
    """
    layouts: list[Layout] = []

    def flat(sample: Any, module: ModuleType = np) -> np.ndarray:
        named = checked_statistics(summarize(sample), module.asarray)
        layouts[:] = [layout_of(named)]
        return flattened(named, module)

    def compiled(sample: Any) -> np.ndarray:
        return np.asarray(traced(in_order(rows.arrays(sample))))

    traced, failures = simulator_jit(partial(flat, module=jax.numpy)), []
    ways: list[Function] = [lambda sample: flat(rows.arrays(sample)), flat]
    for way in [compiled, *ways] if balanced else ways:
        try:
            whole = way(data)
        except Exception as error:
            failures.append(error)
            continue
        if np.isfinite(whole).all():
            return way, layouts[0], whole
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
