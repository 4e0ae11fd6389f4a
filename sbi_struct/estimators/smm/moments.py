"""The moments as an average over simulated datasets, with common random numbers."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sbi_struct.core.errors import quoted
from sbi_struct.inference.gmm import whitener_of
from sbi_struct.inference.matching.at_estimate import (
    AtEstimate,
    fewer_if,
    inverse_bias,
    simulate_at_estimates,
    simulate_resamples,
)
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Minima, Minimizations, MomentMap, Noise
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.numerics import least_squares
from sbi_struct.numerics.warp import Unwarped
from sbi_struct.simulation.rows import run_common

_MOST_NUMBERS = 2e7  # held at once
_NUDGE = 1e-6


class SimulatedMoments(MomentMap):
    """The search runs outside compiled code, so that only unfinished rows are simulated.

    Where the statistics jump, secants about a standard error wide replace derivatives. At that
    width an average of many small jumps is smooth.
    """

    warp = Unwarped()

    def __init__(
        self,
        model: BaseModel,
        screen: Screen,
        coordinates: Coordinates,
        replicates: int,
        fresh: int,
        smooth: bool,
        noisy: bool,
    ) -> None:
        self.model, self.screen, self.coordinates = model, screen, coordinates
        self._replicates, self._fresh, self._smooth, self._noisy = replicates, fresh, smooth, noisy
        self.precision = 1e-6 if smooth else 1e-4
        self.error_source = f"the simulation factor 1 + 1/{replicates}" if noisy else ""
        self._admitted = coordinates.admitted if coordinates.barred else None
        self._known: dict[Any, tuple[np.ndarray, np.ndarray]] | None = None

    def remembering(self) -> "SimulatedMoments":
        twin = copy.copy(self)
        twin._known = {}
        return twin

    def _count(self, effort: float) -> int:
        least = 2 if self._smooth else 16  # a secant across few jumps is noise
        return min(max(round(min(effort, 1) * self._replicates), least), self._replicates)

    def minimize(self, tasks: Minimizations, effort: float = 1.0) -> Minima:
        return self._minimize(tasks, self._count(effort))

    def minimize_updating(self, tasks: Minimizations) -> Minima:
        return self._minimize(tasks._replace(whitener=tasks.whitener[:, :0]), self._replicates)

    def _minimize(self, tasks: Minimizations, count: int) -> Minima:
        def evaluate(
            part: Minimizations, x: np.ndarray, rows: np.ndarray
        ) -> tuple[np.ndarray, ...]:
            return self._linearized(part.take(rows), x, count)

        ends = [
            least_squares.minimize_rows(
                partial(evaluate, part), part.start[:, 0], part.low, part.high, part.tolerance,
                self._admitted,
            )
            for part in self._parts(tasks, count)
        ]  # fmt: skip
        return Minima(*(np.concatenate(parts)[:, None] for parts in zip(*ends, strict=True)))

    def linearize(self, tasks: Minimizations, effort: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        identity = np.broadcast_to(np.eye(len(self.screen.kept)), tasks.whitener.shape)
        tasks = tasks._replace(target=np.zeros_like(tasks.target), whitener=identity)

        def at(count: int) -> list[np.ndarray]:
            found = [self._linearized(p, p.start[:, 0], count) for p in self._parts(tasks, count)]
            return [np.concatenate(parts)[:, None] for parts in zip(*found, strict=True)]

        mean, slopes = at(self._count(effort))
        if effort > 1 and not self._smooth and self._noisy and self._fresh // 2 > self._replicates:
            slopes = at(self._fresh // 2)[1]  # a secant's noise goes into the standard errors
        return mean, slopes

    def _parts(self, tasks: Minimizations, count: int) -> list[Minimizations]:
        each = count * tasks.target.shape[1] * (1 + 2 * tasks.low.shape[1])
        size = max(int(_MOST_NUMBERS // each), 1)
        return [tasks.take(slice(i, i + size)) for i in range(0, len(tasks.low), size)]

    def _linearized(
        self, tasks: Minimizations, x: np.ndarray, count: int
    ) -> tuple[np.ndarray, ...]:
        """Weighted residuals and their Jacobian."""
        if not self._smooth:
            return self._secants(tasks, x, count)
        if tasks.whitener.size:
            mean, slopes = self._averages(tasks.key, x, count)
            gaps = (mean - tasks.target)[..., None]
            return (tasks.whitener @ gaps)[..., 0], tasks.whitener @ slopes
        statistics, slopes = self._differentiated(tasks.key, x, count)
        residuals, moves = (
            self._residuals(tasks, statistics),
            np.nan_to_num(slopes, False, 0, 0, 0),
        )
        nudged = [
            self._residuals(tasks, statistics + _NUDGE * move) for move in np.moveaxis(moves, 3, 0)
        ]
        return residuals, (np.stack(nudged, -1) - residuals[..., None]) / _NUDGE

    def _differentiated(self, keys: np.ndarray, x: np.ndarray, count: int) -> list[np.ndarray]:
        kept, values = self.screen.kept, self.coordinates.values_of(x)
        statistics, slopes = run_common(self.model, keys, values, count, slopes=True)
        with np.errstate(invalid="ignore"):
            return [
                statistics[:, :, kept],
                slopes[:, :, kept] @ self.coordinates.slopes(x)[:, None],
            ]

    def _averages(self, keys: np.ndarray, x: np.ndarray, count: int) -> list[np.ndarray]:
        names = [(count, key.tobytes(), row.tobytes()) for key, row in zip(keys, x, strict=True)]
        known = {} if self._known is None else self._known
        if new := [row for row, name in enumerate(names) if name not in known]:
            statistics, slopes = self._differentiated(keys[new], x[new], count)
            # A dataset whose derivatives overflow is left out of the Jacobian alone.
            slopes[~np.isfinite(statistics).all(2)] = np.nan
            flat = _mean(slopes.reshape(*slopes.shape[:2], -1))
            pairs = zip(_mean(statistics), flat.reshape(slopes[:, 0].shape), strict=True)
            known.update(zip([names[row] for row in new], pairs, strict=True))
        return [np.stack(parts) for parts in zip(*map(known.__getitem__, names), strict=True)]

    def _secants(self, tasks: Minimizations, x: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        kept, coordinates = self.screen.kept, self.coordinates
        size, centre = x.shape[1], x[:, None]
        points = np.concatenate([centre, centre + tasks.stencil, centre - tasks.stencil], 1)
        points = points.clip(coordinates.low, coordinates.high)
        points = np.where(coordinates.admitted(points)[..., None], points, centre)
        spread = tasks.take(np.repeat(np.arange(len(x)), points.shape[1]))
        values = coordinates.values_of(points.reshape(-1, size))
        statistics = run_common(self.model, spread.key, values, count)[0][:, :, kept]
        found = self._residuals(spread, statistics).reshape(*points.shape[:2], -1)
        worked = np.isfinite(found).all(2, keepdims=True)  # else the secant is one-sided
        runs = np.subtract(*np.split(np.where(worked, points, centre)[:, 1:], 2, 1))
        rises = np.subtract(*np.split(np.where(worked, found, found[:, :1])[:, 1:], 2, 1))
        return found[:, 0], (np.linalg.pinv(runs) @ rises).mT

    def _residuals(self, tasks: Minimizations, statistics: np.ndarray) -> np.ndarray:
        """Without a whitener, the datasets' own spread gives one."""
        mean, whitener = _mean(statistics), tasks.whitener
        if not whitener.size:
            ok = np.isfinite(statistics).all(2, keepdims=True)
            centred, count = np.where(ok, statistics - mean[:, None], 0), np.maximum(ok.sum(1), 2)
            scale = inverse_bias(count, mean.shape[1]) / (count - 1)
            covariance = centred.mT @ centred * scale[..., None]
            total = self.screen.sampled(covariance) + covariance / count[..., None]
            whitener = whitener_of(self.screen.floored(total))
        return (whitener @ (mean - tasks.target)[..., None])[..., 0]

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, rough: bool
    ) -> list[Noise]:
        screen, share = self.screen, self._noisy / self._replicates
        # With the user's covariance, these simulations only look for failures and flags.
        needed = given is None or (self._noisy and screen.conditions.any())
        count = fewer_if(rough, self._fresh, screen) if needed else max(self._replicates, 2)
        values = self.coordinates.values_of(positions)
        noises = []
        for row, fresh in enumerate(
            simulate_at_estimates(self.model, screen, self.warp, values, seeds, count)
        ):
            whole = fresh.covariance
            if given is not None:
                fresh.warnings.extend(self._noisier(fresh, given[row]))
                whole = given[row] + np.where(np.outer(*[screen.conditions] * 2), whole, 0)
            shift = np.zeros(len(whole))
            noises.append(Noise(screen.sampled(whole), share * whole, shift, fresh.warnings))
        return noises

    def _noisier(self, fresh: AtEstimate, given: np.ndarray) -> list[str]:
        """The factor 1 + 1/S takes a simulated dataset to be as precise as the observed one."""
        ratio = np.diag(self.screen.sampled(fresh.covariance)) / np.diag(given)
        ratio /= inverse_bias(fresh.worked, len(given))
        if fresh.worked < 10 or not (understated := ratio > 3 + self._replicates / 5).any():
            return []
        return [
            f"A simulated {quoted(np.array(self.screen.labels)[understated])} has up to "
            f"{ratio.max():.0f} times the variance that covariance gives it, so the standard "
            "errors leave out much of the simulation noise. Raise replicates, or simulate datasets "
            "as large as the data."
        ]

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        value = self.coordinates.values_of(position)
        return simulate_resamples(self.model, self.screen, value, count, seed)


def _mean(statistics: np.ndarray) -> np.ndarray:
    """Over the datasets that worked, or NaN if most did not. `noise` reports any failures."""
    ok = np.isfinite(statistics).all(2, keepdims=True)
    return np.where(ok, statistics, 0).sum(1) / np.where(ok.mean(1) >= 0.5, ok.sum(1), np.nan)
