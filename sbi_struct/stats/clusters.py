"""Covariances that allow for clusters, in one way or in several."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from sbi_struct.core.errors import DataError, Notice, warn
from sbi_struct.core.seeds import generator
from sbi_struct.model.frames import trimmed_labels

FEW_CLUSTERS, _MANY = 30, 200
_DRAWN, _RATIOS = 50, 10_000  # clusters, and draws of them
_NOT_POSITIVE = Notice(
    "multiway-covariance",
    "The covariance with clusters in several ways is not positive definite, as happens when one "
    "way has few clusters. The sum of the one-way covariances is used, which errs on the large "
    "side.",
)


def cluster_codes(labels: ArrayLike) -> np.ndarray:
    """Each row's cluster as a number from 0. There must be two clusters or more."""
    codes = pd.factorize(trimmed_labels(pd.Series(labels)))[0]
    if (codes < 0).any():
        raise DataError(
            f"The cluster is missing in row {np.argmax(codes < 0)}. Label every row, or drop it."
        )
    if codes.max(initial=0) < 1:
        raise DataError("There is only one cluster, or none. A covariance needs many.")
    return codes


def few_clusters(count: int, within: str = "") -> list[str]:
    """A warning if there are too few clusters to measure a covariance."""
    if count >= FEW_CLUSTERS:
        return []
    text = (
        f"There are only {count} clusters{within}, so the covariance is noisy, and infer widens "
        "its intervals for that. The covariance that the model implies may give narrower ones."
    )
    return [Notice("few-clusters", text)]


def effective_count(variances: np.ndarray, leverages: np.ndarray) -> float:
    """The number of equal clusters that would measure a variance as well as these do.

    Each adds this variance to a statistic, and has this share in its fit. The count is one more
    than the degrees of freedom of Bell and McCaffrey (2002). Where those are few they err on the
    low side, so it is then the count whose t ratio has the same 95% point.
    """
    v, h = variances / variances.sum(), leverages / leverages.sum()
    # The residuals' totals have the covariance diag(v) + hh' - hv' - vh' = diag(v) + uu' - vv'.
    u = h - v
    trace = 1 + u @ u - v @ v
    squares = v @ v + 2 * v @ (u * u - v * v) + (u @ u) ** 2 + (v @ v) ** 2 - 2 * (u @ v) ** 2
    count = 1 + max(trace**2 / max(squares, 1e-300), 1)
    if count >= FEW_CLUSTERS or np.isclose(count, np.count_nonzero(v)):
        return count
    large = np.argsort(-v)[:_DRAWN]  # the others' squares add up to what they are expected to
    rest = max(1 - v[large].sum(), 0)
    shocks = generator(0, "t ratio").standard_normal((_RATIOS, len(large) + 1))
    shocks *= np.sqrt([*v[large], rest])
    total = shocks.sum(1)
    measured = np.sum((shocks[:, :-1] - np.outer(total, h[large])) ** 2, 1) + rest
    counts = np.geomspace(np.count_nonzero(v) + 1e-9, 2, 200)
    point = np.quantile(np.abs(total) / np.sqrt(measured + 1e-300), 0.95)
    return max(count, float(np.interp(point, student_point(counts), counts)))


def student_point(clusters: np.ndarray) -> np.ndarray:
    """The 95% point of a mean's absolute t ratio, with a variance that divides by their number."""
    return special.stdtrit(clusters - 1, 0.975) * np.sqrt(clusters / (clusters - 1))


def within_correlation(codes: np.ndarray, residuals: np.ndarray) -> float:
    """Of two rows in one cluster. Each cluster counts alike, lest a large one decide it."""
    sizes, totals, squares = (np.bincount(codes, one) for one in (None, residuals, residuals**2))
    several = sizes > 1
    if not several.any() or not squares.any():
        return 0.0
    pairs = (totals**2 - squares)[several] / (sizes * (sizes - 1))[several]
    return float(np.clip(pairs.mean() / np.mean(squares[several] / sizes[several] + 1e-300), 0, 1))


def counted(
    matrix: np.ndarray,
    labels: Sequence[str],
    clusters: int,
    effective: Sequence[float] | np.ndarray = (),
    **attrs: object,
) -> pd.DataFrame:
    """A covariance as a table that knows how much data lies behind it. Any `warnings` are raised.

    `infer` reads that from its `attrs`. The counts also stand in its corner, which a file keeps.
    """
    table, corner = pd.DataFrame(matrix, labels, labels), f"{clusters} clusters"
    table.attrs = {"clusters": clusters} | {name: one for name, one in attrs.items() if one}
    if (least := min(effective, default=np.inf)) < min(0.9 * clusters, _MANY):
        table.attrs["effective"] = dict(zip(labels, map(float, effective), strict=True))
        corner += f", and {least:.1f} in effect"
    warn(table.attrs.get("warnings", ()))
    return table.rename_axis(corner)


def multiway(
    ways: Sequence[np.ndarray], one_way: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """The covariance of Cameron, Gelbach and Miller (2011), and any warning.

    For firms and years it is V(firm) + V(year) - V(firm and year), where `one_way(codes)` gives V.
    """
    alone = total = np.sum([one_way(codes) for codes in ways], 0)
    for size in range(2, len(ways) + 1):
        for some in combinations(ways, size):
            shared = np.unique(np.stack(some, 1), axis=0, return_inverse=True)[1].ravel()
            total = total - (-1) ** size * one_way(shared)
    varies = np.ix_(*[np.diag(alone) > 0] * 2)
    unit = np.outer(*[np.sqrt(np.diag(alone[varies]))] * 2)
    if len(ways) > 1 and unit.size and np.linalg.eigvalsh(total[varies] / unit)[0] < -1e-9:
        return alone, [_NOT_POSITIVE]
    return total, []
