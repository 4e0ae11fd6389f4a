"""A correlation or covariance matrix, or its Cholesky factor, held by its free entries."""

from typing import Any, NamedTuple

import numpy as np


class Triangle(NamedTuple):
    """Which entries of a square matrix are free, and how the others follow from them."""

    size: int
    symmetric: bool  # then the free entries are the upper ones. Otherwise it is lower triangular
    diagonal: bool  # whether that is free too. Otherwise it holds ones
    unit_rows: bool = False  # unless it gives each row a length of 1

    @property
    def free(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the free entries."""
        gap = int(not self.diagonal)
        size = self.size
        return np.triu_indices(size, gap) if self.symmetric else np.tril_indices(size, -gap)

    def pack(self, matrix: Any) -> Any:
        """The free entries along a last axis."""
        return matrix[..., *self.free]

    def unpack(self, entries: Any) -> Any:
        """The matrices with these free entries."""
        xp, (rows, columns) = entries.__array_namespace__(), self.free
        source = np.eye(self.size, dtype=int)  # 0 and 1 stand for themselves
        source[rows, columns] = 2 + np.arange(len(rows))
        source = np.maximum(source, source.T) if self.symmetric else source
        fixed = xp.broadcast_to(xp.arange(2, dtype=entries.dtype), (*entries.shape[:-1], 2))
        matrix = xp.concat([fixed, entries], axis=-1)[..., source]
        if not self.unit_rows:
            return matrix
        below = xp.tril(matrix, k=-1)
        return below + np.eye(self.size) * xp.sqrt(1 - xp.sum(below**2, axis=-1, keepdims=True))
