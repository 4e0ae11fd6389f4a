"""The box that point estimators search."""

from typing import Any

import numpy as np
from jax import Array

from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.feasible import FeasibleRegion

_STEP = 1e-5


def straightened(bounds: np.ndarray) -> np.ndarray:
    """The parameters whose positions are not their z: those with a bound.

    Duarte and Fonseca (2026) search the logit of each parameter (42). On such a scale a bound lies
    at infinity, where an estimate never converges and looks unidentified.
    """
    return np.isfinite(bounds).any(0)


class Coordinates:
    """The positions that a search moves through, in units of about one prior sd.

    A position is linear in a parameter with two bounds. It is linear near a single bound and
    logarithmic far from it. Otherwise it is the parameter's standard-normal coordinate z. Stored
    pilots and nets are measured in these positions, so their definition is part of the file format.

    Args:
        z_limit: The box, from `low` to `high`, runs from z = -z_limit to z_limit.
        feasible: Like the constraint, it bars the positions at which most simulations fail.
        bounds: Those that a saved fit's positions were measured from; by default the prior's.
    """

    def __init__(
        self,
        space: ParameterSpace,
        z_limit: float,
        feasible: FeasibleRegion | None = None,
        bounds: np.ndarray | None = None,
    ) -> None:
        bounds = space.bounds if bounds is None else bounds
        self.space, self._whole, self._feasible = space, space.whole, feasible
        self.barred = space.constraint is not None or feasible is not None
        among_z, among_values = space.elementwise
        bounded = straightened(bounds[:, among_values])
        self._at, self._to = among_z[bounded], among_values[bounded]
        self._direct = len(self._to) == len(space.layout)
        lower, upper = bounds[:, self._to]
        typical = self._whole.values_of(self._whole.reference)[:, self._to]
        self._bound = np.where(np.isfinite(lower), lower, upper)
        self._width = np.median(np.abs(typical - self._bound), axis=0)
        self._bent = np.isinf(upper - lower)
        self._centre, self._unit = np.zeros_like(lower), np.ones_like(lower)
        self._centre, self._unit = self._place(typical).mean(0), self._place(typical).std(0)
        self.low, self.high = self.extent(z_limit)

    def _place(self, values: Any) -> Any:
        xp, distance = values.__array_namespace__(), (values - self._bound) / self._width
        return (xp.where(self._bent, xp.asinh(distance), distance) - self._centre) / self._unit

    def _value(self, places: Any) -> Any:
        xp, distance = places.__array_namespace__(), self._centre + self._unit * places
        return self._bound + self._width * xp.where(self._bent, xp.sinh(distance), distance)

    def extent(self, z_limit: float) -> np.ndarray:
        """[lower or upper, coordinate], where z is -z_limit and z_limit."""
        return self.of_z(np.outer([-z_limit, z_limit], np.ones(self.space.dimension)))

    def of_z(self, z: np.ndarray) -> np.ndarray:
        positions = self.space.widen(z).copy()
        positions[..., self._at] = self._place(self._whole.values_of(positions)[..., self._to])
        return positions

    def position_of(self, value: Array) -> Array:
        places = self._place(value[self._to])
        if self._direct:
            return places
        # Moved off their bounds, where the derivative of z is not finite.
        inside = value.at[self._to].set(self._value(np.zeros(len(self._to))))
        return self._whole.z_of(inside).at[self._at].set(places)

    def value_of(self, position: Array) -> Array:
        values = self._value(position[self._at])
        return values if self._direct else self._whole.value_of(position).at[self._to].set(values)

    def values_of(self, positions: np.ndarray) -> np.ndarray:
        values = positions.copy() if self._direct else self._whole.values_of(positions)
        values[..., self._to] = self._value(positions[..., self._at])
        return values

    def jacobian(self, positions: np.ndarray) -> np.ndarray:
        """The derivatives of the values, as [..., value, coordinate]."""
        identity = np.eye(self.space.dimension)
        if self._direct:
            bends = np.cosh(self._bent * (self._centre + self._unit * positions))
            return identity * (self._width * self._unit * bends)[..., None]
        centre = positions.clip(self.low + _STEP, self.high - _STEP)[..., None, :]
        above, below = (self.values_of(centre + step * identity) for step in (_STEP, -_STEP))
        return (above - below).swapaxes(-1, -2) / (2 * _STEP)

    def admitted(self, positions: np.ndarray) -> np.ndarray:
        """Whether the constraint and the feasible region allow each position."""
        return self._whole.allowed(self.values_of(positions)) & self.is_feasible(positions)

    def is_feasible(self, positions: np.ndarray) -> np.ndarray | np.bool_:
        return np.True_ if self._feasible is None else self._feasible.holds(positions)
