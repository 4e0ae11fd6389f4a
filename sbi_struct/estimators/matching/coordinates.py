"""The box that point estimators search."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.model.space import ParameterSpace

_STEP = 1e-5


class Coordinates:
    """Positions in about prior sds: linear in a parameter with two bounds, otherwise its score.

    On scores alone a bound would lie at infinity, and an estimate on it would never converge.
    The box reaches `reach` scores each way.
    """

    def __init__(self, space: ParameterSpace, reach: float) -> None:
        self.space, self._whole = space, space.whole
        among_scores, among_values = space.elementwise
        bounded = np.isfinite(space.bounds[:, among_values]).all(0)
        self._at, self._to = among_scores[bounded], among_values[bounded]
        self._linear = len(self._to) == len(space.layout)
        typical = self._whole.values_of(self._whole.reference)[:, self._to]
        self._centre, self._unit = typical.mean(0), typical.std(0)
        self.low, self.high = self.extent(reach)

    def extent(self, reach: float) -> np.ndarray:
        """[lower or upper, coordinate], that many scores from the middle of the prior."""
        return self.of_scores(np.outer([-reach, reach], np.ones(self.space.dimension)))

    def of_scores(self, scores: np.ndarray) -> np.ndarray:
        positions = self.space.widen(scores).copy()
        values = self._whole.values_of(positions)[..., self._to]
        positions[..., self._at] = (values - self._centre) / self._unit
        return positions

    def position_of(self, value: Array) -> Array:
        linear = (value[self._to] - self._centre) / self._unit
        return linear if self._linear else self._scores_but_linear(value).at[self._at].set(linear)

    def _scores_but_linear(self, value: Array) -> Array:
        # Moved off their bounds, where a score's derivative is not finite.
        return self._whole.score_of(value.at[self._to].set(self._centre))

    def value_of(self, position: Array) -> Array:
        linear = self._centre + self._unit * position[self._at]
        return linear if self._linear else self._whole.value_of(position).at[self._to].set(linear)

    def values_of(self, positions: np.ndarray) -> np.ndarray:
        values = positions.copy() if self._linear else self._whole.values_of(positions)
        values[..., self._to] = self._centre + self._unit * positions[..., self._at]
        return values

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The derivatives of the values, as [..., value, coordinate]."""
        steps = _STEP * np.eye(self.space.dimension)
        if self._linear:
            return np.broadcast_to(np.diag(self._unit), (*positions.shape[:-1], *steps.shape))
        centre = positions.clip(self.low + _STEP, self.high - _STEP)[..., None, :]
        above, below = self.values_of(np.stack([centre + steps, centre - steps]))
        return (above - below).swapaxes(-1, -2) / (2 * _STEP)

    def admits(self, positions: Array) -> Array:
        """For traced rows of positions."""
        allows = jnp.vectorize(lambda x: self._whole.allows(self.value_of(x)), signature="(n)->()")
        return allows(positions)

    def admitted(self, positions: Any) -> np.ndarray:
        return self._whole.allowed(self.values_of(positions))
