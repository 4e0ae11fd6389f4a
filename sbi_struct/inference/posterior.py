"""What the fits of posterior estimators share: verifying an answer, and testing the model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.core.types import Function
from sbi_struct.inference.fit import Batch, Fit
from sbi_struct.inference.local.likelihood import Method
from sbi_struct.inference.local.rounds import Round, Rounds
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.local.verify import NOT_FOUND, Verifier
from sbi_struct.inference.misfit import method, reporting
from sbi_struct.inference.misfit.robust import with_errors
from sbi_struct.inference.misfit.specification import Verdict, is_rejection, verdict_by_indices
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed

RUNS = 4
_MOST_R_HAT = 1.1
_SCOUTED = 16  # of a study's datasets, whose posteriors show where to simulate for all
_RUNS_DISAGREE = (
    "The sampler's runs disagree about which statistics to discount, so the intervals are rough. "
    "Compare other seeds of infer, and settle the matter with tolerance or untargeted."
)
_LOST = 5.0  # sds of error, which no widening of the intervals can be trusted to cover
_RAN_OUT = (
    "The simulations ran out before they had found the posterior. Raise simulations, here or in "
    "the fit, or narrow the prior."
)
_UNVERIFIED = "This is the fit's answer alone: it was not verified, and the model was not tested."
_NOTHING_KEPT = (
    "This fit was saved without the simulations that would verify its answer. Load it with its "
    "model, or fit again."
)


class PosteriorFit(Fit):
    """A fit that writes `posteriors` or `answer`, for a model that is taken to be right.

    Those answers were learned over the whole prior. Simulations at each one then show whether it
    holds for its dataset, and take over if it does not. They also test the model. Where that casts
    doubt on it, the posterior with errors takes over, since a net has seen nothing like data that
    the model cannot produce.
    """

    remedy = reporting.LEAVE_ROBUST_ON  # for a model that does not fit
    markov = False  # whether its results show ESS and R-hat
    can_use_covariance = True  # in `posteriors`
    replaceable = True  # whether the simulations' posterior may stand in for its own
    shape = (RUNS, 1000)  # the chains or runs of particles, and the draws of each

    @property
    def allows_errors(self) -> bool:
        """Calibrated sets are those of a model that is right."""
        return getattr(self.estimator, "robust", False) is not False and not self.is_calibrated

    @property
    def local_method(self) -> Method:
        """The posterior that this estimator aims at."""
        return Method(learned=None if self.quick_draws is None else self._net_moments)

    def verifying_budget(self, asked: int | None) -> int:
        if self.model.simulate is None:
            return 0
        return self.screen.simulations if asked is None else asked

    def answers(self, batch: Batch) -> list[Answer]:
        usable = batch.covariance is None or self.can_use_covariance
        if not (usable or (batch.verify and self.replaceable)):
            raise ValueError(
                f"{type(self.estimator).__name__} learns the spread of the statistics from the "
                "model, so its own answer cannot use a covariance. Leave that out, or use "
                "ss.estimate(model, data, covariance=...)."
            )
        answers = self.posteriors(batch if usable else batch._replace(covariance=None))
        if not batch.verify:
            for answer in answers:
                answer.notes.append(_UNVERIFIED)
                answer.likelihood = None
            return answers
        verifier = self.verifier(batch.budget)
        with one_blas_thread():
            if batch.shared is not None:
                verifier.share(batch.shared)
            rows = zip(answers, batch.observed, batch.seeds, strict=True)
            return [self._verified(verifier, *row, batch) for row in rows]

    def posteriors(self, batch: Batch) -> list[Answer]:
        """The fit's own answers."""
        return super().answers(batch)

    def verifier(self, budget: int | None) -> Verifier:
        given = self.local_method, self.allows_errors, self.verifying_budget(budget)
        return Verifier(self.model, self.reported, self.screen, *given, self.shape, self.markov)

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        if len(seeds) < _SCOUTED or not self.verifying_budget(None) or self.model.grid:
            return None
        answers = self.answers(Batch(observed[:_SCOUTED], seeds[:_SCOUTED], rough=True))
        return self.verifier(None).sample_around(answers, seeds[0])

    def _verified(
        self, verifier: Verifier, own: Answer, observed: np.ndarray, seed: int, batch: Batch
    ) -> Answer:
        if self.model.grid:  # a study over many sample sizes
            fit = self.at(self.screen.size_of(observed))
            assert isinstance(fit, PosteriorFit)
            return fit._verified(fit.verifier(batch.budget), own, observed, seed, batch)
        screen, covariance, warnings = self.screen, batch.covariance, list[str]()
        if not verifier.budget and screen.simulated is None and own.simulated is None:
            own.notes.append(_NOTHING_KEPT)
            if screen.by_indices is not None:
                verdict = verdict_by_indices(self.model.space, observed, *screen.by_indices)
                self._describe(own, observed, covariance, verdict, False)
            return own
        progress = batch.progress and len(batch.seeds) == 1
        rounds = verifier.rounds(observed, seed, covariance, warnings, progress)
        if (found := verifier.search(rounds, own, batch.rough, progress)) is None:
            return Answer.none(self.reported.space, *own.warnings, NOT_FOUND, *warnings)
        doubt = method.doubt(found.verdict.p_value) if found.verdict and verifier.robust else 0
        answer = own
        lost = doubt < 1 and found.error.total.max() > _LOST
        if verifier.budget and not batch.rough and (lost or not rounds.has_reached(found)):
            return replace(Answer.none(self.reported.space, _RAN_OUT), refused=True)
        if doubt < 1:
            answer = self._taken_as_right(verifier, own, found, rounds, covariance)
        if doubt:
            answer = self._with_errors(verifier, answer, found, rounds, doubt, seed)
        own.likelihood = None  # or a result would keep the whole fit alive
        if answer.refused:
            return answer
        if own.values is None and not np.isnan(own.estimate).any() and answer is not own:
            own.estimate, own.error = answer.estimate, answer.error  # it gives no interval
            own.notes, own.diagnostics, answer = answer.notes, answer.diagnostics, own
        answer.simulations = verifier.budget - rounds.budget
        answer.warnings += [] if screen.troubled else warnings
        low, high = found.near.statistics.min(0), found.near.statistics.max(0)
        answer.supported = found.settled and bool(np.all((low <= observed) & (observed <= high)))
        self._describe(answer, observed, covariance, found.verdict, verifier.robust)
        return answer

    def _taken_as_right(
        self,
        verifier: Verifier,
        own: Answer,
        found: Round,
        rounds: Rounds,
        covariance: np.ndarray | None,
    ) -> Answer:
        local = verifier.posterior(found, rounds.rng)
        if local.z is None:
            return local
        comparable = covariance is None or self.can_use_covariance
        answer = verifier.chosen(own, local, found, self.replaceable) if comparable else local
        return verifier.widened(local, found) if answer is local else answer

    def _with_errors(
        self,
        verifier: Verifier,
        exact: Answer,
        found: Round,
        rounds: Rounds,
        doubt: float,
        seed: int,
    ) -> Answer:
        """The posterior with errors, mixed with the `exact` one by the weight `doubt`."""
        space = self.reported.space
        drawn = with_errors(rounds, found, self.screen, self.shape, seed)
        z = drawn.z[..., verifier.reported_columns]
        means, disagree = space.values_of(z).mean(1), unmixed(z, _MOST_R_HAT)
        stats = {"lp": drawn.log_density} if self.markov else {}
        z = z if self.markov else z.swapaxes(0, 1).reshape(1, -1, space.dimension)
        if doubt < 1 and exact.z is not None:
            count, stats = exact.z.shape[1], {}
            replaced = np.diff(np.floor(doubt * np.arange(count + 1)))[:, None] > 0  # evenly spaced
            z = np.where(replaced, z[:, :count], exact.z)
        else:
            doubt = 1.0
        answer = Answer.from_z(space, z, sample_stats=stats, markov=self.markov)
        between = means.var(0) / max(len(means) - 1, 1) / (answer.sd**2 + 1e-300)
        answer.error = np.sqrt(between + drawn.noise**2)
        answer.diagnostics |= exact.diagnostics
        answer.warnings += [_RUNS_DISAGREE] if disagree and not self.markov else []
        answer.explained, observed = drawn.typical, rounds.observed
        cleaned = observed + doubt * (drawn.cleaned - observed)
        sizes, weights = doubt * drawn.error_sds, 1 - doubt * (1 - drawn.weights)
        reporting.describe_discounts(answer, self.screen, observed, cleaned, sizes, weights)
        return answer

    def _describe(
        self,
        answer: Answer,
        observed: np.ndarray,
        covariance: np.ndarray | None,
        verdict: Verdict | None,
        robust: bool,
    ) -> None:
        """Add the test's findings. Their tables wait, since a study needs only the p-value."""
        screen = self.screen
        answer.p_value = np.nan if verdict is None else verdict.p_value
        if not is_rejection(verdict):
            answer.explained = None  # without a warning of misfit, the support check must speak

        def finish() -> None:
            reporting.describe_test(answer, screen, observed, verdict)
            if self.robust and "discounts" not in answer.diagnostics:
                none = np.zeros(len(observed))
                reporting.describe_discounts(answer, screen, observed, observed, none, 1 + none)
            if verdict is None or not is_rejection(verdict):
                return
            answer.warnings.append(
                reporting.robust_rejection(
                    answer, screen, observed, verdict, covariance is not None
                )
                if robust
                else reporting.rejection(screen, observed, verdict, self.remedy)
            )

        answer.finishing.append(finish)

    def _net_moments(self, statistics: np.ndarray) -> np.ndarray:
        """The posterior means of z by the fit's net, which may know what no regression does."""
        return in_blocks(self._quick_moments, 1024, np.nan_to_num(statistics)).astype(float)

    @cached_property
    def _quick_moments(self) -> Function:
        rng, draws = generator(0, "net moments"), self.quick_draws
        assert draws is not None
        normal = rng.standard_normal((8, self.model.space.dimension), np.float32)
        nodes = np.stack([normal, -normal], 1).reshape(16, -1), rng.permutation(16) / 16 + 1 / 32
        return jit(jax.vmap(lambda row: draws(row, *nodes).mean(0).clip(-LIMIT, LIMIT)))
