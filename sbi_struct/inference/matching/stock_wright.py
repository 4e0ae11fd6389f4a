"""The S sets of Stock and Wright (2000), which hold however weak the identification.

With k moments, their gaps g(θ) from the data's and the covariance Ω(θ) of those,

    S(θ) = g(θ)' Ω(θ)⁻¹ g(θ)

is a chi-square on k degrees of freedom at the true θ, and no Jacobian enters. To test some of the
parameters, S is minimized over the others, which takes one degree of freedom for each (their
theorem 3) if they are well identified. The strict test keeps all k, and so holds even if they are
not. The moments must be about normal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from sbi_struct.inference.gmm import JTest
from sbi_struct.inference.matching.profile import ProfileCriterion
from sbi_struct.inference.matching.search import PointAnswer
from sbi_struct.inference.measured import Measured
from sbi_struct.results.answer import Answer
from sbi_struct.results.sets import ConfidenceSets, grid_around

_Z_LIMIT = 4.0
_POINTS = 30


class SSets(ConfidenceSets):
    """Ω is the user's covariance if there is one, and otherwise the model's at each θ."""

    source = "Stock and Wright's S test"
    caveat = "It takes the moments as normal, and rejects more if the model does not fit."

    def __init__(self, answer: Answer, strict: bool) -> None:
        assert isinstance(answer, PointAnswer)
        point, self._answer, self._strict = answer.point, answer, strict
        if point.given is None and not point.search.moments.can_update:
            raise ValueError(
                "The S test needs the covariance at every parameter value, and only SMM simulates "
                "that. Pass infer(..., covariance=...), or calibrate with test='learned'."
            )
        self._criterion = ProfileCriterion(point, updating=point.given is None)
        self._coordinates = self._criterion.coordinates
        self._ends = self._coordinates.extent(_Z_LIMIT)
        bounds, extent = self._coordinates.space.bounds, self._coordinates.values_of(self._ends)
        near = np.abs(bounds - extent) < 1e-3 * np.diff(extent, axis=0)
        super().__init__(np.where(near, bounds, extent), bounds)

    def grid(self, j: int) -> np.ndarray:
        position = self._criterion.point.position
        sd = self._answer.sd[j] / self._coordinates.jacobian(position)[j, j]
        places = np.tile(position, (_POINTS, 1))
        low, high = self._ends[:, j]
        places[:, j] = grid_around(position[j], sd, low, high, _POINTS)
        return self._coordinates.values_of(places)[:, j]

    def tested(self, held: Sequence[int], values: np.ndarray) -> np.ndarray:
        coordinates, point = self._coordinates, self._criterion.point
        whole = np.tile(coordinates.values_of(point.position), (len(values), 1))
        whole[:, held] = values
        fixed = np.full_like(whole, np.nan)
        positions = coordinates.of_z(coordinates.space.z_of_rows(whole))
        fixed[:, held] = positions.clip(*self._ends)[:, held]
        S = np.nan_to_num(self._criterion.minimize(fixed).cost[:, 0], nan=np.inf)
        degrees = len(point.observed) - (0 if self._strict else whole.shape[1] - len(held))
        if not isinstance(measured := self._answer.measured, Measured):
            return special.chdtrc(degrees, S)
        return np.array([measured.j_test(JTest(s, degrees, np.nan)).p_value for s in S])
