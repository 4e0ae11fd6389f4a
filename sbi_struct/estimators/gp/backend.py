"""Inference with a fitted `GPSurrogate`."""

from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sbi_struct.core.errors import ModelError, Notice, prefixed, quoted
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.core.threads import cores, one_blas_thread, side_by_side
from sbi_struct.estimators.gp import compression, departures
from sbi_struct.estimators.gp.acquisition import CANDIDATES, exploit, round_sizes
from sbi_struct.estimators.gp.design import Design
from sbi_struct.estimators.gp.options import GPOptions, Surrogates
from sbi_struct.estimators.gp.surrogate import (
    Fitted,
    Target,
    fit_surrogate,
    log_likelihood,
    predictions,
)
from sbi_struct.inference.backend import Batch, titled
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.local.verify import Verification
from sbi_struct.inference.posterior import PosteriorBackend
from sbi_struct.inference.sampler import Job, Sampler, Tempered
from sbi_struct.inference.screening import Screen, failure_warnings
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.results.answer import Answer
from sbi_struct.simulation import cluster, store

_MOST_GP_SD = 0.5  # in sds of the noise, which widens an interval by about 12%
_MOST_Z = 2.0
_FOR_EACH_CORE = 8  # datasets at once, so that few cores wait for the last


class Refitted(NamedTuple):
    """The GPs after the points that one dataset called for."""

    fitted: Fitted
    target: Target
    tempered: Tempered
    flags: list[str]


