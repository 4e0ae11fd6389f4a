"""SMM's moment map: means over simulated datasets, with common random numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sbi_struct.estimators.smm import departures, method
from sbi_struct.inference import gmm
from sbi_struct.inference.matching import departures as shared
from sbi_struct.inference.matching.moment_map import (
    AtEstimate,
    Minima,
    Minimizations,
    MomentMap,
    Noise,
    Stage,
    simulate_at_estimates,
)
from sbi_struct.numerics import least_squares
from sbi_struct.simulation.rows import run_common

_SHARES = {Stage.EXPLORING: 0.04, Stage.LOCATING: 0.25}  # of the replicates, in the early stages
_MOST_NUMBERS = 2e7  # held at once
_NUDGE = 1e-6

Arrays = Sequence[np.ndarray]


@dataclass(eq=False)
class SimulatedMoments(MomentMap):
    """The search runs outside compiled code, so that only unfinished rows are simulated."""

    replicates: int
    covariance_simulations: int
    smooth: bool  # whether automatic derivatives can be used
    noisy: bool  # whether the simulator uses its key
    kinked: bool = False  # whether automatic derivatives are too noisy for standard errors
    economical: bool = True  # whether fewer `covariance_simulations` may serve beside a given one
    known: dict[tuple[int, bytes, bytes], Arrays] | None = None  # m and M, by count, key and place
    can_update = True

    def __post_init__(self) -> None:
        self.precision = 1e-6 if self.smooth and not self.kinked else 1e-4

    def for_updating(self) -> Self:
        return replace(self, replicates=max(self.replicates, self.covariance_simulations))

    def remembering(self) -> Self:
        return replace(self, known={})

    def minimize(self, tasks: Minimizations, stage: Stage) -> Minima:
        linearized = self._updating if stage is Stage.UPDATING else self._weighted
        admits = self.coordinates.admitted if self.coordinates.barred else None
        hybrid = self.smooth and stage is Stage.ESTIMATING

        def search(part: Minimizations, count: int) -> Arrays:
            def evaluate(x: np.ndarray, rows: np.ndarray) -> Arrays:
                return linearized(part.take(rows), count, x)

            limits = part.low, part.high, part.tolerance
            return least_squares.minimize_rows(evaluate, part.start[:, 0], *limits, admits, hybrid)

        return Minima(*_in_parts(search, tasks, self._datasets(stage)))

    def linearize(self, tasks: Minimizations, stage: Stage) -> Arrays:
        def at_starts(moments: Callable[..., Arrays], count: int) -> Arrays:
            return _in_parts(lambda part, n: moments(part, n, part.start[:, 0]), tasks, count)

        m, M = at_starts(self._moments, self._datasets(stage))
        more = departures.secant_datasets(self.replicates, self.covariance_simulations)
        unsteady = self.kinked or (not self.smooth and more > self.replicates)
        if stage is Stage.REPORTING and self.noisy and unsteady:
            M = at_starts(partial(self._secants, _mean), more)[1]
        return m, M

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, stage: Stage
    ) -> list[Noise]:
        # Without noise, these simulations only look for failures and flags.
        S, count = (self.replicates, self.covariance_simulations) if self.noisy else (np.inf, 2)
        if given is not None:
            return self._given_noise(positions, seeds, given, stage, S, count)
        noises = []
        for found in simulate_at_estimates(self, positions, seeds, count, stage):
            Sigma = found.covariance
            sampling, Omega = self.screen.sampled(Sigma), self._omega(Sigma, S)
            noises.append(Noise(sampling, Omega, found.warnings, measured_from=found.worked))
        return noises

    def _given_noise(
        self,
        positions: np.ndarray,
        seeds: Sequence[int],
        given: np.ndarray,
        stage: Stage,
        S: float,
        most: int,
    ) -> list[Noise]:
        """Omega is the given covariance plus Sigma / S, for simulated datasets of any size.

        A few datasets measure Sigma well enough, unless that second term is much of Omega. Its
        error there is its share times that of Sigma, which falls with the root of their count.
        """

        def noise_of(found: AtEstimate, given: np.ndarray) -> Noise:
            Sigma = found.covariance / gmm.inverse_bias(found.worked, len(given))
            Sigma = given if departures.is_alike(Sigma, given, found.worked) else Sigma
            Omega = method.given_discrepancy_covariance(given, Sigma, S)
            return Noise(self.screen.sampled(given), Omega, found.warnings)

        few = min(departures.datasets_to_compare(given.shape[1], S), most)
        few = few if self.economical else most
        runs = simulate_at_estimates(self, positions, seeds, few, stage)
        noises = list(map(noise_of, runs, given))
        for row, noise in enumerate(noises):
            root = gmm.optimal_root(noise.S)
            share = np.linalg.eigvalsh(np.nan_to_num(root @ (noise.S - given[row]) @ root.T)).max()
            if few < min(share**2, 1) * most:
                (found,) = simulate_at_estimates(self, positions[[row]], [seeds[row]], most, stage)
                noises[row] = noise_of(found, given[row])
        return noises

    def _omega(self, Sigma: np.ndarray, S: np.ndarray | float) -> np.ndarray:
        """An equilibrium condition's target is exact, so it has only the simulations' noise."""
        return method.discrepancy_covariance(Sigma, S) - (Sigma - self.screen.sampled(Sigma))

    def _datasets(self, stage: Stage) -> int:
        least = 2 if self.smooth else 16  # a secant across few jumps is noise
        return min(max(round(_SHARES.get(stage, 1) * self.replicates), least), self.replicates)

    def _weighted(self, tasks: Minimizations, count: int, x: np.ndarray) -> Arrays:
        """The residuals under the tasks' weights, and their Jacobian."""
        m, M = self._moments(tasks, count, x)
        return method.residuals(m, tasks.target, tasks.root), tasks.root @ M

    def _updating(self, tasks: Minimizations, count: int, x: np.ndarray) -> Arrays:
        """CUE's residuals, with weights from the replicates themselves, and their Jacobian."""

        def residuals(statistics: np.ndarray) -> np.ndarray:  # [row, point, dataset, statistic]
            used = departures.survivors(statistics)
            S, q = used.sum(-2, keepdims=True).clip(2), statistics.shape[-1]
            Sigma = method.covariance(statistics, used) * gmm.inverse_bias(S, q)
            Omega = self.screen.with_errors(self._omega(Sigma, S))
            root = gmm.optimal_root(self.screen.floored(Omega))
            return method.residuals(method.moments(statistics, used), tasks.target[:, None], root)

        if not self.smooth:
            return self._secants(residuals, tasks, count, x)
        statistics, jacobians = self._differentiated(tasks.key, count, x)
        moves = np.moveaxis(np.nan_to_num(jacobians, False, 0, 0, 0), 3, 1)
        here, nudged = (residuals(statistics[:, None] + move) for move in (0, _NUDGE * moves))
        return here[:, 0], (nudged - here).mT / _NUDGE

    def _moments(self, tasks: Minimizations, count: int, x: np.ndarray) -> Arrays:
        """m and its Jacobian M, from that many datasets."""
        if not self.smooth:
            return self._secants(_mean, tasks, count, x)
        names = [(count, key.tobytes(), at.tobytes()) for key, at in zip(tasks.key, x, strict=True)]
        known = {} if self.known is None else self.known
        if new := [row for row, name in enumerate(names) if name not in known]:
            statistics, jacobians = self._differentiated(tasks.key[new], count, x[new])
            # A dataset whose derivatives overflow is left out of the Jacobian alone.
            jacobians[~np.isfinite(statistics).all(2)] = np.nan
            M = _mean(jacobians.reshape(len(new), count, -1)).reshape(jacobians[:, 0].shape)
            pairs = zip(_mean(statistics), M, strict=True)
            known.update(zip([names[row] for row in new], pairs, strict=True))
        return [np.stack(parts) for parts in zip(*map(known.__getitem__, names), strict=True)]

    @np.errstate(invalid="ignore")
    def _differentiated(self, keys: np.ndarray, count: int, x: np.ndarray) -> Arrays:
        """Each dataset's statistics, and their Jacobian by automatic differentiation."""
        outputs = run_common(self.model, keys, self.coordinates.values_of(x), count, True)
        statistics, jacobians = (output[:, :, self.screen.kept] for output in outputs)
        return statistics, jacobians @ self.coordinates.jacobian(x)[:, None]

    def _secants(
        self, of: Callable[..., np.ndarray], tasks: Minimizations, count: int, x: np.ndarray
    ) -> Arrays:
        """A function `of` the datasets' statistics, and its Jacobian by secants."""

        def function(points: np.ndarray) -> np.ndarray:
            keys = np.repeat(tasks.key, points.shape[1], 0)
            values = self.coordinates.values_of(points.reshape(len(keys), -1))
            statistics = run_common(self.model, keys, values, count)[0][:, :, self.screen.kept]
            return of(statistics.reshape(*points.shape[:2], count, -1))

        return shared.secants(function, x, tasks.stencil, self.coordinates)


def _mean(statistics: np.ndarray) -> np.ndarray:
    return method.moments(statistics, departures.survivors(statistics))


def _in_parts(function: Callable[..., Arrays], tasks: Minimizations, count: int) -> Arrays:
    """`function(tasks, count)`, for as many rows at once as memory allows, with an axis `fold`."""
    each = count * tasks.target.shape[1] * (1 + 2 * tasks.low.shape[1])
    size = max(int(_MOST_NUMBERS // each), 1)
    batches = [tasks.take(slice(i, i + size)) for i in range(0, len(tasks.low), size)]
    found = [function(batch, count) for batch in batches]
    return [np.concatenate(parts)[:, None] for parts in zip(*found, strict=True)]
