"""Named arrays laid end to end in one vector."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import DataError, ModelError, quoted


class Triangle(NamedTuple):
    """Which entries of a square matrix are free, and how the others follow from them."""

    size: int
    symmetric: bool  # then the free entries are the upper ones. Otherwise it is lower triangular
    diagonal: bool  # whether that is free too. Otherwise it holds ones
    unit_rows: bool = False  # unless it gives each row a length of 1

    @property
    def free(self) -> tuple[np.ndarray, ...]:
        """The rows and the columns of the free entries."""
        gap = 0 if self.diagonal else 1
        return (
            np.triu_indices(self.size, gap) if self.symmetric else np.tril_indices(self.size, -gap)
        )

    @property
    def description(self) -> str:
        form = "symmetric" if self.symmetric else "lower triangular"
        rest = "rows of length 1" if self.unit_rows else "ones on its diagonal"
        return form if self.diagonal else f"{form}, with {rest}"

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


MOST_STORED = 1_000_000  # statistics or parameters that a file may claim


@record("Layout")
class Layout:
    """The names and shapes of some arrays, in the order the user wrote them.

    Attributes:
        shapes: Name → shape.
        labels: A label for each element of the vector, such as 'rho' or 'acf[0]'.
        slices: Name → its place in the vector.
        triangles: The matrices of which the vector holds only the free entries.
        integers: The names whose values are whole numbers.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        triangles: Mapping[str, Triangle] | None = None,
        integers: Collection[str] = (),
    ) -> None:
        self.shapes, self.triangles, self.integers = dict(shapes), dict(triangles or {}), integers
        self.labels: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, shape in self.shapes.items():
            indices = [",".join(map(str, index)) for index in np.ndindex(*shape)]
            own = self.packed(name, np.array(indices, object).reshape(shape))
            self.slices[name] = slice(len(self.labels), len(self.labels) + len(own))
            self.labels += [f"{name}[{index}]" if shape else name for index in own]
        if len(set(self.labels)) < len(self.labels):
            twice = {label for label in self.labels if self.labels.count(label) > 1}
            raise ModelError(f"{quoted(sorted(twice))} names two different values. Rename one.")

    def _asdict(self) -> dict[str, Any]:
        return {"shapes": self.shapes}

    @classmethod
    def from_fields(cls, shapes: dict[str, tuple[int, ...]]) -> "Layout":
        if sum(map(math.prod, shapes.values())) > MOST_STORED:
            raise ValueError(f"A file may name at most {MOST_STORED:,} values.")
        return cls(shapes)

    def __len__(self) -> int:
        return len(self.labels)

    def labels_of(self, name: str) -> list[str]:
        return self.labels[self.slices[name]]

    def split(self, vector: Any) -> dict[str, Any]:
        """Name → array, keeping any leading axes of `vector`."""
        return {name: self._whole(name, vector[..., at]) for name, at in self.slices.items()}

    def _whole(self, name: str, part: Any) -> Any:
        rows, shape = part.shape[:-1], self.shapes[name]
        if triangle := self.triangles.get(name):
            return triangle.unpack(part.reshape(*rows, *shape[:-2], len(triangle.free[0])))
        return (part.round().astype(int) if name in self.integers else part).reshape(rows + shape)

    def packed(self, name: str, array: Any) -> Any:
        """The elements of one array as the vector holds them, keeping any leading axes."""
        rows = array.shape[: array.ndim - len(self.shapes[name])]
        array = self.triangles[name].pack(array) if name in self.triangles else array
        return array.reshape(*rows, math.prod(array.shape[len(rows) :]))

    def checked(self, name: str, array: np.ndarray, what: str) -> np.ndarray:
        """`packed`, for a user's array. The rest of a matrix must follow from its free entries."""
        free = self.triangles.get(name)
        with np.errstate(invalid="ignore"):
            if free and not np.allclose(free.unpack(free.pack(array)), array, 1e-5, 1e-6):
                raise DataError(
                    f"{what} must be {free.description}. Give the whole matrix, or the entries "
                    f"{quoted(self.labels_of(name))}."
                )
        return self.packed(name, array)

    def describe(self, vector: np.ndarray) -> str:
        """A vector in words, such as 'rho=0.9, sigma=0.1'."""
        return ", ".join(
            f"{label}={value:.6g}" for label, value in zip(self.labels, vector, strict=True)
        )
