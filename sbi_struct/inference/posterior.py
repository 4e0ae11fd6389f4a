"""Posteriors, and verifying each by simulations at its own data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import one_blas_thread
from sbi_struct.inference.backend import Answering, Backend, Batch
from sbi_struct.inference.local.likelihood import Method, Rows
from sbi_struct.inference.local.rounds import Round, Rounds
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.local.verify import NOT_FOUND, Verification, Verifier
from sbi_struct.inference.misfit import reporting
from sbi_struct.inference.misfit.specification import Verdict, is_rejection, verdict_by_indices
from sbi_struct.model.standard_normal import LIMIT
from sbi_struct.results.answer import Answer

_SCOUTED = 16  # of a study's datasets, whose posteriors show where to simulate for all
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

Rejection = Callable[[Answer, np.ndarray, Verdict], str]  # the warning if the model does not fit


class PosteriorBackend(Backend):
    """Its `answers` are posteriors that were learned over the whole prior, for a right model."""

    @property
    def verification(self) -> Verification:
        return Verification(Method(learned=self.net_means))

    def verifying_budget(self, asked: int | None) -> int:
        """The most simulations that verifying one dataset may make."""
        return self.screen.simulations if asked is None else asked

    @cached_property
    def net_means(self) -> Rows | None:
        """The posterior means of z by the fit's net, which may know what no regression does."""
        if (draws := self.quick_draws) is None:
            return None
        rng = generator(0, "net moments")
        normal = rng.standard_normal((8, self.model.space.dimension), np.float32)
        nodes = np.stack([normal, -normal], 1).reshape(16, -1), rng.permutation(16) / 16 + 1 / 32
        means = jit(jax.vmap(lambda row: draws(row, *nodes).mean(0).clip(-LIMIT, LIMIT)))
        return lambda statistics: in_blocks(means, 1024, np.nan_to_num(statistics)).astype(float)


class Search(NamedTuple):
    """The simulations near one dataset's posterior, and what they showed."""

    own: Answer  # the backend's
    verifier: Verifier
    rounds: Rounds
    found: Round
    warnings: list[str]  # of the last simulations
    seed: int


