"""The ways in which a bootstrap draws rows: by cluster, or in moving blocks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.stats.clusters import cluster_codes
from sbi_struct.stats.long_run import bandwidth, independent_stretches
from sbi_struct.stats.rows import arrays

_SIGNIFICANT = 4.0  # standard errors of an autocorrelation
_APART = 10  # rows


def columns_of(data: Any, n: int) -> np.ndarray:
    """The numbers as [row, column], with each gap at its column's mean."""
    found = arrays(data)
    parts = found.values() if isinstance(found, dict) else [found]
    x = pd.DataFrame(np.hstack([np.zeros((n, 0)), *(part.reshape(n, -1) for part in parts)]))
    x = x.where(np.isfinite(x))
    return x.fillna(x.mean()).loc[:, x.std() > 0].to_numpy(float)


def is_sorted(x: np.ndarray) -> np.ndarray:
    """Which columns run one way, but for a few fresh starts, as within groups."""
    steps = np.diff(x, axis=0)
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    return np.asarray(np.minimum(up, down) <= (up + down) / 20)


def is_serial(data: Any, n: int) -> bool:
    """Whether rows without dates resemble their neighbours, in level or in spread.

    Sorting a cross-section has that effect too, but then rows some way apart are as alike as
    neighbours. A sorted table in which they are not is refused, since it may be a panel.
    """
    x = columns_of(data, n)
    free = x[:, ~is_sorted(x)]
    ranks = np.hstack([pd.DataFrame(one).rank() for one in (free, np.abs(free - free.mean(0)))])
    centred = ranks - (n + 1) / 2

    def t_ratios(lag: int) -> np.ndarray:
        return n**0.5 * (centred[lag:] * centred[:-lag]).sum(0) / ((centred**2).sum(0) + 1e-300)

    if not (np.abs(t_ratios(1)) > _SIGNIFICANT).any():
        return False
    counts = np.ptp(steps := np.diff(x, axis=0), axis=0) < 1e-9 * np.abs(steps).max(0)
    if not (is_sorted(x) & ~counts).any():
        return True
    if (np.abs(t_ratios(1) - t_ratios(min(_APART, n - 1))) > _SIGNIFICANT * 2**0.5).any():
        raise DataError(
            "Neighbouring rows are alike, and the table is sorted by one of its columns, so it is "
            "unclear how they depend on one another. Pass cluster= for groups, block='auto' for a "
            "time series, or block=1 for a cross-section that is only sorted."
        )
    return False


class Draw(NamedTuple):
    rows: np.ndarray
    numbering: np.ndarray | None = None  # each row's cluster, counted in the order drawn
    chosen: np.ndarray | None = None  # those clusters


class Clusters:
    """Whole clusters, drawn with replacement.

    Attributes:
        count: The independent units behind the covariance.
        balanced: Whether every sample has the same number of rows, and so compiles once.
    """

    def __init__(self, labels: ArrayLike, n: int) -> None:
        self.codes = codes = cluster_codes(labels)
        if len(codes) != n:
            raise DataError(f"cluster has {len(codes):,} labels for {n:,} rows. Give one for each.")
        self.order = np.argsort(codes, kind="stable")  # the rows, cluster by cluster
        self.sizes = np.bincount(codes)
        self.count, self.balanced = len(self.sizes), bool(np.ptp(self.sizes) == 0)

    def draw(self, rng: np.random.Generator) -> Draw:
        return self._joined(rng.integers(self.count, size=self.count))

    def rotated(self, share: float) -> Draw:
        """Every cluster once, starting from that share of the way through them."""
        if not share:
            return Draw(np.arange(len(self.codes)), self.codes)
        return self._joined(np.roll(np.arange(self.count), round(share * self.count)))

    def shuffled(self, rng: np.random.Generator) -> Draw:
        return self._joined(rng.permutation(self.count))

    def _joined(self, chosen: np.ndarray) -> Draw:
        numbering = np.repeat(np.arange(len(chosen)), self.sizes[chosen])
        shift = self.sizes.cumsum()[chosen] - self.sizes[chosen].cumsum()
        return Draw(self.order[np.arange(len(numbering)) + shift[numbering]], numbering, chosen)


class Blocks:
    """Moving blocks, with the attributes of `Clusters`. Independent rows are blocks of length 1."""

    def __init__(self, data: object, n: int, block: int | str | None, least: int = 1) -> None:
        if isinstance(block, str) and block == "auto":
            x = columns_of(data, n)
            x = x if is_sorted(x).all() else x[:, ~is_sorted(x)]  # such as a column of years
            block = max(bandwidth(np.hstack([x, (x - x.mean(0)) ** 2])), least)
            block = int(np.clip(block, 1, max(n // 4, 1)))
        if block is not None:
            check_count("block, unless 'auto',", block)
        self.n, self.length = n, int(block or 1)
        if self.length > n / 2:
            raise DataError(f"block={block} is too long for {n:,} rows. Use at most {n // 2:,}.")
        self.count, self.balanced = independent_stretches(n, lags=self.length - 1), True

    def draw(self, rng: np.random.Generator) -> Draw:
        starts = rng.integers(self.n - self.length + 1, size=-(-self.n // self.length))
        return Draw((starts[:, None] + np.arange(self.length)).ravel()[: self.n])

    def rotated(self, share: float) -> Draw:
        """Every row once, starting from that share of the way through them."""
        return Draw(np.roll(np.arange(self.n), round(share * self.n)))

    def shuffled(self, rng: np.random.Generator) -> Draw:
        return Draw(rng.permutation(self.n))
