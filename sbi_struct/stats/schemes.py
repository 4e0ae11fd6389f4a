"""The ways in which a bootstrap draws rows: by cluster, or in moving blocks."""

from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.stats.long_run import bandwidth, independent_stretches
from sbi_struct.stats.panel import few_clusters
from sbi_struct.stats.panel_table import cluster_codes
from sbi_struct.stats.rows import arrays


class Draw(NamedTuple):
    rows: np.ndarray
    numbering: np.ndarray | None = None  # each row's cluster, counted in the order drawn


class Clusters(NamedTuple):
    codes: np.ndarray  # of each row
    order: np.ndarray  # the rows, cluster by cluster
    sizes: np.ndarray

    @classmethod
    def of(cls, labels: Any, n: int) -> "Clusters":
        codes = cluster_codes(labels)
        if len(codes) != n:
            raise DataError(f"cluster has {len(codes):,} labels for {n:,} rows. Give one for each.")
        return cls(codes, np.argsort(codes, kind="stable"), np.bincount(codes))

    @property
    def balanced(self) -> bool:
        return bool(np.ptp(self.sizes) == 0)

    @property
    def counted(self) -> dict[str, int]:
        return {"clusters": len(self.sizes)}

    @property
    def warnings(self) -> list[str]:
        return few_clusters(len(self.sizes))

    def draw(self, rng: np.random.Generator) -> Draw:
        return self._joined(rng.integers(len(self.sizes), size=len(self.sizes)))

    def rotated(self, share: float) -> Draw:
        """Every cluster once, starting from that share of the way through them."""
        if not share:
            return Draw(np.arange(len(self.codes)), self.codes)
        return self._joined(np.roll(np.arange(len(self.sizes)), round(share * len(self.sizes))))

    def _joined(self, chosen: np.ndarray) -> Draw:
        numbering = np.repeat(np.arange(len(chosen)), self.sizes[chosen])
        shift = self.sizes.cumsum()[chosen] - self.sizes[chosen].cumsum()
        return Draw(self.order[np.arange(len(numbering)) + shift[numbering]], numbering)


class Blocks(NamedTuple):
    """Independent rows are blocks of length 1."""

    n: int
    length: int

    @classmethod
    def of(cls, data: Any, n: int, block: Any) -> "Blocks":
        if isinstance(block, str) and block == "auto":
            columns = arrays(data)
            parts = columns.values() if isinstance(columns, dict) else [columns]
            x = np.nan_to_num(np.hstack([part.reshape(n, -1) for part in parts]).astype(float))
            block = int(np.clip(bandwidth(np.hstack([x, (x - x.mean(0)) ** 2])), 1, max(n // 4, 1)))
        length = 1 if block is None else block
        check_count("block, unless 'auto',", length)
        if length > n / 2:
            raise DataError(f"block={length} is too long for {n:,} rows. Use at most {n // 2:,}.")
        return cls(n, length)

    @property
    def balanced(self) -> bool:
        return True

    @property
    def counted(self) -> dict[str, int]:
        return {"clusters": independent_stretches(self.n, lags=self.length - 1)}

    @property
    def warnings(self) -> list[str]:
        return []

    def draw(self, rng: np.random.Generator) -> Draw:
        starts = rng.integers(self.n - self.length + 1, size=-(-self.n // self.length))
        return Draw((starts[:, None] + np.arange(self.length)).ravel()[: self.n])

    def rotated(self, share: float) -> Draw:
        """Every row once, starting from that share of the way through them."""
        return Draw(np.roll(np.arange(self.n), round(share * self.n)))
