"""Checking a fit's own answer by simulations at the posterior, and going on where it is off."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice, prefixed, quoted
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.inference.local.error import standardized
from sbi_struct.inference.local.gaps import Gaps
from sbi_struct.inference.local.likelihood import Method, Neighbourhood
from sbi_struct.inference.local.region import Region
from sbi_struct.inference.local.rounds import TOLERANCE, Round, Rounds
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.reporting import LEAVE_ROBUST_ON
from sbi_struct.inference.misfit.specification import is_rejection
from sbi_struct.inference.screening import Screen, failure_warnings
from sbi_struct.model.base import BaseModel
from sbi_struct.model.marginal import columns
from sbi_struct.numerics.bridge import normalized
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed
from sbi_struct.simulation.run import simulate_at

_LARGE_ERROR, _UNSUPPORTED = 0.25, 1.0  # sds
_SHARED = 40_000  # simulations at most, for all the datasets of a study
_FIRST_ROUND = 5000  # simulations at most
_SOLVER_NOISE = 0.05  # of a statistic's sampling sd
_MANY_FAILURES = 0.01
RUNS = 4  # of particles, where there are no chains
NOT_FOUND = Notice(
    "no-estimate",
    "There is no estimate: too few simulations work near these data. Raise simulations, mend the "
    "simulator, or check the data against the model.",
)


class Verification(NamedTuple):
    """What an estimator asks of the simulations near the data."""

    method: Method  # the posterior that it aims at
    shape: tuple[int, int] = (RUNS, 1000)  # the chains or runs of particles, and the draws of each
    markov: bool = False  # whether its results show ESS and R-hat
    takes_covariance: bool = True  # in its own answer
    replaces: bool = True  # whether the simulations' posterior may stand in for its own
    remedy: str = LEAVE_ROBUST_ON  # for a model that does not fit


@dataclass(frozen=True)
class Verifier:
    """What a fit needs in order to simulate near any dataset.

    Args:
        reported: The model with only the parameters that results hold.
        may_err: As for `Rounds`.
        budget: The most simulations for one dataset. With 0, those that the fit kept serve.
    """

    model: BaseModel
    reported: BaseModel
    screen: Screen
    how: Verification
    may_err: np.ndarray | None
    budget: int
    shared: list[tuple[Region, Neighbourhood]] = field(default_factory=list)

    @property
    def reported_columns(self) -> np.ndarray:
        return columns(self.model.space.z_layout, self.reported.space.z_layout)

    def share(self, sample: Sample) -> None:
        """Start every search from these simulations, which a study has made for all of them."""
        worked = np.isfinite(sample.statistics).all(1)
        near = Neighbourhood(self.model.space, sample, worked, self.how.method, False)
        self.shared.append((Region.of(NormalMixture.fitted(sample.z, most=1)), near))

    def sample_around(self, answers: Sequence[Answer], seed: int) -> Sample:
        """Simulations that cover all of these posteriors."""
        rounds = self.rounds(np.zeros(len(self.screen.kept)), seed, None, [], False)
        z = np.vstack([self._draws(answer, rounds.rng)[::8] for answer in answers])
        rounds.simulate_in(Region.around(NormalMixture.fitted(z, most=1)), _SHARED)
        return rounds.sample

    def rounds(
        self,
        observed: np.ndarray,
        seed: int,
        covariance: np.ndarray | None,
        warnings: list[str],
        progress: bool,
    ) -> Rounds:
        """A search for one dataset. The `warnings` become those of its last simulations."""
        model, screen, space = self.model, self.screen, self.model.space
        made, rng = 0, generator(seed, "verify")

        def simulate(z: np.ndarray) -> np.ndarray:
            nonlocal made
            stream, values = child_seed(seed, "verify", made), space.values_of(z)
            runs, made = (
                simulate_at(model, values, stream, "near", progress=progress),
                made + len(z),
            )
            failed = np.mean(~np.isfinite(runs.statistics).all(1)) > _MANY_FAILURES
            found = failure_warnings(model, values, runs.statistics) if failed else []
            warnings[:] = prefixed("Near the posterior: ", runs.warnings + found)
            worked = np.isfinite(runs.statistics).all(1, keepdims=True)
            statistics = np.where(worked, runs.statistics[:, screen.kept], np.nan)
            if covariance is not None:
                return statistics
            return self._with_solver_noise(screen.blurred(statistics, stream), rng)

        sample = Sample(np.empty((0, space.dimension)), np.empty((0, len(observed))))
        if not self.budget and screen.simulated is not None:
            sample = screen.simulated_like(observed)
        given = None
        if covariance is not None:  # an equilibrium condition keeps the model's noise
            both = np.outer(screen.conditions, screen.conditions)
            given = np.where(both, np.nan, screen.with_errors(covariance))
        method, spending = self.how.method, (simulate, self.budget, sample, rng)
        draws = int(np.prod(self.how.shape))
        return Rounds(space, observed, given, method, self.may_err, draws, *spending)

    def _with_solver_noise(self, statistics: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As `misfit/jitter.py`, for a model that is solved numerically. The rows are in pairs."""
        if self.screen.jitter is not None or not self.model.accuracy:
            return statistics
        sd = np.median(np.nan_to_num(np.abs(statistics[1::2] - statistics[::2])), axis=0)
        sd = np.where(_SOLVER_NOISE * sd > self.screen.step, _SOLVER_NOISE * sd, 0)
        return statistics + sd * rng.standard_normal(statistics.shape)

    def search(self, rounds: Rounds, own: Answer, rough: bool, progress: bool) -> Round | None:
        """From the fit's own posterior, or from the prior if it has none."""
        if own.simulated is not None:
            rounds.sample = rounds.sample.joined(Sample(*own.simulated))
        start = Region.around(NormalMixture.fitted(self._draws(own, rounds.rng)))
        first = 0 if own.z is None or rough else min(_FIRST_ROUND, self.budget // 2)
        with progress_bar("Simulating near the data", self.budget, progress) as bar:
            for found in rounds.run(start, first, *self.shared):
                bar.update(self.budget - rounds.budget - bar.n)
                if rough and found.settled:
                    break
        if rounds.last is None and own.z is not None:  # it lies where nothing can be simulated
            return self.search(rounds, Answer.none(self.reported.space), rough, progress)
        return rounds.last

    def _draws(self, answer: Answer, rng: np.random.Generator) -> np.ndarray:
        """Of the whole z. Parameters that the answer has no draws of come from the prior."""
        space = self.model.space
        if answer.z is None:
            return space.reference
        own = answer.z.reshape(-1, answer.z.shape[-1])
        z = space.reference[rng.integers(len(space.reference), size=len(own))]
        z[:, self.reported_columns] = own
        return z

    def posterior(self, found: Round, rng: np.random.Generator) -> Answer:
        """The draws of a search's last round, with their error."""
        space, region = self.reported.space, Region.around(found.particles.mixture)
        if (particles := found.draws) is None:
            return Answer.none(space, NOT_FOUND)
        shape = self.how.shape if self.how.markov else (1, -1)
        # Chains keep relatives together. Otherwise any stretch of the draws stands for all.
        order = (
            np.arange(len(particles.x)) if self.how.markov else rng.permutation(len(particles.x))
        )
        lp = particles.log_density[order].reshape(shape)
        z = particles.x[order][:, self.reported_columns].reshape(*lp.shape, -1)
        stats = {"lp": lp}
        if self.how.markov:
            stats["acceptance_rate"] = np.full_like(lp, particles.acceptance)
        answer = Answer.from_z(space, z, sample_stats=stats, markov=self.how.markov)
        own = columns(self.model.space.layout, space.layout)
        # The summaries are taken to lose as much again as their curvature has gained.
        lost = found.near.lost**2 + 1.5 / lp.size  # and the draws have a noise of their own
        values = space.values_of(z.reshape(lp.size, -1))
        beyond = found.region.mixture.log_density(particles.x[order]) <= found.region.edge
        guessed = beyond @ standardized(values, values) / lp.size if found.settled else 0
        answer.error = np.sqrt(found.error.total[own] ** 2 + guessed**2 + lost)
        of_z = normalized(found.log_posterior, region.mixture)
        if self.reported is not self.model:
            mixture = cache(lambda: NormalMixture.fitted(z.reshape(lp.size, -1)))
            of_z = lambda z: mixture().log_density(z)  # noqa: E731
        answer.log_prob = lambda values: space.log_density(of_z, values)
        return answer

    def chosen(self, own: Answer, local: Answer, found: Round) -> Answer:
        """The fit's own answer if the simulations bear it out, and otherwise theirs."""
        replace = self.how.replaces
        if np.isnan(own.estimate).any():
            local.diagnostics |= own.diagnostics
            return local if replace else own
        gaps, count = Gaps.of(own, local), len(found.near.sample.z)
        source = f"{count:,} {'fresh' if self.budget else 'kept'} simulations near the posterior"
        table = {"shift": gaps.shift, "sd_ratio": gaps.ratio, "error": local.error}
        labels = pd.Index(self.reported.space.layout.labels, name="parameter")
        own.diagnostics["verification"] = pd.DataFrame(table, labels)
        trusted = bool(self.budget) or (found.settled and local.error.max() < _LARGE_ERROR)
        if replace and trusted and self._is_off(own, gaps, local.error, found):
            local.diagnostics |= own.diagnostics
            local.notes.append(f"From {source}: the fit alone missed {gaps.described}.")
            return local
        own.error = np.hypot(gaps.shift, local.error) / gaps.ratio
        unsupported = max(own.error.max(), gaps.ratio.max() - 1) > _UNSUPPORTED
        if not trusted and unsupported and not is_rejection(found.verdict):
            return Answer.refusal(
                self.reported.space,
                f"This fit cannot support an answer for these data. It differs from its {source} "
                f"in {gaps.described}, and makes no fresh ones to settle that. Use it with its "
                "simulator, or fit it to simulations from a narrower prior.",
            )
        own.notes.append(f"Checked by {source}, from which it differs in {gaps.described}.")
        largest = np.abs([gaps.shift, gaps.ratio - 1]).max()
        if trusted and not replace and largest > 2 * max(_LARGE_ERROR, local.error.max()):
            message = (
                f"This estimator is off: it differs from {source} in {gaps.described}. Use "
                "ss.estimate(model, data), or give it more simulations."
            )
            own.warnings.append(Notice("estimator-off", message))
        return self.widened(own, found) if trusted and replace else own

    def _is_off(self, own: Answer, gaps: Gaps, error: np.ndarray, found: Round) -> bool:
        """A gap says that one of the two is off. The simulations' own z then show which."""
        near = found.near
        if own.markov and unmixed(own.z):
            return True
        if not gaps.are_off(error, near.lost, self._astray(own, found)):
            return False
        if own.likelihood is None or self.reported is not self.model or not near.varying.any():
            return True
        # A posterior that is rough, or in part a guess, takes over only if it clearly wins.
        rough = error.max() > _LARGE_ERROR or not found.holds_its_draws
        return not near.is_beaten_by(own.likelihood, 2.0 if rough else 0.0)

    def _astray(self, own: Answer, found: Round) -> float:
        """The share of the fit's draws that lie where the simulations leave almost no mass."""
        if own.z is None or self.reported is not self.model:
            return 0.0
        least = np.quantile(found.log_posterior(found.particles.x), 0.01)
        return float(np.mean(found.log_posterior(own.z.reshape(-1, own.z.shape[-1])[::4]) < least))

    def widened(self, answer: Answer, found: Round) -> Answer:
        """The answer with the emulator's error in its intervals, if that is beyond the tolerance.

        What summaries lose needs none, since it has made the posterior wider already.
        """
        space = self.reported.space
        error = found.error.total[columns(self.model.space.layout, space.layout)]
        if answer.z is None or (worst := error.max()) <= TOLERANCE:
            return answer
        z: np.ndarray = answer.z.reshape(-1, space.dimension)
        mixture = NormalMixture.fitted(z)
        moved = mixture.stretched(z, mixture.tempered(1 / (1 + worst**2)))
        moved[:, list(space.discrete)] = z[:, list(space.discrete)]  # or their odds would change
        z = np.where(space.admitted(moved)[:, None], moved, z).reshape(answer.z.shape)
        wide = Answer.from_z(space, z)
        answer.error = answer.error * (answer.sd + 1e-300) / (wide.sd + 1e-300)
        answer.z, answer.values = wide.z, wide.values
        answer.estimate, answer.covariance = wide.estimate, wide.covariance
        if worst > _LARGE_ERROR:
            names = quoted(np.array(space.layout.labels)[error > _LARGE_ERROR])
            message = (
                f"The simulations left a numerical error of up to {worst:.2f} sds in {names}, and "
                "the intervals were widened to include it. Raise simulations, or use statistics "
                "that are nearer to normal."
            )
            answer.warnings.append(Notice("numerical-error", message))
        return answer
