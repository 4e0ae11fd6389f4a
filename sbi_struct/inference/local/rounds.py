"""Rounds of simulations that close in on one dataset's posterior.

Each round simulates in a region, fits the emulator there and samples its posterior. That
posterior, made a little wider, is the next region. A likelihood does not depend on where the
simulations were made, so all those inside a region serve it, and none needs a weight. The rounds
end once the region holds the posterior and little more, and the measured error is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.inference.local import error
from sbi_struct.inference.local.error import Error
from sbi_struct.inference.local.likelihood import Method, Neighbourhood, Rows
from sbi_struct.inference.local.region import Region
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.matching.discounting import error_variances
from sbi_struct.inference.misfit.specification import (
    Tangent,
    Verdict,
    is_rejection,
    specification_test,
)
from sbi_struct.model.space import ParameterSpace
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.numerics.bridge import Particles, bridge
from sbi_struct.numerics.series import Terms
from sbi_struct.numerics.warp import Warp

# The error that is aimed at, in posterior sds, and the simulations in one region that are spent on
# it. More are spent only to bring it within the tolerance.
_AIM, AIM_ROWS, _ROWS_EACH = 0.03, 16_000, 800  # the last for each parameter, if that is more
TOLERANCE, _MOST_ROWS = 0.07, 60_000
_SHARED_TOLERANCE = 0.15  # in a study, where such errors average out
_MOST_ROUNDS, _MOST_TRIES = 30, 200
_COVERED = 0.95  # of a posterior, by a region that holds it
_HELD = 0.98  # of the final draws, which have looked farther
_STRAYED = 0.3  # of the particles; with fewer in the region, they are moved no further
_SLACK = 2.0  # in log density beyond a region's edge, within which its emulator still holds
_COMMON = 0.1  # of the simulations, that must repeat an observed value for it to be matched


def search_size(size: int, budget: int) -> int:
    """The simulations of one round of the search, for this many parameters and statistics."""
    return int(np.clip(budget // 8, _least(size), max(600, 25 * size)))


def _least(size: int) -> int:
    return 4 * size + 20


class Round(NamedTuple):
    """What the simulations of one region say about the data."""

    near: Neighbourhood
    log_posterior: Rows
    particles: Particles
    error: Error
    verdict: Verdict | None
    settled: bool  # whether the region suits the posterior
    region: Region
    draws: Particles | None = None  # for the answer, once they have been made

    @property
    def holds_its_draws(self) -> bool:
        """Beyond its region an emulator may make up a mode, which only simulations can rule out."""
        return self.draws is None or self.region.share_of(self.draws.x) > _HELD


@dataclass(eq=False)
class Rounds:
    """One dataset's search.

    Args:
        simulate: The statistics at rows of z.
        budget: The simulations that it may still make.
        sample: Those made so far.
        draws: How many the answer has.
        may_err: The statistics that get errors if the test rejects the model; None for none.
    """

    space: ParameterSpace
    observed: np.ndarray
    covariance: np.ndarray | None
    method: Method
    may_err: np.ndarray | None
    draws: int
    simulate: Rows
    budget: int
    sample: Sample
    rng: np.random.Generator
    last: Round | None = None

    def __post_init__(self) -> None:
        size = self.space.dimension + len(self.observed)
        self._least, self._step = _least(size), search_size(size, self.budget or AIM_ROWS)

    def run(
        self, region: Region, first: int, shared: tuple[Region, Neighbourhood] | None = None
    ) -> Iterator[Round]:
        """Search from a region that gets `first` simulations, unless `shared` ones are enough."""
        found = shared and self._round(region, shared[1], shared[0])
        if found and found.settled and found.error.total.max() < _SHARED_TOLERANCE:
            self.last = self.with_draws(found)
            if self.last.holds_its_draws:
                return
        wanted: int | None = first
        for number in range(_MOST_ROUNDS):
            near = self.neighbourhood(region, wanted or 0)
            if near is None or (found := self._round(region, near)) is None:
                return
            self.last, region = found, Region.around(found.particles.mixture)
            yield found
            wanted = self._needed(found) if found.settled else 0
            if wanted is None and not self._discounts(found.verdict):
                self.last = found = self.with_draws(found)
                if found.draws is not None and not found.holds_its_draws:
                    region, wanted = Region.around(found.draws.mixture), 3 * len(near.z) // 2
            if wanted is None or (self.budget < 2 and (found.settled or number)):
                return

    def with_draws(self, found: Round) -> Round:
        """More particles than the round's own, from a wider start."""
        if found.draws is not None:
            return found
        start = Region.around(found.particles.mixture).mixture
        return found._replace(draws=bridge(found.log_posterior, start, self.draws, self.rng))

    def has_reached(self, found: Round) -> bool:
        """Whether enough simulations lie at the posterior to fit an emulator there.

        With fewer, its error at the posterior's own scale cannot be measured.
        """
        if found.settled:
            return True
        there = Region.around(found.particles.mixture).share_of(found.near.z) * len(found.near.z)
        return there >= self._least / 2

    def _needed(self, found: Round) -> int | None:
        """How many simulations the region needs in all, or None if more would not help."""
        if self._discounts(found.verdict):
            return None  # the posterior with errors takes over
        noise, total = found.error.noise.max(), found.error.total.max()
        have = len(found.near.sample.z)
        usual = max(AIM_ROWS, _ROWS_EACH * self.space.dimension)
        aim = max(_AIM, found.near.curvature / 2)  # beside which a smaller noise is lost
        if self.space.discrete:  # whose probabilities are read to two decimals
            aim, usual = _AIM / 2, _MOST_ROWS
        for goal, most in (aim, usual), (TOLERANCE, _MOST_ROWS):
            if total > 1.1 * goal and noise > min(aim, _AIM) / 2 and have < 0.8 * most:
                return int(min(have * np.clip((total / goal) ** 2, 1.3, 16), most))
        return None

    def neighbourhood(
        self, region: Region, wanted: int, scale: Warp | None = None
    ) -> Neighbourhood | None:
        """The simulations in a region, after it has been brought up to the number wanted."""
        have = int(np.sum(region.mixture.log_density(self.sample.z) > region.edge))
        count = max(wanted - have, self._step - have, self._step // 4 * (have < wanted))
        if count > 0:  # and what would be too little for another round
            self.simulate_in(region, count if count + self._step / 2 < self.budget else self.budget)
        density = region.mixture.log_density(self.sample.z)
        worked = np.isfinite(self.sample.statistics).all(1)
        if worked.sum() < self._least / 2:
            return None
        enough = np.sort(density[worked])[-min(max(self._least, self._step // 2), worked.sum())]
        rows = density >= min(region.edge, enough)
        given = self.method, self.covariance is not None, scale
        return Neighbourhood(self.space, self.sample.take(rows), worked[rows], *given)

    def simulate_in(self, region: Region, count: int) -> None:
        """Two datasets at each point, whose difference is pure noise."""
        z, points = np.empty((0, self.space.dimension)), min(count, self.budget) // 2
        for _ in range(_MOST_TRIES):
            if len(z) < points:
                drawn = region.mixture.draw(max(points, 256), self.rng)
                z = np.vstack([z, drawn[_allowed(self.space, drawn)]])
        if len(z := z[:points].repeat(2, 0)):
            self.sample = self.sample.joined(Sample(z, self.simulate(z)))
            self.budget -= len(z)

    def _matches(self, sample: Sample) -> np.ndarray:
        """Where a count often repeats the data's, the simulations that do not.

        The chance of matching is then that count's exact likelihood, which no density would give.
        """
        same, kept = sample.statistics == self.observed, np.ones(len(sample.z), bool)
        for j in np.argsort(-same.mean(0)) if self.covariance is None else ():
            if np.sum(kept & same[:, j]) >= max(_COMMON * len(kept), self._least):
                kept &= same[:, j]
        return ~kept & np.isfinite(sample.statistics).all(1)

    def _round(
        self, start: Region, near: Neighbourhood, shared: Region | None = None
    ) -> Round | None:
        """The posterior from a region's simulations, or from those that a wider one shares."""
        region = shared or start

        exact, root = near, None
        if (missed := self._matches(near.sample)).any():
            exact = replace(near, usable=near.usable & ~missed)
        if self.covariance is not None and near.varying.any():
            root = np.linalg.cholesky(self.noise_covariance(near, near.middle)).T
            log_likelihood = near.normal_likelihood(near.warped(self.observed), near.whole, root)
        else:
            log_likelihood = exact.likelihood(self.observed)
        log_posterior, particles, verdict = self._sampled(log_likelihood, near, start, bool(shared))
        if particles is None:
            return None
        discounts = self._discounts(verdict)
        z = particles.x
        fits = bool(shared) or Region.around(particles.mixture).share_of(near.z) > 0.5
        settled = particles.arrived and fits and region.share_of(z) > _COVERED
        noise, bias = error.of_emulator(exact, self.observed, z, root)
        bayesian, tilt = self.covariance is None and not (self.method.normal or discounts), 0 * z[0]
        if settled and bayesian and exact.varying.any():
            tilt, left = error.Disagreement.near_the_data(exact, self.observed, z)
            # A bias below the comparison's own noise goes unseen, so no smaller error is claimed.
            noise, bias = np.maximum(noise, left.noise), np.hypot(bias, left.bias)
        if settled:
            log_posterior = partial(_finished, log_posterior, tilt, z @ tilt, region)
        if (beyond := 1 - region.share_of(z)) > 1 - _COVERED:  # where it is a guess
            travelled = error.standardized(*map(self.space.values_of, (near.z, z))).mean(0)
            bias = np.hypot(bias, beyond * travelled)
        return Round(near, log_posterior, particles, Error(noise, bias), verdict, settled, region)

    def _sampled(
        self, log_likelihood: Rows, near: Neighbourhood, start: Region, shared: bool
    ) -> tuple[Rows, Particles | None, Verdict | None]:
        """The log posterior, particles that go only a little beyond the region, and the test.

        A faulty statistic would drag them away, so it is discounted if the test rejects.
        """
        count = max(1000, 40 * self.space.dimension)

        def strayed(z: np.ndarray) -> bool:
            return not shared and start.share_of(z) < _STRAYED

        def sampled(verdict: Verdict | None, tangent: Any) -> tuple[Rows, Particles | None]:
            chosen = self._discounted(near, tangent) if self._discounts(verdict) else log_likelihood
            target = partial(_log_posterior, self.space, chosen)
            return target, bridge(target, start.mixture, count, self.rng, strayed)

        first = self._tested(near, near.z[::-1])
        log_posterior, particles = sampled(*first)
        second = first if particles is None else self._tested(near, particles.x)
        if self._discounts(first[0]) != self._discounts(second[0]):
            log_posterior, particles = sampled(*second)
        return log_posterior, particles, second[0]

    def _discounts(self, verdict: Verdict | None) -> bool:
        return self.may_err is not None and is_rejection(verdict)

    def _tested(self, near: Neighbourhood, z: np.ndarray) -> tuple[Verdict | None, Any]:
        """The test at the best of these rows, and its `Tangent`, if a statistic is left over."""
        if len(self.observed) <= self.space.dimension or not near.varying.any():
            return None, None
        tangent = Tangent.of(near, self.observed, z)
        return specification_test(near, self.observed, tangent, self.covariance), tangent

    def noise_covariance(self, near: Neighbourhood, at: Terms) -> np.ndarray:
        """Of the warped statistics at these rows: the model's, or else the user's.

        The user's gets the emulator's lack of fit, which the model's holds already.
        """
        root = near.whole.root(at)
        if self.covariance is None:
            return root.T @ root
        units = near.warp.slope(self.observed[near.varying])
        given = self.covariance[np.ix_(near.varying, near.varying)] * np.outer(units, units)
        # NaN stands for an equilibrium condition, whose noise is the model's.
        given = np.where(np.isnan(given), root.T @ root, given)
        return given + root.T @ near.whole.lack_of_fit @ root

    def _discounted(self, near: Neighbourhood, tangent: Tangent) -> Rows:
        assert self.may_err is not None
        S, free = self.noise_covariance(near, near.middle), self.may_err[near.varying]
        T = error_variances(tangent.gap[None], tangent.slopes.T[None], S[None], free)[0]
        root = np.linalg.cholesky(S + np.diag(T)).T
        return near.normal_likelihood(near.warped(self.observed), near.whole, root)


def _allowed(space: ParameterSpace, z: np.ndarray) -> np.ndarray:
    return space.admitted(z) & (np.abs(z).max(1) < LIMIT)


def _log_posterior(space: ParameterSpace, log_likelihood: Rows, z: np.ndarray) -> np.ndarray:
    value = log_likelihood(z) - np.sum(z * z, 1) / 2
    return np.where(_allowed(space, z) & np.isfinite(value), value, -np.inf)


def _finished(
    log_density: Rows, tilt: np.ndarray, usual: np.ndarray, region: Region, z: np.ndarray
) -> np.ndarray:
    """With a tilt, within its `usual` range, and with light tails where nothing was simulated."""
    beyond = np.minimum(region.mixture.log_density(z) - region.edge + _SLACK, 0)
    return log_density(z) + (z @ tilt).clip(usual.min(), usual.max()) + beyond
