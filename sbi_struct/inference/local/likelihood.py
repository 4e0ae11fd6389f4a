"""The likelihood of one dataset's statistics, from the simulations in one region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_struct.inference.local.emulator import Emulator, Regressors
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.local.summaries import Remainder, Summaries, information
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.series import Terms, whitener
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend

_WARP_ROWS, _WARP_MARGIN = 800, 0.1
_CONTRASTS = 1024, 12  # simulations, and other parameter values to tell each one's own from
_SOME_GAIN = 0.02  # in log density
_EMULATED = 3  # datasets for each one that was simulated
_MIDDLE = 256
_ROWS_FOR_CURVES, _WORTH_A_CURVE = 3000, 0.07  # simulations, and posterior sds
# Posterior sds. The odds of two discrete values rest on the shapes of their noise, whose error
# is not measured. Against exact probabilities it is about this large.
_UNSEEN_ODDS = 0.1
_RARE = 0.002  # of the simulations; fewer failures are taken to be scattered

Rows = Callable[[np.ndarray], np.ndarray]


class Method(NamedTuple):
    """Which posterior is wanted. The defaults give Bayes's."""

    reduced: bool = True  # whether many statistics are reduced to summaries
    normal: bool = False  # whether their noise is taken to be normal
    determinant: bool = True  # of the noise's covariance, which CUE leaves out
    fixed: bool = False  # whether that covariance is held at a first estimate
    learned: Rows | None = None  # further summaries of rows of statistics, as from a net


def even_noise(z: np.ndarray, statistics: np.ndarray, linear: bool = False) -> Warp:
    """The scale on which each statistic's noise is most nearly normal, with one variance."""
    rows = np.union1d(np.arange(len(z))[-_WARP_ROWS:], [statistics.argmin(0), statistics.argmax(0)])
    trend = off_trend((z[rows] - z.mean(0)) / (z.std(0) + 1e-300))
    return fit_warp(statistics[rows], trend, np.full(statistics.shape[1], linear), _WARP_MARGIN)


def log_chance_of(space: ParameterSpace, z: np.ndarray, usable: np.ndarray) -> Rows:
    """The log of the chance that a simulation is one of the usable ones, as a function of z.

    Beyond the outermost of those a series may rise again, so there it falls as a normal does.
    """
    if usable.mean() > 1 - _RARE:
        return lambda z: np.zeros(len(z))
    terms, design = Regressors.of(space, z, usable[:, None] * 1.0)
    log_odds, seen = design.logistic(usable), z[usable]
    low, high, centre, variance = seen.min(0), seen.max(0), seen.mean(0), seen.var(0) + 1e-300

    def log_chance(z: np.ndarray) -> np.ndarray:
        within = z.clip(low, high)
        fall = np.sum(((z - centre) ** 2 - (within - centre) ** 2) / variance, 1) / 2
        odds = np.minimum(log_odds(terms(z)), log_odds(terms(within)))
        return special.log_expit(odds[:, 0]) - fall

    return log_chance