@dataclass(frozen=True)
class Verified(Answering):
    """Simulations at each posterior show whether it holds for its dataset, and take over if not.

    They also test the model.
    """

    backend: PosteriorBackend

    @one_blas_thread()
    def answers(self, batch: Batch) -> list[Answer]:
        return [
            one
            if isinstance(one, Answer)
            else self.finished(one, self.posterior(one, batch), self._rejection)
            for one in self.searches(batch, None)
        ]

    def _rejection(self, _: Answer, observed: np.ndarray, verdict: Verdict) -> str:
        remedy = self.backend.verification.remedy
        return reporting.rejection(self.backend.screen, observed, verdict, remedy)

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        return self.simulations_around(self, observed, seeds)

    def simulations_around(
        self, answering: Answering, observed: np.ndarray, seeds: Sequence[int]
    ) -> Sample | None:
        """Simulations that cover the posteriors of a study's first few datasets."""
        if len(seeds) < _SCOUTED or not (verifier := self._verifier(None, None)).budget:
            return None
        answers = answering.answers(Batch(observed[:_SCOUTED], seeds[:_SCOUTED], rough=True))
        return verifier.sample_around(answers, seeds[0])

    def _verifier(self, asked: int | None, may_err: np.ndarray | None) -> Verifier:
        backend = self.backend
        budget = 0 if backend.model.simulate is None else backend.verifying_budget(asked)
        given = backend.model, backend.reported, backend.screen, backend.verification
        return Verifier(*given, may_err, budget)

    def searches(self, batch: Batch, may_err: np.ndarray | None) -> Iterator[Search | Answer]:
        """For each dataset in turn, its search, or its final answer if there can be none.

        Args:
            may_err: The statistics that the search discounts if the test rejects the model.
        """
        backend, how = self.backend, self.backend.verification
        usable = batch.covariance is None or how.takes_covariance
        if not (usable or (batch.verify and how.replaces)):
            raise ValueError(
                f"{backend.title} learns the spread of the statistics from the model, so its own "
                "answer cannot use a covariance. Leave that out, or use "
                "ss.estimate(model, data, covariance=...)."
            )
        answers = backend.answers(batch if usable else batch._replace(covariance=None))
        verifier = self._verifier(batch.budget, may_err)
        if batch.verify and batch.shared is not None:
            verifier.share(batch.shared)
        for own, observed, seed in zip(answers, batch.observed, batch.seeds, strict=True):
            if batch.verify:
                yield self._search(verifier, own, observed, seed, batch)
            else:
                own.notes.append(_UNVERIFIED)
                yield own
            own.likelihood = None  # or a result would keep the whole fit alive

    def _search(
        self, verifier: Verifier, own: Answer, observed: np.ndarray, seed: int, batch: Batch
    ) -> Search | Answer:
        screen, space, warnings = self.backend.screen, self.backend.reported.space, list[str]()
        if not verifier.budget and screen.simulated is None and own.simulated is None:
            return self._tested_alone(own, observed)
        progress = batch.progress and len(batch.seeds) == 1
        rounds = verifier.rounds(observed, seed, batch.covariance, warnings, progress)
        if (found := verifier.search(rounds, own, batch.rough, progress)) is None:
            return Answer.none(space, *own.warnings, NOT_FOUND, *warnings)
        if verifier.budget and not batch.rough and not rounds.has_reached(found):
            return Answer.refusal(space, _RAN_OUT)
        return Search(own, verifier, rounds, found, warnings, seed)

    def _tested_alone(self, own: Answer, observed: np.ndarray) -> Answer:
        """Statistics that were kept without their parameters can test, and cannot verify."""
        screen = self.backend.screen
        own.notes.append(_NOTHING_KEPT)
        if screen.indexed is not None:
            verdict = verdict_by_indices(self.backend.model.space, observed, *screen.indexed)
            self._add_test(own, observed, verdict, self._rejection)
        return own

    def posterior(self, search: Search, batch: Batch) -> Answer:
        """The backend's own answer if the simulations bear it out, and otherwise theirs."""
        own, verifier, rounds, found = search[:4]
        if verifier.budget and not batch.rough and found.error.total.max() > _LOST:
            return Answer.refusal(self.backend.reported.space, _RAN_OUT)
        local = verifier.posterior(found := rounds.with_draws(found), rounds.rng)
        if local.z is None:
            return local
        comparable = batch.covariance is None or verifier.how.takes_covariance
        answer = verifier.chosen(own, local, found) if comparable else local
        return verifier.widened(local, found) if answer is local else answer

    def finished(self, search: Search, answer: Answer, rejection: Rejection) -> Answer:
        """The answer with what its search spent and found."""
        own, verifier, rounds, found, warnings, _ = search
        if answer.refused:
            return answer
        if own.values is None and not np.isnan(own.estimate).any() and answer is not own:
            own.estimate, own.error = answer.estimate, answer.error  # it gives no interval
            own.notes, own.diagnostics, answer = answer.notes, answer.diagnostics, own
        answer.simulations = verifier.budget - rounds.budget
        answer.warnings += [] if self.backend.screen.troubled else warnings
        low, high = found.near.statistics.min(0), found.near.statistics.max(0)
        within = np.all((low <= rounds.observed) & (rounds.observed <= high))
        answer.supported = found.settled and bool(within)
        self._add_test(answer, rounds.observed, found.verdict, rejection)
        return answer

    def _add_test(
        self, answer: Answer, observed: np.ndarray, verdict: Verdict | None, rejection: Rejection
    ) -> None:
        """The test's table and warning wait, since a study needs only the p-value."""
        answer.p_value = np.nan if verdict is None else verdict.p_value
        describe = partial(reporting.describe_test, answer, self.backend.screen, observed, verdict)
        answer.finishing.append(describe)
        if verdict is not None and is_rejection(verdict):
            answer.finishing.append(
                lambda: answer.warnings.append(rejection(answer, observed, verdict))
            )
        else:
            answer.explained = None  # without a warning of misfit, the support check must speak
