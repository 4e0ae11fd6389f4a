"""Named arrays laid end to end in one vector."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError, quoted

MOST_STORED = 1_000_000  # statistics or parameters that a file may claim


@record("Layout")
class Layout:
    """The names and shapes of some arrays, in the order the user wrote them.

    Attributes:
        shapes: Name → shape.
        labels: A label for each element of the vector, such as 'rho' or 'acf[0]'.
        slices: Name → its place in the vector.
    """

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.labels: list[str] = []
        self.slices: dict[str, slice] = {}
        for name, shape in self.shapes.items():
            start = len(self.labels)
            self.slices[name] = slice(start, start + math.prod(shape))
            self.labels += [
                f"{name}[{','.join(map(str, index))}]" if shape else name
                for index in np.ndindex(*shape)
            ]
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
        return {
            name: vector[..., self.slices[name]].reshape(vector.shape[:-1] + shape)
            for name, shape in self.shapes.items()
        }

    def describe(self, vector: np.ndarray) -> str:
        """A vector in words, such as 'rho=0.9, sigma=0.1'."""
        return ", ".join(
            f"{label}={value:.6g}" for label, value in zip(self.labels, vector, strict=True)
        )
