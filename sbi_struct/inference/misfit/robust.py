"""The posterior that allows errors, from simulations that follow it wherever it goes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import Notice
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.inference.backend import Answering, Batch
from sbi_struct.inference.local.likelihood import Neighbourhood
from sbi_struct.inference.local.region import Region
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit import method, reporting
from sbi_struct.inference.misfit.sampling import NormalModel, WithErrors, sample_with_errors
from sbi_struct.inference.misfit.specification import Verdict
from sbi_struct.inference.posterior import Search, Verified
from sbi_struct.inference.screening import Screen
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed

_SCOUTING = 2, 400  # runs, and the draws of each
_MOST_MOVES, _COVERED = 4, 0.85
_SIMULATIONS, _MOST_SIMULATIONS = 4000, 60_000  # in a region
# Other accounts of the misfit may lie far from the scouts' own, and the emulator must not make
# one up. So its region is four times as wide as their posterior, or as wide as the prior.
_POWER = 1 / 16
_NOISE = 0.027  # posterior sds
_MOST_R_HAT = 1.1
_RUNS_DISAGREE = Notice(
    "several-accounts",
    "The sampler's runs disagree about which statistics to discount, so the intervals are rough. "
    "Compare other seeds of infer, and settle the matter with tolerance or untargeted.",
)


@dataclass(frozen=True)
class Robust(Answering):
    """Where the test casts doubt on the model, the posterior with errors takes over.

    A net has seen nothing like data that the model cannot produce, so only simulations serve.

    Args:
        always_reports: Give a table of discounts even if there are none.
    """

    inner: Verified
    always_reports: bool

    @one_blas_thread()
    def answers(self, batch: Batch) -> list[Answer]:
        searches = self.inner.searches(batch, ~self.inner.backend.screen.conditions)
        return [one if isinstance(one, Answer) else self._answer(one, batch) for one in searches]

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        return self.inner.simulations_around(self, observed, seeds)

    def _answer(self, search: Search, batch: Batch) -> Answer:
        screen, verdict = self.inner.backend.screen, search.found.verdict
        weight = 0.0 if verdict is None else method.weight_on_errors(verdict.p_value)
        answer = self.inner.posterior(search, batch) if weight < 1 else search.own
        if weight and not answer.refused:
            answer = self._mixed(search, answer, weight)

        def rejection(answer: Answer, observed: np.ndarray, verdict: Verdict) -> str:
            given = batch.covariance is not None
            return reporting.robust_rejection(answer, screen, observed, verdict, given)

        answer = self.inner.finished(search, answer, rejection)
        if self.always_reports and not weight:
            observed = search.rounds.observed
            none = answer, screen, observed, observed, 0 * observed, np.ones(len(observed))
            answer.finishing.append(partial(reporting.describe_discounts, *none))
        return answer

    def _mixed(self, search: Search, exact: Answer, weight: float) -> Answer:
        """The posterior with errors, with this weight, and otherwise that of a right model."""
        verifier, observed = search.verifier, search.rounds.observed
        space, screen, how = verifier.reported.space, verifier.screen, verifier.how
        drawn = with_errors(search)
        z = drawn.z[..., verifier.reported_columns]
        means, disagree = space.values_of(z).mean(1), unmixed(z, _MOST_R_HAT)
        stats = {"lp": drawn.log_density} if how.markov else {}
        z = z if how.markov else z.swapaxes(0, 1).reshape(1, -1, space.dimension)
        if weight < 1 and exact.z is not None:
            count, stats = exact.z.shape[1], {}
            evenly = np.diff(np.floor(weight * np.arange(count + 1)))[:, None] > 0
            z = np.where(evenly, z[:, :count], exact.z)
        else:
            weight = 1.0
        answer = Answer.from_z(space, z, sample_stats=stats, markov=how.markov)
        between = means.var(0) / max(len(means) - 1, 1) / (answer.sd**2 + 1e-300)
        answer.error = np.sqrt(between + drawn.noise**2)
        answer.diagnostics |= exact.diagnostics
        if disagree and not how.markov:
            answer.warnings.append(_RUNS_DISAGREE)
        answer.explained, cleaned = drawn.typical, observed + weight * (drawn.cleaned - observed)
        sizes, weights = weight * drawn.error_sds, 1 - weight * (1 - drawn.weights)
        reporting.describe_discounts(answer, screen, observed, cleaned, sizes, weights)
        return answer


class Discounted(NamedTuple):
    """A posterior with errors, and for every statistic in use what it says of its error."""

    z: np.ndarray  # [run, draw, coordinate]
    log_density: np.ndarray
    noise: float  # the emulator's error, in posterior sds
    cleaned: np.ndarray  # the statistics less their errors
    error_sds: np.ndarray
    weights: np.ndarray
    typical: np.ndarray  # the model's statistics at the most central draw


def with_errors(search: Search) -> Discounted:
    """Scouts show where to simulate, until the region holds their posterior and little more."""
    rounds, found, screen = search.rounds, search.found, search.verifier.screen
    scale, observed = _over_the_prior(screen, rounds.observed), rounds.observed
    near = replace(found.near, scale=scale)
    needed = int(np.clip((2 + len(observed)) / _NOISE**2, _SIMULATIONS, _MOST_SIMULATIONS))
    for move in range(1, _MOST_MOVES + 1):
        z = _sampled(search, near, _SCOUTING)[0].z.reshape(-1, near.z.shape[1])
        region, before = Region.of(NormalMixture.fitted(z, most=1).tempered(_POWER)), near.z
        covered = Region.of(NormalMixture.fitted(before)).share_of(z) > _COVERED
        ends = move == _MOST_MOVES or rounds.budget < 2 * _SIMULATIONS
        last = ends or (covered and region.share_of(before) > 0.5)
        moved = rounds.neighbourhood(region, needed if last else _SIMULATIONS, scale)
        near = moved if moved is not None and moved.varying.any() else near
        if last:
            break
    drawn, model = _sampled(search, near, search.verifier.how.shape)

    # A statistic that does not vary there has no weight, and all of its gap is error.
    typical = near.statistics[0].copy()
    cleaned, same, varying = typical.copy(), np.isclose(observed, typical, atol=0), near.varying
    error_sds, weights = np.where(same, 0, np.copysign(np.inf, observed - typical)), 1.0 * same
    cleaned[varying] = model.warp.inverse(model.warp(observed[varying]) - drawn.errors)
    error_sds[varying], weights[varying] = drawn.errors / drawn.sd, drawn.weights
    typical[varying] = drawn.typical
    noise = np.sqrt((2 + len(observed)) / len(near.z) + np.diag(near.whole.lack_of_fit).mean())
    return Discounted(drawn.z, drawn.log_density, noise, cleaned, error_sds, weights, typical)


def _over_the_prior(screen: Screen, observed: np.ndarray) -> Warp:
    """The scale that evens out each statistic's noise, in its sds over the prior.

    The errors are stated on this one, so that they do not change with the region.
    """
    if screen.simulated is None:
        return screen.scaler.warp
    kept = screen.simulated_like(observed)
    z, statistics = kept.take(np.isfinite(kept.statistics).all(1))
    statistics = np.where(np.ptp(statistics, 0) > 0, statistics, z[:, :1])  # any suits a constant
    extremes = np.concatenate([statistics.argmin(0), statistics.argmax(0)])
    rows = np.union1d(np.arange(min(len(z), _SIMULATIONS)), extremes)
    return fit_warp(statistics[rows], off_trend(np.tanh(z[rows] / 2)))


def _sampled(
    search: Search, near: Neighbourhood, shape: tuple[int, int]
) -> tuple[WithErrors, NormalModel]:
    rounds, screen, varying = search.rounds, search.verifier.screen, near.varying
    model = NormalModel(
        warp=near.warp,
        mean=lambda z: near.whole.mean(near.terms(z)),
        noise=lambda z: rounds.noise_covariance(near, near.terms(z)),
        log_chance=near.log_chance,
    )
    # The posterior sds of `ss.learn_statistics` come from the same net as its means. On data that
    # misleads the net they would repeat its error, and outvote the statistics that are right.
    used = ~np.isin(screen.labels, search.verifier.model.signature.spreads)
    given = rounds.observed[varying], used[varying], screen.conditions[varying]
    return sample_with_errors(model, rounds.space, *given, shape, search.seed), model
