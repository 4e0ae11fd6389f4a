"""Inference with a fitted `NeuralMSM`."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.compilation import jit, quick_jit, simulator_jit
from sbi_struct.core.devices import widened
from sbi_struct.core.seeds import key_data
from sbi_struct.estimators.neural_msm import correction, criterion
from sbi_struct.estimators.neural_msm.correction import Correction
from sbi_struct.estimators.neural_msm.criterion import Nets, Source, Target
from sbi_struct.estimators.neural_msm.method import NeuralMoments
from sbi_struct.estimators.neural_msm.options import NeuralMSMOptions
from sbi_struct.inference.confidence.posterior_moments import NormalPosterior, QuickDraws
from sbi_struct.inference.fit import Batch
from sbi_struct.inference.misfit.emulator import StatisticsEmulator
from sbi_struct.inference.posterior import PosteriorFit
from sbi_struct.inference.sampler import Job, Sampler
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.rows import largest_shared
from sbi_struct.simulation.run import Runs, simulate_each, simulate_shared

_targets = quick_jit(jax.vmap(criterion.target_of, (None, 0, 0)))
_given_whiteners = quick_jit(jax.vmap(criterion.given_whitener, (None, None, 0, 0, None)))
_residuals = jit(criterion.residuals)


class _Check(NamedTuple):
    correction: Correction
    diagnostics: dict[str, pd.DataFrame]
    warnings: list[str]


class NeuralMSMFit(PosteriorFit):
    estimator: NeuralMSMOptions
    markov = True

    def __init__(
        self,
        estimator: NeuralMSMOptions,
        model: BaseModel,
        screen: Screen,
        context: Nets,
        errors: StatisticsEmulator | None = None,
        shared_checks: bool = False,
    ) -> None:
        super().__init__(estimator, model, screen, errors)
        self._shared_checks = shared_checks
        self._nets, self.shape = context, (estimator.chains, estimator.draws)
        source: Source = criterion.emulated
        self._emulated = self._final = self._sampler(source, costly=False)
        self._replicates, self.datasets_at_once = np.inf, max(2048 // model.space.dimension, 32)
        if estimator.exact and isinstance(model, Model):
            size = len(context.emulator.baseline.scale)
            self._replicates = count = estimator.replicates or max(200, 20 * size)
            if count < 4 * size:
                raise ValueError(
                    f"replicates={count} is too few for the covariance of {size} moments. Use at "
                    f"least {4 * size}, or the default."
                )
            source = partial(criterion.simulated, model, screen, count)
            self._final, self.datasets_at_once = self._sampler(source, costly=True), 1
        self._whiteners = simulator_jit(jax.vmap(lambda *at: source(*at)[0].whitener, (None, 0, 0)))

    def _sampler(self, source: Source, costly: bool) -> Sampler:
        options = self.estimator
        likelihood = partial(criterion.log_likelihood, source, options.log_determinant)
        workers = 1 if costly and not largest_shared(self.model) else None
        return Sampler(self.model.space, likelihood, options.chains, options.draws, costly, workers)

    @property
    def method(self) -> str:
        options = self.estimator
        parts = [
            f"{options.moments} moments",
            "CUE" if options.weighting == "cue" else "two-step",
            *["log determinant"] * options.log_determinant,
            f"{self._replicates} simulations a step" if options.exact else "emulated",
            *["robust"] * self.robust,
        ]
        return f"NeuralMSM ({', '.join(parts)})"

    @property
    def spare_moments(self) -> int:
        """Only the moments are weighted, and a net has reduced the statistics to those."""
        return max(len(self._nets.emulator.baseline.scale) - self.model.space.dimension, 0)

    @property
    def quick_draws(self) -> QuickDraws | None:
        moments = self._nets.moments
        return NormalPosterior(*moments) if isinstance(moments, NeuralMoments) else None

    def posteriors(self, batch: Batch) -> list[Answer]:
        (observed, seeds, covariance, progress), nets = batch[:4], self._nets
        options, size = self.estimator, self._final.batch_size(len(seeds))
        keys = np.stack([key_data(seed, "common shocks") for seed in seeds])
        targets: Target = map_batches(partial(_targets, nets), (observed, keys), size)
        unchanged = Correction.none(self.model.space.dimension, targets.Z_hat.shape[1])
        targets = targets._replace(correction=_stacked([unchanged] * len(seeds)))
        if covariance is not None:
            covariance = self.screen.with_errors(covariance)
            whiteners = _given_whiteners(self._replicates, nets, targets, observed, covariance)
            # The net's own posterior holds only under the model's covariance.
            targets = targets._replace(whitener=whiteners, fence=None)
        tempered = self._emulated.temper(Job(nets, targets, seeds))

        checks = [_Check(unchanged, {}, [])] * len(seeds)
        if options.check_simulations:
            checks = self._checks(np.asarray(tempered.particles), seeds, unchanged, progress)
            targets = targets._replace(correction=_stacked([check.correction for check in checks]))
            tempered = self._emulated.temper(Job(nets, targets, seeds), tempered.particles)
        if covariance is None and options.weighting == "two_step":
            first = np.stack(list(map(_central, tempered.particles)))
            whiteners = map_batches(partial(self._whiteners, nets), (targets, first), size)
            targets = targets._replace(whitener=whiteners)
            tempered = self._emulated.temper(Job(nets, targets, seeds))
        job = Job(nets, targets, seeds, progress)
        if options.exact:
            # The emulator only gives a start. A few particles go on to the exact criterion.
            tempered = self._final.temper(job, tempered.particles[:, ::6])

        answers = self._final.sample(job, tempered)
        for answer, check in zip(answers, checks, strict=True):
            answer.diagnostics |= check.diagnostics
            answer.warnings += check.warnings
        return answers

    def _simulated(
        self, z: np.ndarray, seeds: Sequence[int], progress: bool
    ) -> tuple[np.ndarray, list[Runs]]:
        """Points at or near each dataset's z, and the simulations there."""
        space = self.model.space
        if not self._shared_checks:  # an older file keeps its own shocks, and so its answers
            return z, simulate_each(self.model, space.values_of(z), seeds, "check", progress)
        rounded = np.stack(list(map(correction.on_lattice, z)))
        z = np.where(space.admitted(rounded)[..., None], rounded, z)
        return z, simulate_shared(self.model, z, self.origin["seed"], "check", progress)

    def _checks(
        self, particles: np.ndarray, seeds: Sequence[int], unchanged: Correction, progress: bool
    ) -> list[_Check]:
        """Simulate at each dataset's posterior particles, and compare with the emulator."""
        count = self.estimator.check_simulations
        z = particles[:, np.arange(count) * 7919 % particles.shape[1]]  # a prime, to spread them
        z, runs = self._simulated(z, seeds, progress and len(seeds) == 1)
        kept = (run.statistics[:, self.screen.kept] for run in runs)
        statistics = np.concatenate(list(map(self.screen.blurred, kept, seeds)))
        flat = z.reshape(-1, z.shape[-1])
        residuals = map_batches(partial(_residuals, self._nets), (flat, statistics), widened(1024))
        checks = []
        for run, at, errors in zip(runs, z, np.split(residuals, len(runs)), strict=True):
            ok = np.isfinite(run.statistics).all(1) & np.isfinite(errors).all(1)
            check = _Check(unchanged, {}, [f"Near the posterior: {note}" for note in run.warnings])
            if ok.mean() < 0.99:
                check.warnings.append(
                    f"{(~ok).sum():,} of {count:,} fresh simulations at posterior draws failed. "
                    "The criterion matches the survivors' moments, weighted by the chance of "
                    "surviving. Narrow the prior, add a constraint, or mend the simulator."
                )
            if not self.estimator.exact and ok.sum() >= max(50, 3 * errors.shape[1]):
                table, warnings = correction.check_emulator(errors[ok])
                found = correction.fit_correction(at[ok], errors[ok])
                check = _Check(found, {"emulator_check": table}, check.warnings + warnings)
            checks.append(check)
        return checks


def _stacked(corrections: list[Correction]) -> Correction:
    return Correction(*map(np.stack, zip(*corrections, strict=True)))


def _central(particles: np.ndarray) -> np.ndarray:
    """The particle nearest the mean, which unlike the mean is sure to satisfy the constraint."""
    unit = (particles - particles.mean(0)) / (particles.std(0) + 1e-300)
    return particles[(unit**2).sum(1).argmin()]
