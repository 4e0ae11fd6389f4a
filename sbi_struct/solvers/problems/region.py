"""Ranges by name: from states and parameters to the unit box, and from a net to the controls."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError
from sbi_struct.model.layout import Layout
from sbi_struct.solvers.problems import chains
from sbi_struct.solvers.problems.chains import Discrete, Finite, MarkovChain, position

Named = dict[str, Array]
Ranges = Mapping[str, Any]  # name → (low, high), or for a state a LogRange, MarkovChain or Discrete

_ROUNDING = 1e-6
_HALF = np.log(2)
# Of a net's output, by the bounds that bind. An output of zero is mid-range, so they lie on both
# sides. They and `bounded` give stored weights their meaning, and are part of the file format.
OUTPUT_LIMITS = {
    None: (-np.inf, np.inf),
    "lower": (-_HALF, np.inf),
    "upper": (-np.inf, _HALF),
    "both": (-1.0, 1.0),
}


class LogRange(NamedTuple):
    """The range of a state such as wealth, whose policy bends most near its lower end.

    A net sees log(x - low + unit) in place of x, and a grid's points are evenly spaced in that.

    Args:
        unit: Below this distance from `low`, the spacing is about even. By default `low` if that is
            positive, which gives log x, and otherwise a hundredth of the range.
    """

    low: Any
    high: Any
    unit: Any = None

    def place(self, value: Array, dtype: Any = float) -> Array:
        """From -1 to 1, and continued in a straight line below the range."""
        x = ((value - self.low) / self.unit).astype(dtype)
        stretched = jnp.where(x > 0, jnp.log(1 + jnp.abs(x)), x).astype(float)
        return 2 * stretched / jnp.log1p((self.high - self.low) / self.unit) - 1

    def value(self, place: Array) -> Array:
        stretched = (place + 1) / 2 * jnp.log1p((self.high - self.low) / self.unit)
        return self.low + self.unit * jnp.where(stretched > 0, jnp.expm1(stretched), stretched)


def as_arrays(ranges: Ranges) -> dict[str, Any]:
    return {name: _as_arrays(entry) for name, entry in ranges.items()}


def _as_arrays(entry: Any) -> Any:
    if isinstance(entry, Discrete):
        return Discrete(np.asarray(entry.values, float))
    parts = [x if x is None or callable(x) else jnp.asarray(x, float) for x in entry]
    if isinstance(entry, MarkovChain) and not callable(entry.probabilities):
        parts[1] /= parts[1].sum(-1, keepdims=True)  # which rounding may have left off 1
    if isinstance(entry, LogRange) and entry.unit is None:
        low, high = parts[:2]
        return LogRange(low, high, jnp.where(low > 0, low, (high - low) / 100))
    return type(entry)(*parts) if isinstance(entry, MarkovChain | LogRange) else tuple(parts)


def layout_of(ranges: Ranges) -> Layout:
    def shape(entry: Any) -> tuple[int, ...]:
        return () if isinstance(entry, Finite) else np.broadcast(*tuple(entry)[:2]).shape

    return Layout({name: shape(entry) for name, entry in ranges.items()})


def to_unit(values: Mapping[str, Any], ranges: Ranges) -> Array:
    """Each value's place in its range, from -1 to 1. Finite values are evenly spaced."""
    places = [jnp.zeros(0)]
    for name, entry in ranges.items():
        if isinstance(entry, Finite):
            place = 2 * position(entry, values[name]) / (len(entry.values) - 1) - 1
        elif isinstance(entry, LogRange):
            place = entry.place(values[name])
        else:
            place = (2 * values[name] - entry[0] - entry[1]) / (entry[1] - entry[0])
        places.append(place.astype(float).ravel())
    return jnp.concatenate(places)


