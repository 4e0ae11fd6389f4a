"""Minimizing the GMM criterion from several starts, for many datasets at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import key_data
from sbi_struct.inference import gmm
from sbi_struct.inference.backend import Batch
from sbi_struct.inference.matching import departures
from sbi_struct.inference.matching.discounting import error_variances
from sbi_struct.inference.matching.moment_map import Minima, Minimizations, MomentMap, Noise, Stage
from sbi_struct.inference.matching.weighting import Weighting, roots_of, weighting_name
from sbi_struct.results.answer import Answer

MOST_PILOTS = 4096
_TOLERANCES = {Stage.EXPLORING: 1e-4, Stage.LOCATING: 0.02}  # later, the map's precision
_SAME = 0.05  # prior sds between two minima that count as one
_HOPELESS = 100.0  # a chi-square this far above the best is not pursued
_LONGEST_STEP = 0.4  # of a stencil, in prior sds

Arrays = TypeVar("Arrays")  # named tuples of arrays, which may be nested


class _State(NamedTuple):
    """A search under way, with a row for each dataset."""

    observed: np.ndarray
    seeds: np.ndarray
    tasks: Minimizations  # each starts at the best minimum so far
    ends: Minima  # [dataset, start, fold]
    pursued: np.ndarray  # [dataset, start]
    noises: np.ndarray  # each dataset's `Noise`, once it is measured
    settled: np.ndarray


@dataclass(frozen=True)
class Search:
    moments: MomentMap
    weighting: Weighting
    starts: int
    pilots: np.ndarray  # positions at which a simulation worked
    statistics: np.ndarray  # of those simulations
    robust: bool | None = False  # None keeps the weights, and allows for misfit in the sandwich

    @property
    def discounting(self) -> bool:
        """Whether the weights allow for errors. Any but the optimal ones stay as the user chose."""
        return bool(self.robust) and weighting_name(self.weighting) == "optimal"

    @property
    def pseudo_true(self) -> bool:
        """Whether a doubted model gets standard errors that hold under misfit."""
        return self.robust is not False and weighting_name(self.weighting) != "cue"

    def solve(self, batch: Batch) -> list["PointEstimate"]:
        """Iterated GMM for each row of statistics, with the user's covariance if there is one.

        1. Minimize from every start, with weights that need no estimate.
        2. Measure S at the best minimum, weight by it, and minimize again, until the estimate
           stays put.
        3. For "cue", minimize once more, with the weights of each position.
        4. Take the moments and their Jacobian at the estimate.
        """
        observed, seeds, given = batch.observed, batch.seeds, batch.covariance
        search = replace(self, moments=self.moments.remembering())
        with progress_bar("Minimizing", 3, batch.progress and len(observed) == 1) as bar:
            state = search._begin(observed, np.array(seeds, object))
            state = search._descend(state, Stage.EXPLORING)
            for number, stage in enumerate(departures.ROUNDS):
                bar.update(number < 2)
                if (rows := ~state.settled).any():
                    state = _put(state, rows, search._round(_take(state, rows), given, stage))
            if weighting_name(self.weighting) == "cue":
                state = search._descend(state, Stage.UPDATING)
                state = search._reweigh(state, given, Stage.ESTIMATING)[0]
                state = state._replace(settled=_converged(state.ends))
            moments, jacobians = search.moments.linearize(state.tasks, Stage.REPORTING)
        each, noises = (_take(state, row) for row in range(len(observed))), list(state.noises)
        if given is not None:
            noises = [replace(noise, measured_from=batch.degrees) for noise in noises]
        return [
            PointEstimate(
                self, given, one.observed, one.tasks, one.ends, S, m, G, one.settled, seed
            )
            for one, seed, S, m, G in zip(each, seeds, noises, moments, jacobians, strict=True)
        ]

    def noises(
        self,
        positions: np.ndarray,
        observed: np.ndarray,
        seeds: Sequence[int],
        given: np.ndarray | None,
        stage: Stage,
    ) -> list[Noise]:
        """The noise at each position, for that row's dataset. S includes the user's tolerances."""
        screen, units = self.moments.screen, self.moments.warp.slope(observed)
        given = None if given is None else given * units[:, :, None] * units[:, None]
        noises = self.moments.noise(positions, seeds, given, stage)
        S = screen.floored(screen.with_errors(np.stack([one.S for one in noises]), units), units)
        pairs = zip(noises, S, strict=True)
        return [replace(one, S=own, own_error=one.S - one.sampling) for one, own in pairs]

    def discounts(
        self, g: np.ndarray, G: np.ndarray, S: np.ndarray, at: Minimizations, near: Sequence[Noise]
    ) -> np.ndarray:
        """T for each row, which robust weights add to S; otherwise zeros.

        `near` has the noise that was measured for each row, or for all.
        """
        if not self.discounting:
            return np.zeros_like(S)
        movable = departures.off_bounds(at.start[..., 0, :], at.low, at.high)[..., None, :]
        free = ~self.moments.screen.conditions
        # Errors scale with the sampling noise alone, or the pseudo-true value would move whenever
        # the map improved.
        shares = np.array([np.diag(one.sampling) / np.diag(one.S) for one in near])
        sampled = np.where(free & (shares > 0), shares, 1)
        variances = error_variances(g, G * movable, S, free, sampled)
        return variances[..., None] * np.eye(g.shape[1])

    def _begin(self, observed: np.ndarray, seeds: np.ndarray) -> _State:
        """The starts, and weights for the first step, whose S holds the spreads over the prior."""
        moments, screen, n = self.moments, self.moments.screen, len(observed)
        z, starts = screen.scaler.normal_scores(self.statistics), []
        for own in screen.scaler.normal_scores(observed):
            starts.append(departures.starts(self.pilots, ((z - own) ** 2).sum(1), self.starts))
        positions = np.repeat(np.array(starts)[:, :, None], 1 + moments.folds, 2)
        S = np.stack([np.diag(one**2) for one in screen.spread * moments.warp.slope(observed)])
        root, scale = roots_of(self.weighting, moments, observed, S, None)
        tasks = Minimizations(
            start=positions[:, 0],
            low=np.tile(moments.coordinates.low, (n, 1)),
            high=np.tile(moments.coordinates.high, (n, 1)),
            target=moments.warp(observed),
            root=root,
            tolerance=scale * _TOLERANCES[Stage.EXPLORING],
            key=np.stack([key_data(seed, "common shocks") for seed in seeds]),
            stencil=np.tile(_LONGEST_STEP / 2 * np.eye(self.pilots.shape[1]), (n, 1, 1)),
        )
        ends = Minima(positions, np.zeros(positions.shape[:3]), np.zeros(positions.shape[:3], bool))
        pursued, settled = np.ones((n, self.starts), bool), np.zeros(n, bool)
        return _State(observed, seeds, tasks, ends, pursued, np.full(n, None), settled)

    def _descend(self, state: _State, stage: Stage) -> _State:
        """Minimize from the end of each start that is still pursued, and keep the best."""
        datasets, starts = np.nonzero(state.pursued)[0], state.ends.position[state.pursued]
        found = self.moments.minimize(state.tasks.take(datasets)._replace(start=starts), stage)
        unreached = state.ends._replace(cost=np.full_like(state.ends.cost, np.inf))
        ends = _put(unreached, state.pursued, found)
        tasks = state.tasks._replace(start=best_positions(ends))
        return state._replace(tasks=tasks, ends=ends, pursued=state.pursued & _distinct(ends))

    def _reweigh(
        self, state: _State, given: np.ndarray | None, stage: Stage
    ) -> tuple[_State, np.ndarray]:
        """Measure S at the estimates and weight by it. Also gives the whitened Jacobians there."""
        moments, observed, seeds = self.moments, state.observed, state.seeds.tolist()
        noises = self.noises(state.tasks.start[:, 0], observed, seeds, given, stage)
        target = moments.warp(observed) - np.vstack([noise.shift for noise in noises])
        m, G = (part[:, 0] for part in moments.linearize(state.tasks, stage))
        S = np.stack([noise.for_weights for noise in noises])
        white = np.nan_to_num(gmm.optimal_root(S) @ G)
        T = self.discounts(m - target, G, S, state.tasks, noises)
        noises = [replace(noise, discounts=own) for noise, own in zip(noises, T, strict=True)]
        root, scale = roots_of(self.weighting, moments, observed, S + T, G)
        discounted = np.nan_to_num(gmm.optimal_root(S + T) @ G) if T.any() else white
        _, sizes, axes = np.linalg.svd(discounted)
        # Discounts flatten the criterion, but the estimate is needed as precisely as before.
        kept = np.diagonal(S, axis1=1, axis2=2) / np.diagonal(S + T, axis1=1, axis2=2)
        scale = scale * np.median(kept, axis=1).clip(1e-4) if T.any() else scale
        tasks = state.tasks._replace(
            target=target,
            root=root,
            tolerance=scale * _TOLERANCES.get(stage, moments.precision),
            stencil=axes / np.clip(sizes, 1 / _LONGEST_STEP, 1e7)[..., None],
        )
        return state._replace(tasks=tasks, noises=np.array(noises)), white

    def _round(self, state: _State, given: np.ndarray | None, stage: Stage) -> _State:
        """Reweigh and descend. Then see which estimates stayed put, and drop hopeless starts."""
        state, white = self._reweigh(state, given, stage)
        before, state = state.tasks.start[:, 0], self._descend(state, stage)
        moved = gmm.criterion(state.tasks.start[:, 0] - before, white) / before.shape[1]
        cost = state.ends.cost
        pursued = state.pursued & (cost < cost.min(1, keepdims=True) + _HOPELESS).any(2)
        pursued[:, 0] |= ~pursued.any(1)
        settled = (moved <= departures.SETTLED**2) & _converged(state.ends)
        settled &= stage is Stage.ESTIMATING
        return state._replace(pursued=pursued, settled=settled)


class PointEstimate(NamedTuple):
    """Where the search ended for one dataset."""

    search: Search
    given: np.ndarray | None  # the user's covariance
    observed: np.ndarray
    task: Minimizations  # one row, without a row axis, that starts at each fold's minimum
    ends: Minima  # a row for each start
    noise: Noise
    moments: np.ndarray  # [fold, moment] at the estimate, before the noise's shift
    jacobians: np.ndarray  # [fold, moment, coordinate]
    settled: np.ndarray  # whether it converged, at weights that suit it
    seed: int

    @property
    def position(self) -> np.ndarray:
        return self.task.start[0]

    @property
    def fitted(self) -> np.ndarray:
        """The model's moments at the estimate."""
        return self.moments[0] + self.noise.shift

    @property
    def found(self) -> bool:
        parts = self.ends.cost[:, 0].min(), self.noise.S, self.moments, self.jacobians
        return all(np.isfinite(part).all() for part in parts)


