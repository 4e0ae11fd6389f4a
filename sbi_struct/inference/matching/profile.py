"""The criterion away from its minimum, with some parameters held and the rest adjusting."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbi_struct.core.progress import progress_bar
from sbi_struct.inference.gmm import whitener_of
from sbi_struct.inference.matching.moment_map import SEARCHING, Minima, Minimizations
from sbi_struct.inference.matching.search import PointEstimate, Search
from sbi_struct.numerics.spacing import far_apart

_REACH = 3.0  # scores, where a prior has no bound
_POOL = 128
_FINE_POINTS = 10
_MOST_BASINS = 4
_NEAR = 8.0  # chi-square units above the minimum, within which a curve is drawn finely


class Curve(NamedTuple):
    """The least loss that each member reaches with one coordinate held at each place."""

    places: np.ndarray
    losses: np.ndarray  # [place, member]

    @property
    def median(self) -> np.ndarray:
        return np.median(self.losses, axis=1)


@dataclass(frozen=True)
class ProfileCriterion:
    """Losses use optimal weights whatever the estimate did, so they are chi-squares."""

    search: Search
    point: PointEstimate
    implied: bool = False  # aim at the model's own moments at the estimate, not the data's

    @property
    def task(self) -> Minimizations:
        point = self.point
        target = point.moments[0] - point.noise.shift
        return point.task._replace(
            target=target if self.implied else point.task.target,
            whitener=whitener_of(point.weighting_covariance),
            tolerance=np.float64(1e-3),
        )

    @property
    def extent(self) -> np.ndarray:
        """[lower or upper, coordinate] of the range worth drawing."""
        (low, high), position = (
            self.search.moments.coordinates.extent(_REACH),
            self.point.position,
        )
        return np.stack([np.minimum(low, position), np.maximum(high, position)])

    def descend(self, starts: np.ndarray, held: np.ndarray, effort: float = 1.0) -> Minima:
        """From `starts` [row, member, coordinate], without moving the `held` coordinates."""
        one = self.task
        many = Minimizations(*(np.broadcast_to(part, (len(starts), *part.shape)) for part in one))
        low, high = (np.where(held, starts[:, 0], end) for end in (one.low, one.high))
        return self.search.moments.minimize(many._replace(start=starts, low=low, high=high), effort)

    def profile(self, fixed: np.ndarray) -> Minima:
        """The minimum for each row of `fixed`, which is NaN in the coordinates that are free."""
        search, held = self.search, np.isfinite(fixed)
        count = 1 if held.all() else search.starts
        pool = np.vstack([self.point.position, search.pilots[:_POOL]])
        pool = np.where(held[:, None], fixed[:, None], pool[far_apart(pool, len(pool))])
        allowed = np.argsort(~search.moments.coordinates.admitted(pool), axis=1, kind="stable")
        starts = np.take_along_axis(pool, allowed[:, np.arange(count) % pool.shape[1], None], 1)
        starts = np.repeat(starts[:, :, None], search.moments.members, 2)
        if count > 1:
            flat = starts.reshape(-1, *starts.shape[2:])
            ends = self.descend(flat, np.repeat(held, count, 0), SEARCHING)
            best = ends.cost.reshape(starts.shape[:3]).argmin(1)[:, None, :, None]
            starts = np.take_along_axis(ends.position.reshape(starts.shape), best, 1)
        return self.descend(starts[:, 0], held)

    def curves(self, coordinates: list[int], points: int, progress: bool) -> list[Curve]:
        """Duarte and Fonseca's minimum-loss curves, with every dip followed to its bottom.

        A sharp minimum falls between the points of an even grid, and would look like a poor fit.
        """
        with progress_bar("Minimum-loss curves", len(coordinates), progress) as bar:
            curves = []
            for j in coordinates:
                curves.append(self._curve(j, points))
                bar.update()
        return curves

    def _curve(self, j: int, points: int) -> Curve:
        axis = np.arange(len(self.point.position)) == j

        def at(places: np.ndarray) -> Minima:
            return self.profile(np.where(axis, places[:, None], np.nan))

        def joined(curve: Curve, places: np.ndarray, losses: np.ndarray) -> Curve:
            places, first = np.unique(np.append(curve.places, places), return_index=True)
            return Curve(places, np.vstack([curve.losses, losses])[first])

        grid = np.linspace(self.extent[0, j], self.extent[1, j], points)
        coarse = at(grid)
        curve = Curve(grid, coarse.cost)
        padded = np.pad(curve.median, 1, constant_values=np.inf)
        dips = np.flatnonzero((curve.median <= padded[:-2]) & (curve.median < padded[2:]))
        dips = dips[curve.median[dips].argsort()[: 2 * _MOST_BASINS]]
        starts = np.concatenate([self.point.task.start[None], coarse.position[dips]])
        bottoms = self.descend(starts, np.zeros_like(axis)).position
        bottoms[:, :, j] = np.median(bottoms[:, :, j], axis=1, keepdims=True)
        curve = joined(curve, bottoms[:, 0, j], self.descend(bottoms, axis).cost)

        basins = runs(curve.median < curve.median.min() + _NEAR)[:_MOST_BASINS]
        if not basins:
            return curve
        around = np.clip(np.array(basins) + np.array([-1, 1]), 0, len(curve.places) - 1)
        left, right = curve.places[around].T
        fine = np.linspace(left, right, _FINE_POINTS + 2)[1:-1].ravel()
        return joined(curve, fine, at(fine).cost)


def runs(inside: np.ndarray) -> list[tuple[int, int]]:
    """The first and last position of each stretch of true values."""
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    return [(int(first), int(last) - 1) for first, last in edges.reshape(-1, 2)]
