"""Finding the minimum for many datasets at once: starts, rounds of weighting, and the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import key_data
from sbi_struct.inference.gmm import whitener_of
from sbi_struct.inference.matching.lopsided import balanced, lopsidedness
from sbi_struct.inference.matching.moment_map import (
    LOCATING,
    REPORTING,
    SEARCHING,
    Minima,
    Minimizations,
    MomentMap,
    Noise,
)
from sbi_struct.inference.matching.weighting import fixed_whitener, weighting_name
from sbi_struct.inference.screening import Screen
from sbi_struct.numerics.spacing import far_apart

MOST_PILOTS = 4096
_MOST_ROUNDS = 6
_SEARCH_TOLERANCE = 1e-4
_ROUGH_TOLERANCE = 0.02  # of the first round, which only finds where to measure the noise
_SETTLED = 0.5  # standard errors that the estimate may lie from where its noise was measured
_SAME = 0.05  # prior sds between two minima that count as one
_HOPELESS = 100.0  # a chi-square this far above the best is not pursued
_WIDEST_SECANT = 0.4  # prior sds


class PointEstimate(NamedTuple):
    """Where the search ended for one dataset."""

    observed: np.ndarray
    covariance: np.ndarray | None  # the user's
    task: Minimizations  # one row, without a row axis, that starts at each member's minimum
    ends: Minima  # a row for each start
    noise: Noise
    discrepancy: np.ndarray  # the covariance of the data's moments about the map's
    moments: np.ndarray  # of each member, at the estimate
    slopes: np.ndarray
    settled: bool

    @property
    def position(self) -> np.ndarray:
        return self.task.start[0]

    @property
    def weighting_covariance(self) -> np.ndarray:
        """The covariance whose inverse gives the optimal weights."""
        return self.discrepancy + self.noise.doubt

    @property
    def found(self) -> bool:
        parts = self.ends.cost[:, 0].min(), self.discrepancy, self.moments, self.slopes
        return all(np.isfinite(part).all() for part in parts)


@dataclass(frozen=True)
class Search:
    moments: MomentMap
    screen: Screen
    pilots: np.ndarray  # positions at which a simulation worked
    statistics: np.ndarray  # of those simulations
    weighting: Any
    starts: int

    def __post_init__(self) -> None:
        fixed_whitener(self.weighting, self.screen)  # so that bad weights are refused by fit

    def solve(
        self,
        observed: np.ndarray,
        seeds: Sequence[int],
        covariance: np.ndarray | None,
        progress: bool = False,
    ) -> list[PointEstimate]:
        """Search from every start, then reweight at the best until the estimate stays put."""
        moments, n = self.moments.remembering(), len(observed)
        units = moments.warp.slope(observed)
        given = None if covariance is None else covariance * units[:, :, None] * units[:, None]
        tasks, starts = self._first(observed, seeds, units)
        target = tasks.target.copy()
        ends = Minima(starts, np.full(starts.shape[:3], np.inf), np.zeros(starts.shape[:3], bool))
        pursued, unsettled = np.ones(starts.shape[:2], bool), np.ones(n, bool)
        noises: dict[int, Noise] = {}
        discrepancy = np.zeros_like(tasks.whitener)

        def descend(minimize: Any, rows: np.ndarray, *effort: float) -> None:
            owner, start = np.nonzero(pursued & rows[:, None])
            found = minimize(tasks.take(owner)._replace(start=starts[owner, start]), *effort)
            ends.cost[rows] = np.inf
            for whole, part in zip(ends, found, strict=True):
                whole[owner, start] = part
            best = ends.cost.argmin(1)[:, None, :, None]
            tasks.start[:] = np.take_along_axis(starts, best, 1)[:, 0]
            pursued[rows] &= _distinct(starts[rows], ends.cost[rows])

        def reweigh(rows: np.ndarray, rough: bool = False) -> np.ndarray:
            """Measure the noise at the estimates, and return the whitened Jacobians there."""
            index = np.flatnonzero(rows).tolist()
            fresh = moments.noise(
                tasks.start[rows, 0],
                [seeds[i] for i in index],
                None if given is None else given[rows],
                rough,
            )
            noises.update(zip(index, fresh, strict=True))
            total = np.stack([one.sampling + one.error for one in fresh])
            discrepancy[rows] = total = self.screen.floored(total, units[rows])
            total = np.stack([own + one.doubt for own, one in zip(total, fresh, strict=True)])
            optimal = whitener_of(total)
            tasks.target[rows] = target[rows] - np.stack([one.shift for one in fresh])
            slopes = moments.linearize(tasks.take(rows), LOCATING if rough else 1.0)[1]
            weights = self._weights(total, units[rows], slopes[:, 0])
            tasks.whitener[rows], tasks.tolerance[rows] = weights
            white = np.nan_to_num(optimal @ slopes[:, 0])
            tasks.tolerance[rows] *= _ROUGH_TOLERANCE / moments.precision if rough else 1
            tasks.stencil[rows] = _stencils(white)
            return white

        with progress_bar("Minimizing", 3, progress and n == 1) as bar:
            descend(moments.minimize, unsettled, SEARCHING)
            for number in range(_MOST_ROUNDS):
                bar.update(number < 2)
                rows = unsettled.copy()
                before, white = tasks.start[rows, 0], reweigh(rows, rough=number == 0)
                descend(moments.minimize, rows, 1.0 if number else LOCATING)
                moved = white @ (tasks.start[rows, 0] - before)[..., None]
                far = np.sum(moved**2, (1, 2)) > _SETTLED**2 * white.shape[2]
                unsettled[rows] = far | (number == 0)
                pursued &= (ends.cost < ends.cost.min(1, keepdims=True) + _HOPELESS).any(2)
                pursued[:, 0] |= ~pursued.any(1)
                if not unsettled.any():
                    break
            if weighting_name(self.weighting) == "cue":
                descend(moments.minimize_updating, np.ones(n, bool))
                reweigh(np.ones(n, bool))
                unsettled[:] = False
            means, slopes = moments.linearize(tasks, REPORTING)
        return [
            PointEstimate(
                observed[i], covariance, tasks.take(i), Minima(*(e[i] for e in ends)),
                noises[i], discrepancy[i], means[i] + noises[i].shift, slopes[i], not unsettled[i],
            )
            for i in range(n)
        ]  # fmt: skip

    def _first(
        self, observed: np.ndarray, seeds: Sequence[int], units: np.ndarray
    ) -> tuple[Minimizations, np.ndarray]:
        """Starts far apart among the pilots nearest each dataset, whose spread sets the weights."""
        moments, scaler, n = self.moments, self.screen.scaler, len(observed)
        scores, warped = scaler.normal_scores(self.statistics), moments.warp(self.statistics)
        target, starts, spreads = np.array(moments.warp(observed)), [], []
        for own, row in zip(scaler.normal_scores(observed), target, strict=True):
            order = np.argsort(((scores - own) ** 2).sum(1))
            near = order[: max(len(order) // 10, self.starts)]
            starts.append(self.pilots[near][far_apart(self.pilots[near], self.starts)])
            spreads.append(np.sqrt(np.mean((warped[near] - row) ** 2, 0)))
        spread = np.where(np.array(spreads) > 0, spreads, warped.std(0))
        members = np.repeat(np.array(starts)[:, :, None], moments.members, 2)
        size = self.pilots.shape[1]
        whitener, tolerance = self._weights(np.eye(spread.shape[1]) * spread[:, None] ** 2, units)
        tasks = Minimizations(
            start=members[:, 0].copy(),
            low=np.tile(moments.coordinates.low, (n, 1)),
            high=np.tile(moments.coordinates.high, (n, 1)),
            target=target,
            whitener=whitener,
            tolerance=tolerance * _SEARCH_TOLERANCE / moments.precision,
            key=np.stack([key_data(seed, "common shocks") for seed in seeds]),
            stencil=np.tile(_WIDEST_SECANT / 2 * np.eye(size), (n, 1, 1)),
        )
        return tasks, members

    def _weights(
        self, total: np.ndarray, units: np.ndarray, slopes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whiteners for these covariances, and the tolerance that suits each."""
        precision, identity = self.moments.precision, np.eye(total.shape[1])
        fixed = fixed_whitener(self.weighting, self.screen)
        if fixed is None:
            full = self.weighting != "diagonal"
            return whitener_of(total if full else total * identity), np.full(len(total), precision)
        whitener = fixed / units[:, None]
        for row, (root, own) in enumerate(zip(whitener, total, strict=True)):
            if lopsidedness(root, own):
                whitener[row] = balanced(root, own, None if slopes is None else slopes[row])
        # Scaled so that the criterion is about a chi-square, which leaves its minimum in place.
        variances = np.einsum("nij,njk,nik->ni", whitener, total, whitener)
        largest, least = variances.max(1), np.where(variances > 0, variances, np.inf).min(1)
        whitener /= np.sqrt(largest)[:, None, None]
        return whitener, precision * np.clip(least / largest, 1e-8, 1)


def _stencils(white: np.ndarray) -> np.ndarray:
    """Steps of one standard error along the axes of each estimate's ellipsoid."""
    _, sizes, axes = np.linalg.svd(white)
    return axes / np.clip(sizes, 1 / _WIDEST_SECANT, 1e7)[..., None]


def _distinct(positions: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """[dataset, start]: false where a better start reached the same place for every member."""
    flat, rank = positions.reshape(*positions.shape[:2], -1), costs[:, :, 0].argsort(1).argsort(1)
    same = np.stack([np.abs(flat - flat[:, [j]]).max(2) < _SAME for j in range(flat.shape[1])], 2)
    return np.asarray(~(same & (rank[:, None] < rank[:, :, None])).any(2))