@dataclass(kw_only=True)
class PointAnswer(Answer):
    """An answer that keeps its search, for the checks that go on from there."""

    point: PointEstimate


def best_positions(ends: Minima) -> np.ndarray:
    """[row, fold, coordinate] of the least cost, from minima laid out as [row, start, fold]."""
    return np.take_along_axis(ends.position, ends.cost.argmin(1)[:, None, :, None], 1)[:, 0]


def _converged(ends: Minima) -> np.ndarray:
    """For each dataset, whether the search that reached the least cost converged."""
    return ends.converged[np.arange(len(ends.cost)), ends.cost[:, :, 0].argmin(1), 0]


def _distinct(ends: Minima) -> np.ndarray:
    """[dataset, start]: false where a better start reached the same place for every fold."""
    rank = ends.cost[:, :, 0].argsort(1).argsort(1)
    flat = ends.position.reshape(*rank.shape, -1)
    same = np.stack([np.abs(flat - flat[:, [j]]).max(2) < _SAME for j in range(flat.shape[1])], 2)
    return np.asarray(~(same & (rank[:, None] < rank[:, :, None])).any(2))


def _take(whole: Arrays, rows: np.ndarray | int) -> Arrays:
    return jax.tree.map(lambda array: array[rows], whole)


def _put(whole: Arrays, rows: np.ndarray, part: Arrays) -> Arrays:
    """A copy in which `part` stands in those rows."""
    whole = jax.tree.map(np.array, whole)
    for array, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        array[rows] = new
    return whole
