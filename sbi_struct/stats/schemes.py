"""The ways in which a bootstrap draws rows: by cluster, or in moving blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.stats.clusters import cluster_codes
from sbi_struct.stats.dependence import columns_of, is_sorted
from sbi_struct.stats.long_run import bandwidth, independent_stretches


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
