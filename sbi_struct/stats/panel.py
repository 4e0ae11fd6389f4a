"""Moments of a survey or an unbalanced panel, with a covariance from influence functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.core.options import check_between
from sbi_struct.model.naming import name_of
from sbi_struct.stats import influence
from sbi_struct.stats.clusters import (
    FEW_CLUSTERS,
    counted,
    effective_count,
    few_clusters,
    multiway,
    within_correlation,
)
from sbi_struct.stats.panel_table import Panel


class PanelMoments(NamedTuple):
    """A pair to pass to `infer`.

    Attributes:
        statistics: By name.
        covariance: Their sampling covariance, with the number of clusters in its `attrs`.
    """

    statistics: pd.Series
    covariance: pd.DataFrame


class _Request(NamedTuple):
    name: str
    columns: list[str]
    estimator: Callable[[np.ndarray, np.ndarray], influence.Estimate]
    elements: Sequence[tuple[int, ...]] = ((),)


class _Measured(NamedTuple):
    """One statistic of one group."""

    value: float
    rows: np.ndarray  # that it rests on
    errors: np.ndarray  # each row's part in its sampling error
    effective: float  # the clusters that it rests on in effect
    stuck: bool


def panel_moments(
    frame: object,
    *,
    cluster: str | Sequence[str] | None = None,
    time: str | None = None,
    means: Mapping[str, str] | None = None,
    sds: Mapping[str, str] | None = None,
    slopes: Mapping[str, tuple[str, str | Sequence[str]]] | None = None,
    medians: Mapping[str, str] | None = None,
    quantiles: Mapping[str, tuple[str, float]] | None = None,
    weights: str | None = None,
    by: str | Sequence[str] | None = None,
    winsorize: float = 0,
) -> PanelMoments:
    """Statistics and their covariance, ready for `infer(statistics=..., covariance=...)`.

    The method is Erickson and Whited's (2002), as Duarte and Fonseca (2026) use it. Each statistic
    uses the rows in which its own columns are present. Sds divide by n, and the covariance has no
    small-sample correction.

    Args:
        frame: A row for each unit and period, in any order.
        cluster: The column or index level that names the unit. "W.x" is x less its unit's mean,
            plus the mean of all. With a list, such as ["firm", "year"], the first is the unit, and
            the covariance allows for each. Without it, the rows are independent.
        time: The one that numbers the periods, as 2001, 2002 or as 2001.25, 2001.5. With it,
            "L.x" is the unit's x one period earlier, and is missing after a gap.
        means: Statistic's name → column.
        sds: Statistic's name → column.
        slopes: Statistic's name → (y, x), for a regression with a constant. With a list of x, the
            slopes are `name[0]`, `name[1]` and so on.
        medians: Statistic's name → column.
        quantiles: Statistic's name → (column, level), defined as for `quantile` with weights.
        weights: The column of survey weights.
        by: A column, or a list of them. Each statistic is then given for each group, as
            `name[group]`.
        winsorize: The share of each column's rows to pull in from each tail, period by period.

    Example:
        statistics, covariance = ss.stats.panel_moments(
            frame, cluster="firm", time="year", means={"level": "y"}, slopes={"ar": ("y", "L.y")}
        )
    """
    panel = Panel(frame, cluster=cluster, time=time, winsorize=winsorize, weights=weights)
    asked = {"means": means, "sds": sds, "slopes": slopes, "medians": medians}
    if not (requests := list(_requests(**asked, quantiles=quantiles))):
        raise ValueError("Name at least one statistic in means, sds, slopes, medians or quantiles.")
    groups, measured = panel.groups(by), dict[str, _Measured]()
    for request in requests:
        rows = np.stack([panel.column(one) for one in request.columns], 1)
        for group, members in groups.items():
            used = members[np.isfinite(rows[members]).all(1) & (panel.weights[members] > 0)]
            found = _measure(panel, request, rows, used, grouped=by is not None)
            for element, one in zip(request.elements, found, strict=True):
                if (label := name_of((request.name, *group, *element))) in measured:
                    raise DataError(f"'{request.name}' names two statistics. Rename one.")
                measured[label] = one

    def one_way(codes: np.ndarray) -> np.ndarray:
        size, each = codes.max() + 1, measured.values()
        totals = np.array([np.bincount(codes[one.rows], one.errors, size) for one in each])
        return totals @ totals.T

    statistics = pd.Series({label: one.value for label, one in measured.items()}, dtype=float)
    matrix, warnings = multiway(panel.clusters, one_way)
    matrix[statistics.isna()] = matrix[:, statistics.isna()] = np.nan
    count = _clusters_in(panel, np.concatenate([one.rows for one in measured.values()]))
    warnings += few_clusters(count) or ([] if by is None else _small_groups(panel, measured))
    effective = [one.effective for one in measured.values()]
    stuck = [label for label, one in measured.items() if one.stuck]
    covariance = counted(matrix, list(measured), count, effective, stuck=stuck, warnings=warnings)
    return PanelMoments(statistics.rename_axis(None if by is None else "statistic"), covariance)


def _clusters_in(panel: Panel, rows: np.ndarray) -> int:
    return min(len(np.unique(codes[rows])) for codes in panel.clusters)


def _measure(
    panel: Panel, request: _Request, table: np.ndarray, rows: np.ndarray, grouped: bool
) -> list[_Measured]:
    """Each element of one statistic, from these rows of its columns. Too small a group has NaN."""
    count = _clusters_in(panel, rows)
    if grouped and (count < 2 or len(rows) <= len(request.columns)):
        return [
            _Measured(np.nan, rows, np.zeros(len(rows)), np.inf, False) for _ in request.elements
        ]
    if count < 2:
        raise DataError(
            f"'{request.name}' has rows with {quoted(request.columns)} in fewer than two clusters. "
            "Check for missing values, and that periods are numbered in steps of 1."
        )
    w = panel.weights[rows] / panel.weights[rows].sum()
    found, elements = request.estimator(table[rows], w), []
    for j, value in enumerate(found.value):
        effective = min(_effective(codes[rows], w, found, j) for codes in panel.clusters)
        elements.append(_Measured(value, rows, w * found.influence[:, j], effective, found.stuck))
    return elements


def _effective(codes: np.ndarray, w: np.ndarray, found: influence.Estimate, j: int) -> float:
    """The clusters that one element rests on in effect; infinite if it was not measured."""
    if not found.influence[:, j].any():
        return np.inf
    a = np.ones(len(w)) if found.loadings is None else found.loadings[:, j]
    rho = within_correlation(codes, found.influence[:, j] / np.where(a == 0, 1, a))
    variances = rho * np.bincount(codes, w * a) ** 2 + (1 - rho) * np.bincount(codes, (w * a) ** 2)
    return effective_count(variances, np.bincount(codes, w * a * a))


def _small_groups(panel: Panel, measured: dict[str, _Measured]) -> list[str]:
    """A warning if some groups have few clusters. Those with under two are NaN, and need none."""
    counts = {label: _clusters_in(panel, one.rows) for label, one in measured.items()}
    small = {label: count for label, count in counts.items() if 1 < count < FEW_CLUSTERS}
    return few_clusters(min(small.values()), f" behind {quoted(small, 3)}") if small else []


def _requests(**kinds: object) -> Iterator[_Request]:
    for kind, named in kinds.items():
        if named is not None and not isinstance(named, Mapping):
            raise ValueError(
                f"{kind} must be a dict whose keys name the statistics; got {named!r}."
            )
        for name, spec in (named or {}).items():
            if kind in ("means", "sds"):
                yield _Request(name, [spec], influence.mean if kind == "means" else influence.sd)
            elif kind == "medians":
                yield _Request(name, [spec], partial(influence.quantile, 0.5))
            elif isinstance(spec, str) or len(spec) != 2:
                form = "(y, x) or (y, [x1, x2])" if kind == "slopes" else "(column, level)"
                raise ValueError(f"{kind}['{name}'] must be {form}; got {spec!r}.")
            elif kind == "quantiles":
                check_between(f"The level of '{name}'", spec[1], 0, 1)
                yield _Request(name, [spec[0]], partial(influence.quantile, spec[1]))
            elif isinstance(spec[1], str):
                yield _Request(name, list(spec), partial(influence.slopes, name))
            else:
                elements = [(i,) for i in range(len(spec[1]))]
                yield _Request(name, [spec[0], *spec[1]], partial(influence.slopes, name), elements)
