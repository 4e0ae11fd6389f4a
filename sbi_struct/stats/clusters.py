"""Covariances that allow for clusters, in one way or in several."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.model.frames import trimmed_labels

FEW_CLUSTERS = 30
_NOT_POSITIVE = (
    "The covariance with clusters in several ways is not positive definite, as happens when one "
    "way has few clusters. The sum of the one-way covariances is used, which errs on the large "
    "side."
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
    return [
        f"There are only {count} clusters{within}, so the covariance is noisy and intervals from "
        "it tend to be too narrow. Prefer the covariance that the model implies."
    ]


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
    if unit.size and np.linalg.eigvalsh(total[varies] / unit)[0] < -1e-9:
        return alone, [_NOT_POSITIVE]
    return total, []
