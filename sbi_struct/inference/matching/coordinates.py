"""The box that point estimators search."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.inference.matching.workable import log_odds
from sbi_struct.model.space import ParameterSpace

_STEP = 1e-5


def saved_bounds(space: ParameterSpace, parts: dict[str, Any]) -> np.ndarray:
    """A fit whose file has no bounds was made with those that NumPyro declares."""
    return parts.get("bounds", space.declared_bounds)


class Coordinates:
    """Positions in about prior sds. The box reaches `reach` scores each way.

    On scores a bound lies at infinity, where an estimate would never converge and would look
    unidentified. So a position is linear in a parameter with two bounds, linear near a single
    bound and logarithmic far from it, and otherwise the parameter's score.

    A form from `workable` bars, like the constraint, the positions at which most simulations fail.
    `bounds` are those that a saved fit's positions were measured from; by default the prior's.
    """

    def __init__(
        self,
        space: ParameterSpace,
        reach: float,
        workable: Any = None,
        bounds: np.ndarray | None = None,
    ) -> None:
        bounds = space.bounds if bounds is None else bounds
        self.space, self._whole, self.workable = space, space.whole, workable
        self.barred = space.constraint is not None or workable is not None
        among_z, among_values = space.elementwise
        bounded = np.isfinite(bounds[:, among_values]).any(0)
        self._at, self._to = among_z[bounded], among_values[bounded]
        self._direct = len(self._to) == len(space.layout)
        lower, upper = bounds[:, self._to]
        typical = self._whole.values_of(self._whole.reference)[:, self._to]
        self._bound = np.where(np.isfinite(lower), lower, upper)
        self._width = np.median(np.abs(typical - self._bound), axis=0)
        self._bent = np.isinf(upper - lower)
        self._centre, self._unit = np.zeros_like(lower), np.ones_like(lower)
        self._centre, self._unit = self._place(typical).mean(0), self._place(typical).std(0)
        self.low, self.high = self.extent(reach)

    def _place(self, values: Any) -> Any:
        xp, distance = values.__array_namespace__(), (values - self._bound) / self._width
        return (xp.where(self._bent, xp.asinh(distance), distance) - self._centre) / self._unit

    def _value(self, places: Any) -> Any:
        xp, distance = places.__array_namespace__(), self._centre + self._unit * places
        return self._bound + self._width * xp.where(self._bent, xp.sinh(distance), distance)

    def extent(self, reach: float) -> np.ndarray:
        """[lower or upper, coordinate], that many scores from the middle of the prior."""
        return self.of_z(np.outer([-reach, reach], np.ones(self.space.dimension)))

    def of_z(self, z: np.ndarray) -> np.ndarray:
        positions = self.space.widen(z).copy()
        positions[..., self._at] = self._place(self._whole.values_of(positions)[..., self._to])
        return positions

    def position_of(self, value: Array) -> Array:
        places = self._place(value[self._to])
        if self._direct:
            return places
        # Moved off their bounds, where a score's derivative is not finite.
        inside = value.at[self._to].set(self._value(np.zeros(len(self._to))))
        return self._whole.z_of(inside).at[self._at].set(places)

    def value_of(self, position: Array) -> Array:
        values = self._value(position[self._at])
        return values if self._direct else self._whole.value_of(position).at[self._to].set(values)

    def values_of(self, positions: np.ndarray) -> np.ndarray:
        values = positions.copy() if self._direct else self._whole.values_of(positions)
        values[..., self._to] = self._value(positions[..., self._at])
        return values

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The derivatives of the values, as [..., value, coordinate]."""
        identity = np.eye(self.space.dimension)
        if self._direct:
            bends = np.cosh(self._bent * (self._centre + self._unit * positions))
            return identity * (self._width * self._unit * bends)[..., None]
        centre = positions.clip(self.low + _STEP, self.high - _STEP)[..., None, :]
        above, below = (self.values_of(centre + step * identity) for step in (_STEP, -_STEP))
        return (above - below).swapaxes(-1, -2) / (2 * _STEP)

    def admits(self, positions: Array) -> Array:
        """For traced rows of positions."""
        allows = jnp.vectorize(lambda x: self._whole.allows(self.value_of(x)), signature="(n)->()")
        return allows(positions) & self.works(positions)

    def admitted(self, positions: Any) -> np.ndarray:
        return self._whole.allowed(self.values_of(positions)) & self.works(positions)

    def works(self, positions: Any) -> Any:
        return np.True_ if self.workable is None else log_odds(self.workable, positions) > 0