class GPBackend(PosteriorBackend):
    costly = True

    def __init__(
        self, estimator: GPOptions, model: BaseModel, screen: Screen, trained: Surrogates
    ) -> None:
        super().__init__(model, screen, trained)
        self.estimator, self.shape = estimator, (estimator.chains, estimator.draws)
        self.warp, self._fitted, self._replicates = trained[:3]
        # A black box takes most of the time, and already runs on every core.
        self.datasets_at_once = _FOR_EACH_CORE * cores() if isinstance(model, Model) else 1
        self._sampler = Sampler(model.space, log_likelihood, *self.shape)
        self._pooled = Sampler(model.space, compression.log_likelihood, *self.shape)

    @property
    def title(self) -> str:
        points, added = len(self._fitted.design.points), self.estimator.added_points(self.model)
        design = f"{points} + {added} design points"
        return titled("GPSurrogate", design, robust=self.estimator.robust)

    @property
    def verification(self) -> Verification:
        return super().verification._replace(shape=self.shape, markov=True)

    def verifying_budget(self, asked: int | None) -> int:
        """The design points of `infer` count, and with none it simulates nothing."""
        added = self.estimator.added_points(self.model) * self._replicates
        return max(super().verifying_budget(asked) - added, 2) if added else 0

    def answers(self, batch: Batch) -> list[Answer]:
        return for_each_dataset(self.answer, batch)

    def answer(
        self, observed: np.ndarray, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        learned = self.learn_near(observed, seed, covariance, progress)
        answer, design = self._sampled(learned, seed), learned.fitted.design
        self.assess(answer, learned)
        statistics = np.where(design.ok[:, None], design.statistics[:, self.screen.kept], np.nan)
        blurred = statistics if covariance is not None else self.screen.blurred(statistics, seed)
        answer.simulated = Sample(design.points[design.owner], blurred)
        return answer

    def _sampled(self, learned: Refitted, seed: int) -> Answer:
        fitted, target, tempered = learned[:3]
        job = _job(fitted.surrogate, target, seed)
        given = fitted, target, tempered.particles[0], self.warp, self.screen
        if few := compression.compressed(*given) if tempered.found[0] else None:
            both = _job((fitted.surrogate, few[0]), (target, few[1]), seed)
            answer = self._pooled.sample(both, self._pooled.temper(both, tempered.particles))[0]
        else:
            answer = self._sampler.sample(job, tempered)[0]
        if target.covariance is None:
            whole = fitted.surrogate, target
            answer.likelihood = partial(compression.log_likelihood_of_rows, whole, few, self.warp)
        return answer

    def _errors_at(self, observed: np.ndarray) -> np.ndarray:
        """The covariance of the errors that the user allows, on the GPs' scale."""
        return self.screen.with_errors(np.zeros((len(observed),) * 2), self.warp.slope(observed))

    def learn_near(
        self, observed: np.ndarray, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Refitted:
        """Add design points near one dataset's posterior, in rounds, and refit after each."""
        if covariance is None and self._fitted.design.noiseless:
            raise ModelError(
                "The simulator ignores its key: its replicates are identical, so GPSurrogate "
                "cannot learn the sampling noise. Draw every shock from the key (or rng) that "
                "simulate is given, or pass infer(..., covariance=...)."
            )
        errors = self._errors_at(observed)
        if covariance is not None:
            covariance = covariance * np.outer(*[self.warp.slope(observed)] * 2)
        space, rng, fitted = self.model.space, generator(seed, "gp infer"), self._fitted
        added = self.estimator.added_points(self.model)
        sizes = round_sizes(added, self.estimator.rounds)
        capacity = len(fitted.design.points) + added
        flags: list[str] = []

        def locate(particles: np.ndarray, index: int, anew: bool = True) -> tuple[Target, Tempered]:
            target = Target(self.warp(observed), fitted.correlation(particles), covariance, errors)
            job = _job(fitted.surrogate, target, child_seed(seed, index))
            return target, self._sampler.temper(job, None if anew else particles[None])

        with progress_bar("Refining the GPs", len(sizes), progress) as bar:
            target, tempered = locate(space.reference, 0)
            if not sizes:
                target, tempered = locate(tempered.particles[0], 1)
            for index, size in enumerate(sizes, 1):
                if not tempered.found[0]:
                    break
                particles, taken = tempered.particles[0], fitted.design.points
                candidates = departures.candidates(space, particles, CANDIDATES, rng)
                chosen = exploit(
                    fitted.surrogate, target, candidates, taken, size, self._replicates, rng
                )
                stream = child_seed(seed, "criterion", index)
                fresh = Design.simulated(
                    self.model, chosen, self._replicates, "criterion", stream, progress
                )
                flags = fresh.warnings
                # Earlier rounds only guide the next points, so they keep the kernels and particles.
                last, design = index == len(sizes), fitted.design + fresh
                given = self.warp, self.screen.kept, capacity, fitted.surrogate
                fitted = fit_surrogate(design, *given, new_kernels=last)
                target, tempered = locate(particles, index, anew=last)
                bar.update()
        return Refitted(fitted, target, tempered, flags)

    def assess(self, answer: Answer, learned: Refitted) -> None:
        """Add the tables on the GPs' errors, and warn if those are large near the posterior."""
        fitted, target, tempered, flags = learned
        answer.warnings += prefixed("Near the posterior: ", flags)
        answer.diagnostics["design"] = fitted.design.table(self.model.space)
        if np.isnan(answer.estimate).any():
            return
        _, variance, noise = predictions(fitted.surrogate, tempered.particles[0])
        if target.covariance is not None:
            noise = np.diag(target.covariance)
        table = fitted.errors(self.screen.labels)
        table["gp_sd"] = np.sqrt(np.mean(variance / noise, 0))
        if target.covariance is not None:  # a condition has no sampling sd to compare with
            table.loc[self.screen.conditions, "gp_sd"] = np.nan
        answer.diagnostics["errors"] = table
        if len(rough := table[table["gp_sd"] > _MOST_GP_SD]):
            message = (
                f"Near the posterior the GP of {quoted(rough.index)} is uncertain by up to "
                f"{rough['gp_sd'].max():.2f} sampling sds, which widens the intervals. Raise "
                "infer_points or replicates."
            )
            answer.warnings.append(Notice("rough-gp", message))
        if len(wrong := table[table["loo_z"] > _MOST_Z]):
            message = (
                f"The GP of {quoted(wrong.index)} errs up to {wrong['loo_z'].max():.1f} times more "
                "than it expects at left-out points, so the intervals may be too narrow. Raise "
                "points, or narrow the prior to where the statistics are smooth."
            )
            answer.warnings.append(Notice("rough-gp", message))
        _, added = fitted.design.split(len(self._fitted.design.points))
        values = self.model.space.values_of(added.points)[added.owner]
        failures = failure_warnings(self.model, values, added.statistics)
        answer.warnings += prefixed("Near the posterior: ", failures)


@one_blas_thread()
def for_each_dataset(answer: Callable[..., Answer], batch: Batch) -> list[Answer]:
    """Each dataset gets design points and GPs of its own, so several take a core each.

    They go in turn if their simulations pass through a store or a cluster.
    """
    progress, rows = batch.progress and len(batch.seeds) == 1, zip(*batch[:2], strict=True)
    jobs = [partial(answer, row, seed, batch.covariance, progress) for row, seed in rows]
    if store.current.get() or cluster.current.get() or cluster.in_task.get():
        return [job() for job in jobs]
    return side_by_side([partial(copy_context().run, job) for job in jobs])


def _job(surrogate: Any, target: Any, seed: int) -> Job:
    return Job(surrogate, jax.tree.map(lambda array: array[None], target), [seed])
