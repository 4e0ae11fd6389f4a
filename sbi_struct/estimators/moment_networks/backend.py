"""Estimates and expected moments from fitted `MomentNetworks`."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import DataError, Notice
from sbi_struct.estimators.moment_networks import nets, rough
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.backend import MatchingBackend
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.search import PointEstimate, Search
from sbi_struct.inference.matching.shrinkage import Guards
from sbi_struct.inference.screening import Screen
from sbi_struct.model.flags import flag
from sbi_struct.model.frames import require_names
from sbi_struct.numerics.feasible import FeasibleRegion
from sbi_struct.numerics.warp import Warp

_OUTSIDE = Notice(
    "outside-prior",
    "The moment networks were called outside the prior that they were trained on, where they may "
    "be wrong. Widen the prior and fit again.",
)


@record("MomentNets")
class Trained(NamedTuple):
    nets: nets.MomentNet  # of all folds
    warp: Warp  # of the moments
    unwarp: Warp  # the same, for means of them
    positions: np.ndarray  # of some simulations, which with their `statistics` give the starts
    statistics: np.ndarray
    bounds: np.ndarray  # that the positions were measured from
    feasible: FeasibleRegion | None
    check_simulations: int
    noisy: bool
    held_out: tuple[np.ndarray, np.ndarray] | None  # as in `RoughMoments`


class MomentNetworksBackend(MatchingBackend):
    def __init__(self, search: Search, trained: Trained) -> None:
        moments, unknown = search.moments, None
        if not trained.noisy:
            unknown = "The simulator ignores its key"
        elif not trained.check_simulations:
            unknown = "check_simulations is 0"
        super().__init__(search, trained, "MomentNetworks", f"{moments.folds} folds", unknown)
        self._rough = trained.held_out is not None
        whole = jax.tree.map(lambda array: np.asarray(array)[0], trained.nets)
        given = moments.screen, moments.coordinates, whole, trained.unwarp
        self.expected = simulator_jit(partial(_expected, *given))

    def verified(self, point: PointEstimate) -> PointEstimate:
        """Other nets than rough ones have been corrected at the estimate, in the search."""
        count = self.trained.check_simulations
        return rough.verified(point, count) if self._rough and count and point.found else point

    def guards(self, point: PointEstimate) -> Guards:
        return rough.guards(point) if self._rough else super().guards(point)


class MomentNetworksFit(Fit):
    """The fit of `MomentNetworks`, which also gives its map from parameters to moments."""

    backend: MomentNetworksBackend

    def moments(self, params: Mapping[str, ArrayLike]) -> dict[str, Array]:
        """The expected statistics at one parameter value, named as `summarize` names them.

        JAX can compile, batch and differentiate this function. A statistic that was dropped as
        redundant is NaN.
        """
        shapes = self.model.space.layout.shapes
        require_names(shapes, list(params.keys()), "params has no entry")
        parts = [jnp.asarray(params[name], float) for name in shapes]
        for (name, shape), part in zip(shapes.items(), parts, strict=True):
            if part.shape != shape:
                raise DataError(
                    f"'{name}' has shape {part.shape}; give {shape}. For many parameter values at "
                    "once, use jax.vmap(fit.moments)."
                )
        packed = list(map(self.model.space.layout.packed, shapes, parts))
        statistics, outside = self.backend.expected(packed)
        flag(_OUTSIDE, outside)
        return self.screen.layout.split(statistics)


def _expected(
    screen: Screen, coordinates: Coordinates, net: nets.MomentNet, unwarp: Warp, parts: list[Array]
) -> tuple[Array, Array]:
    position = coordinates.position_of(jnp.concatenate(parts))
    margin = 1e-3 * (coordinates.high - coordinates.low)
    inside = (position >= coordinates.low - margin) & (position <= coordinates.high + margin)
    others = jnp.array([screen.constants.get(j, np.nan) for j in range(len(screen.layout))])
    return others.at[screen.kept].set(unwarp.inverse(net(position).astype(float))), ~inside.all()
