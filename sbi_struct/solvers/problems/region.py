"""Ranges by name, and the unit box that they are mapped to."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError
from sbi_struct.model.layout import Layout
from sbi_struct.solvers.problems.chains import MarkovChain, check_chain, position

Named = dict[str, Array]
Ranges = Mapping[str, Any]  # name → (low, high), or for a state a MarkovChain

_ROUNDING = 1e-6


def as_arrays(ranges: Ranges) -> dict[str, Any]:
    return {name: _as_arrays(entry) for name, entry in ranges.items()}


def _as_arrays(entry: Any) -> tuple[Array, ...]:
    parts = tuple(jnp.asarray(part, float) for part in entry)
    return MarkovChain(*parts) if isinstance(entry, MarkovChain) else parts


def layout_of(ranges: Ranges) -> Layout:
    def shape(entry: Any) -> tuple[int, ...]:
        return () if isinstance(entry, MarkovChain) else np.broadcast(*entry).shape

    return Layout({name: shape(entry) for name, entry in ranges.items()})


def to_unit(values: Mapping[str, Any], ranges: Ranges) -> Array:
    """Each value's place in its range, from -1 to 1. A chain's values are evenly spaced."""
    places = [jnp.zeros(0)]
    for name, entry in ranges.items():
        if isinstance(entry, MarkovChain):
            place = 2 * position(entry, values[name]) / (len(entry.values) - 1) - 1
        else:
            place = (2 * values[name] - entry[0] - entry[1]) / (entry[1] - entry[0])
        places.append(place.astype(float).ravel())
    return jnp.concatenate(places)


def from_unit(places: Named, ranges: Ranges) -> Named:
    def value(place: Array, entry: Any) -> Array:
        if isinstance(entry, MarkovChain):  # equal shares of the interval
            size = len(entry.values)
            return entry.values[jnp.clip((place + 1) / 2 * size, 0, size - 1).astype(int)]
        return (entry[0] + entry[1] + place * (entry[1] - entry[0])) / 2

    return {name: value(places[name], entry) for name, entry in ranges.items()}


def outside(value: Array, entry: Any) -> Array:
    """Whether any element lies outside the range, or is not a value of the chain."""
    if isinstance(entry, MarkovChain):
        gap = jnp.abs(entry.values - value[..., None]).min(-1)
        return jnp.any(gap > _ROUNDING * jnp.ptp(entry.values))
    low, high = entry
    return jnp.any(jnp.abs(2 * value - low - high) > (1 + _ROUNDING) * (high - low))


def is_infinite(bound: Any) -> bool:
    """A bound that is computed from states or parameters counts as finite."""
    return not isinstance(bound, jax.core.Tracer) and bool(np.isinf(bound).any())


def check_ranges(what: str, ranges: Any, where: str = "") -> None:
    """`what` is the problem's field. Only controls may be unbounded, or have equal bounds."""
    if not isinstance(ranges, Mapping):
        raise ModelError(f"{what} must be a dict from names to (low, high); got {ranges!r}.")
    for name, entry in ranges.items():
        if isinstance(entry, MarkovChain) and what == "states":
            check_chain(name, entry)
            continue
        try:
            low, high = np.broadcast_arrays(*(np.asarray(bound, float) for bound in entry))
        except (TypeError, ValueError):
            low = high = np.array(np.nan)
        if what == "controls":
            uniform = all(np.isinf(bound).all() == np.isinf(bound).any() for bound in (low, high))
            sound = uniform and (low <= high).all()
        else:
            sound = (low < high).all() and np.isfinite(high - low).all()
        if not sound or isinstance(entry, MarkovChain) or not low.size:
            raise ModelError(
                f"The range of '{name}' in {what} is {entry!r}{where}. Give two "
                f"{'' if what == 'controls' else 'finite '}numbers (low, high), the lower one "
                "first, or two arrays for a vector."
            )
