"""Named arrays laid end to end in one vector."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.model.triangle import Triangle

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

    def describe(self, vector: np.ndarray) -> str:
        """A vector in words, such as 'rho=0.9, sigma=0.1'."""
        return ", ".join(
            f"{label}={value:.6g}" for label, value in zip(self.labels, vector, strict=True)
        )