def from_unit(places: Named, ranges: Ranges) -> Named:
    def value(place: Array, entry: Any) -> Array:
        if isinstance(entry, Finite):  # equal shares of the interval
            values, size = jnp.asarray(entry.values), len(entry.values)
            return values[jnp.clip((place + 1) / 2 * size, 0, size - 1).astype(int)]
        if isinstance(entry, LogRange):
            return entry.value(place)
        return (entry[0] + entry[1] + place * (entry[1] - entry[0])) / 2

    return {name: value(places[name], entry) for name, entry in ranges.items()}


def outside(value: Array, entry: Any) -> Array:
    """Whether any element lies outside the range, or is not one of the values."""
    if isinstance(entry, Finite):
        gap = jnp.abs(jnp.asarray(entry.values)[position(entry, value)] - value)
        return jnp.any(gap > _ROUNDING * jnp.ptp(entry.values))
    low, high = entry[:2]
    return jnp.any(jnp.abs(2 * value - low - high) > (1 + _ROUNDING) * (high - low))


def is_infinite(bound: Any) -> bool:
    """A bound that is computed from states or parameters counts as finite."""
    return not isinstance(bound, jax.core.Tracer) and bool(np.isinf(bound).any())


def bounded(output: Array, ends: Any, binding: str | None) -> Array:
    """A control, which rises with a net's `output` and is on a binding bound at that one's limit.

    This is Robinson's normal map: the output is clipped, and what was clipped off is the
    constraint's multiplier. The kink is then exact, and the optimality condition stays linear in
    the expectation, as unbiased Monte Carlo needs.
    """
    low, high = ends
    if binding == "both":
        return low + (high - low) * (output + 1) / 2
    if binding == "upper":
        gap = output - _HALF
        return high + (gap if is_infinite(low) else (high - low) * jnp.expm1(gap))
    if binding == "lower":
        gap = output + _HALF
        return low + (gap if is_infinite(high) else (low - high) * jnp.expm1(-gap))
    if is_infinite(low):
        return output if is_infinite(high) else high - jnp.exp(-output)
    return low + (jnp.exp(output) if is_infinite(high) else (high - low) * jax.nn.sigmoid(output))


def describe(values: Named) -> str:
    """For a message: ' at a=1, b=2'."""
    show = partial(np.array2string, precision=4, threshold=4)
    listed = ", ".join(f"{name}={show(np.array(value))}" for name, value in values.items())
    return f" at {listed}" if values else ""


def check_ranges(what: str, ranges: Any, where: str = "") -> None:
    """`what` is the problem's field. Only controls may be unbounded, or have equal bounds."""
    if not isinstance(ranges, Mapping):
        raise ModelError(f"{what} must be a dict from names to (low, high); got {ranges!r}.")
    for name, entry in ranges.items():
        if isinstance(entry, MarkovChain) and what == "states":
            chains.check_chain(name, entry)
            continue
        if isinstance(entry, Discrete) and what == "states":
            chains.check_values(f"The state '{name}'", entry.values)
            if entry.probabilities is not None:
                raise ModelError(
                    f"The state '{name}' is Discrete, so transition moves it and it takes no "
                    "probabilities. Use a MarkovChain, or list it in shocks."
                )
            continue
        stretched = isinstance(entry, LogRange) and what == "states"
        if stretched and entry.unit is not None and not np.all(np.asarray(entry.unit) > 0):
            raise ModelError(f"The unit of '{name}' is {entry.unit}{where}. It must be positive.")
        try:
            ends = entry[:2] if stretched else entry
            low, high = np.broadcast_arrays(*(np.asarray(bound, float) for bound in ends))
        except (TypeError, ValueError):
            low = high = np.array(np.nan)
        if what == "controls":
            uniform = all(np.isinf(bound).all() == np.isinf(bound).any() for bound in (low, high))
            sound = uniform and (low <= high).all()
        else:
            sound = (low < high).all() and np.isfinite(high - low).all()
        if not sound or isinstance(entry, Finite) or not low.size:
            raise ModelError(
                f"The range of '{name}' in {what} is {entry!r}{where}. Give two "
                f"{'' if what == 'controls' else 'finite '}numbers (low, high), the lower one "
                "first, or two arrays for a vector."
            )
