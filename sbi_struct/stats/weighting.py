"""The options `weights`, `where`, `by` and `groups`, which every building block takes.

All come down to a weight for each entry. An entry that is left out has a weight of zero, and its
value is replaced, so that a NaN there reaches neither a statistic nor its derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

By = ArrayLike | tuple[ArrayLike, ...] | None
Groups = int | Sequence[float] | Sequence[int | Sequence[float]] | None


def floats(x: ArrayLike) -> Array:
    """`x` as a float array, keeping float32 where it was chosen."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def vector(x: ArrayLike) -> Array:
    """`x` as one series of floats."""
    x = floats(x)
    if x.ndim != 1:
        raise ValueError(
            f"Expected one series; got shape {x.shape}. Use jax.vmap for several, or where=True "
            "to pool a panel [unit, period]."
        )
    return x


def present(x: Array, w: Array) -> Array:
    """`x` with zeros where it has no weight."""
    return jnp.where(w != 0, x, 0)


def weighted_mean(x: Array, w: Array) -> Array:
    return jnp.sum(w * present(x, w)) / jnp.sum(w)


class Selection(NamedTuple):
    """Which entries count, how much, and in which group."""

    weights: ArrayLike | None
    where: ArrayLike | None
    by: By
    groups: Groups

    @property
    def plain(self) -> bool:
        """Whether none of the options is given."""
        return all(option is None for option in self)

    def series(self, x: ArrayLike) -> Array:
        """`x` as floats. Only with an option may it be a panel."""
        return vector(x) if self.plain else floats(x)

    def apply(self, block: Callable[[Array], Any], shape: tuple[int, ...]) -> Any:
        """`block(w)` for weights of this shape, with a first axis for each grouping."""
        w = self._shaped("weights", floats(1.0 if self.weights is None else self.weights), shape)
        if self.where is not None:
            w = jnp.where(self._shaped("where", _mask(self.where), shape), w, 0)
        w = jnp.where(w < 0, jnp.nan, w)
        for labels, values in reversed(self._groupings()):
            block = _for_each(block, self._shaped("by", jnp.asarray(labels), shape), values)
        return block(w)

    def _groupings(self) -> list[tuple[Any, np.ndarray]]:
        if self.by is None and self.groups is None:
            return []
        several = isinstance(self.by, tuple)
        by, groups = cast(Any, (self.by, self.groups) if several else ([self.by], [self.groups]))
        paired = isinstance(groups, Sequence) and len(groups) == len(by)
        if not paired or any(one is None for one in (*by, *groups)):
            raise ValueError(
                "by and groups go together: by holds each entry's group, and groups lists them all "
                "or counts them from 0, as in by=age_group, groups=7. For several, give two tuples."
            )
        values = [
            np.arange(one) if isinstance(one, int | np.integer) else np.asarray(one)
            for one in groups
        ]
        if any(one.dtype.kind not in "biuf" or one.ndim != 1 for one in values):
            raise ValueError(f"groups must be a count or a list of numbers; got {self.groups!r}.")
        return list(zip(by, values, strict=True))

    @staticmethod
    def _shaped(name: str, array: Array, shape: tuple[int, ...]) -> Array:
        if array.ndim not in (0, len(shape)) or any(
            own not in (1, size) for own, size in zip(array.shape, shape, strict=False)
        ):
            raise ValueError(
                f"{name} has shape {array.shape}, and the data {shape}. Give it the same axes. In "
                "a panel, x[:, None] gives one value to each unit."
            )
        return jnp.broadcast_to(array, shape)


def _mask(where: ArrayLike) -> Array:
    """True where it is true or 1, as an indicator in observed data may be."""
    where = jnp.asarray(where)
    return where if where.dtype == bool else (where != 0) & ~jnp.isnan(where)


def _for_each(block: Callable[[Array], Any], labels: Array, values: np.ndarray) -> Any:
    return lambda w: jax.vmap(lambda value: block(jnp.where(labels == value, w, 0)))(values)
