"""The ways in which a bootstrap draws rows: by cluster, or in moving blocks."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.stats.clusters import cluster_codes
from sbi_struct.stats.long_run import bandwidth, independent_stretches
from sbi_struct.stats.rows import Rows


class Draw(NamedTuple):
    rows: np.ndarray
    numbering: np.ndarray | None = None  # each row's cluster, counted in the order drawn
    chosen: np.ndarray | None = None  # those clusters


class Clusters:
    """Whole clusters, drawn with replacement.

    Attributes:
        name: Of the column or level that holds them, if one does.
        count: The independent units behind the covariance.
        balanced: Whether every sample has the same number of rows, and so compiles once.
    """

    def __init__(self, labels: ArrayLike, n: int, name: Hashable = None) -> None:
        self.codes, self.name = cluster_codes(labels), name
        if len(self.codes) != n:
            raise DataError(
                f"cluster has {len(self.codes):,} labels for {n:,} rows. Give one for each."
            )
        self.order = np.argsort(self.codes, kind="stable")  # the rows, cluster by cluster
        self.sizes = np.bincount(self.codes)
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

    def __init__(self, length: int, n: int) -> None:
        check_count("block, unless 'auto',", length)
        if length > n / 2:
            raise DataError(f"block={length} is too long for {n:,} rows. Use at most {n // 2:,}.")
        self.n, self.length = n, int(length)
        self.count, self.balanced = independent_stretches(n, lags=self.length - 1), True

    @classmethod
    def suited_to(cls, rows: Rows, least: int = 1) -> "Blocks":
        """As long as the means and variances of the most persistent column need."""
        x = rows.matrix if rows.sorted.all() else rows.matrix[:, ~rows.sorted]  # as years are
        length = max(bandwidth(np.hstack([x, (x - x.mean(0)) ** 2])), least)
        return cls(max(min(length, rows.n // 4), 1), rows.n)

    def draw(self, rng: np.random.Generator) -> Draw:
        starts = rng.integers(self.n - self.length + 1, size=-(-self.n // self.length))
        return Draw((starts[:, None] + np.arange(self.length)).ravel()[: self.n])

    def rotated(self, share: float) -> Draw:
        """Every row once, starting from that share of the way through them."""
        return Draw(np.roll(np.arange(self.n), round(share * self.n)))

    def shuffled(self, rng: np.random.Generator) -> Draw:
        return Draw(rng.permutation(self.n))