@dataclass(eq=False)
class Neighbourhood:
    """The emulators of one region's simulations. They serve any dataset whose posterior lies there.

    Its regressors can fill a gigabyte. So no function that it gives out refers to it.

    Args:
        usable: The simulations to learn from. The chance of being one joins the likelihood.
        linear: Keep the statistics on their own scale, as a covariance of the user's needs.
        scale: One for all the statistics, in place of that which suits this region.
    """

    space: ParameterSpace
    sample: Sample
    usable: np.ndarray
    method: Method
    linear: bool
    scale: Warp | None = None
    curvature = 0.0  # how far linear summaries would put a posterior mean off, in its sds

    def __post_init__(self) -> None:
        self.z, self.statistics = z, statistics = self.sample.take(self.usable)
        self.log_chance = log_chance_of(self.space, self.sample.z, self.usable)
        self.varying = varying = np.ptp(statistics, axis=0) > 1e-12 * np.abs(statistics).max(0)
        if varying.any():
            linear = self.linear or not self.method.reduced
            warp = self.scale and Warp(*(part[varying] for part in self.scale))
            self.warp = warp = warp or even_noise(z, statistics[:, varying], linear)
            self.warped: Rows = lambda statistics: warp(statistics[..., varying])
            self.y = self.warped(statistics)
            self.terms, self.design = Regressors.of(self.space, z, self.y)

    @cached_property
    def whole(self) -> Emulator:
        """Of all the statistics that vary."""
        plain = Emulator(self.design, self.y, not self.method.normal)
        only_tests = self._is_reduced and not (plain.shaped or self.linear or self.scale)
        return plain if only_tests else plain.or_with_net(self.design, self.y)

    @property
    def _is_reduced(self) -> bool:
        return self.method.reduced and self.varying.sum() > self.space.dimension

    @property
    def lost(self) -> float:
        """The summaries' `curvature`, or what so few simulations could not have shown of it."""
        few = _ROWS_FOR_CURVES / len(self.z)
        lost = _WORTH_A_CURVE * few**0.5 if self._is_reduced and few >= 1 else self.curvature
        return max(lost, _UNSEEN_ODDS) if self.space.discrete else lost

    @cached_property
    def summarized(self) -> tuple[Rows, Emulator]:
        """The summaries of rows of statistics that tell most about z, and their emulator."""
        whole = self.warped, self.whole
        # With no statistic to spare, only a fit's net can know more, and only of odd noise.
        optional = not self._is_reduced
        if optional and not (self.method.learned and self.whole.shaped):
            return whole
        (inputs, y), warped = self._inputs(), self.warped
        summaries = Summaries.of(self.design, y)
        if len(y) > _ROWS_FOR_CURVES:
            remainder = Remainder.of(self.design.x, summaries(y), self.y)
            self.curvature = remainder.size
            if self.curvature > _WORTH_A_CURVE:
                linear, y = inputs, np.hstack([y, remainder(self.y)])
                inputs = lambda s: np.hstack([linear(s), remainder(warped(s))])  # noqa: E731
                summaries = Summaries.of(self.design, y)
        warp = even_noise(self.z, t := summaries(y))
        plain = Emulator(self.design, warp(t), not self.method.normal)
        emulator = plain.or_with_net(self.design, warp(t))
        reduced = lambda statistics: warp(summaries(inputs(statistics))), emulator
        if not self.whole.shaped:
            return reduced
        # A parameter may show only in the size of the noise, which no combination follows.
        gains = self._scores_of(*whole) - self._scores_of(*reduced)
        overfit = (self.whole.series.shares.sum() - emulator.series.shares.sum()) / len(self.z)
        error = gains.std() / np.sqrt(len(gains))
        if optional:  # the summaries must clearly win
            return whole if gains.mean() > -error else reduced
        return whole if gains.mean() - error > max(overfit, 0) else reduced

    @cached_property
    def _groups(self) -> np.ndarray:
        """Rows of simulations. The statistics of the first are to tell its z from the others'."""
        return np.random.default_rng(0).integers(len(self.z), size=_CONTRASTS)

    def _scores_of(self, summarize: Rows, emulator: Emulator) -> np.ndarray:
        """For each group, the log probability that this likelihood gives to the right z."""
        rows = self._groups
        t = summarize(self.statistics[rows[:, 0]]).repeat(rows.shape[1], 0)
        found = emulator.log_density(t, self.design.own.repeated(rows.ravel()))
        return _first_of_each(found + self.log_chance(self.z[rows.ravel()]))

    def is_beaten_by(
        self, rival: Callable[[np.ndarray, np.ndarray], np.ndarray], handicap: float = 0.0
    ) -> bool:
        """Whether another log likelihood of rows of statistics and z tells z better than ours.

        It may fall short by the `handicap`, in standard errors of the comparison.
        """
        rows = self._groups
        found = rival(self.statistics[rows[:, 0]].repeat(rows.shape[1], 0), self.z[rows.ravel()])
        gains = _first_of_each(found) - self._scores_of(*self.summarized)
        return bool(gains.mean() + handicap * gains.std() / np.sqrt(len(gains)) > 0)

    def _inputs(self) -> tuple[Rows, np.ndarray]:
        """What the summaries combine: the statistics as they are, unless more is clearly gained.

        Many statistics are sufficient on their own scale, and on no other.
        """
        varying, warped, learned = self.varying, self.warped, self.method.learned
        choices: list[Rows] = [lambda s: s[:, varying], warped]
        if learned is not None:
            choices.append(lambda s: np.hstack([warped(s), learned(s)]))
        x, rows = self.design.x, [f(self.statistics) for f in choices]
        found = [information(x, y) - _SOME_GAIN * i for i, y in enumerate(rows)]
        return choices[best := np.argmax(found)], rows[best]

    @cached_property
    def real_and_emulated(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The simulations' summaries, the emulator's at the same parameters, and a whitening."""
        (summarize, emulator), rng = self.summarized, np.random.default_rng(0)
        real = summarize(self.statistics)
        emulated = emulator.draw(
            self.design.own.repeated(np.tile(np.arange(len(real)), _EMULATED)), rng
        )
        return real, emulated, whitener(real - real.mean(0))

    @cached_property
    def middle(self) -> Terms:
        """At some of the latest simulations, where a covariance that is held is measured."""
        return self.terms(self.z[-_MIDDLE:])

    def likelihood(self, observed: np.ndarray) -> Rows:
        """The log likelihood of rows of z."""
        if not self.varying.any():
            return self.log_chance
        (summarize, emulator), terms, log_chance = self.summarized, self.terms, self.log_chance
        t, determinant = summarize(observed[None]), self.method.determinant
        if self.method.fixed:
            return self.normal_likelihood(t, emulator, emulator.root(self.middle))
        return lambda z: emulator.log_density(t, terms(z), determinant) + log_chance(z)

    def normal_likelihood(self, y: np.ndarray, emulator: Emulator, root: np.ndarray) -> Rows:
        """The same for normal noise whose covariance is root' root everywhere."""
        whitening, terms, log_chance = np.linalg.inv(root), self.terms, self.log_chance

        def log_likelihood(z: np.ndarray) -> np.ndarray:
            e = (y - emulator.mean(terms(z))) @ whitening
            return log_chance(z) - np.sum(e * e, 1) / 2

        return log_likelihood


def _first_of_each(log_likelihoods: np.ndarray) -> np.ndarray:
    return special.log_softmax(log_likelihoods.reshape(_CONTRASTS), 1)[:, 0]
