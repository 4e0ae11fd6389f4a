"""Inference with a fitted `NeuralMSM`."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from sbi_struct._compile import jit, quick_jit
from sbi_struct.estimators.base import Fit
from sbi_struct.estimators.neural_msm import likelihood
from sbi_struct.estimators.neural_msm.check import check_emulator
from sbi_struct.estimators.neural_msm.likelihood import Context, Source, Target
from sbi_struct.estimators.sampler import Sampler
from sbi_struct.estimators.screening import Screen
from sbi_struct.model.model import BaseModel, Model
from sbi_struct.model.seeds import key_data
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.run import simulate_at

if TYPE_CHECKING:
    from sbi_struct.estimators.neural_msm.estimator import NeuralMSM

_targets = quick_jit(jax.vmap(likelihood.target_of, (None, 0, 0)))
_given_whiteners = quick_jit(jax.vmap(likelihood.given_whitener, (None, None, 0, 0, None)))


class NeuralMSMFit(Fit):
    estimator: "NeuralMSM"

    def __init__(
        self,
        estimator: "NeuralMSM",
        model: BaseModel,
        screen: Screen,
        context: Context,
        histories: dict[str, pd.DataFrame],
    ) -> None:
        super().__init__(estimator, model, screen, histories)
        self._context = context
        source: Source = likelihood.emulated
        self._emulated = self._final = self._sampler(source, costly=False)
        self._replicates = np.inf
        if estimator.exact and isinstance(model, Model):
            size = len(context.emulator.baseline.scale)
            self._replicates = count = estimator.replicates or max(200, 20 * size)
            if count < 4 * size:
                raise ValueError(
                    f"replicates={count} is too few for the covariance of {size} moments. Use at "
                    f"least {4 * size}, or the default."
                )
            source = partial(likelihood.simulated, model, screen.kept, count)
            self._final, self._datasets_at_once = self._sampler(source, costly=True), 1
        self._whiteners = jit(jax.vmap(lambda *at: source(*at)[0].whitener, (None, 0, 0)))

    def _sampler(self, source: Source, costly: bool) -> Sampler:
        options = self.estimator
        criterion = partial(likelihood.log_likelihood, source, options.log_determinant)
        return Sampler(self.model._space, criterion, options.chains, options.draws, costly)

    @property
    def _method(self) -> str:
        options = self.estimator
        parts = [
            f"{options.moments} moments",
            "CUE" if options.weighting == "cue" else "two-step",
            *["log determinant"] * options.log_determinant,
            f"{self._replicates} simulations a step" if options.exact else "emulated",
        ]
        return f"NeuralMSM ({', '.join(parts)})"

    def _answers(
        self,
        observed: np.ndarray,
        seeds: Sequence[int],
        covariance: np.ndarray | None,
        progress: bool,
    ) -> list[Answer]:
        context, batch = self._context, self._final.batch_size(len(seeds))
        keys = np.stack([key_data(seed, "common shocks") for seed in seeds])
        targets: Target = map_batches(partial(_targets, context), (observed, keys), batch)
        if covariance is not None:
            whiteners = _given_whiteners(self._replicates, context, targets, observed, covariance)
            targets = targets._replace(whitener=whiteners)
        tuned = self._emulated.tune(context, targets, seeds)
        if covariance is None and self.estimator.weighting == "two_step":
            first = np.stack([_central(cloud) for cloud in tuned.particles])
            whiteners = map_batches(partial(self._whiteners, context), (targets, first), batch)
            targets = targets._replace(whitener=whiteners)
            tuned = self._emulated.tune(context, targets, seeds)
        if self.estimator.exact:
            # The emulator only gives a start. A few particles retune on the exact criterion.
            near = tuned.particles[:, ::4]
            tuned = self._final.tune(context, targets, seeds, near, progress)
        return self._final.sample(context, targets, seeds, tuned, progress)

    def _verify(self, answer: Answer, seed: int, progress: bool) -> None:
        count = self.estimator.check_simulations
        if not count or answer.scores is None:
            return
        scores = answer.scores.reshape(-1, answer.scores.shape[-1])
        scores = scores[np.linspace(0, len(scores) - 1, count).astype(int)]
        values = self.model._space.values_of(scores)
        runs = simulate_at(self.model, values, seed, "check", progress=progress)
        answer.warnings += [f"Near the posterior: {message}" for message in runs.warnings]
        ok = np.isfinite(runs.statistics).all(1)
        if ok.mean() < 0.99:
            answer.warnings.append(
                f"{(~ok).sum():,} of {count:,} fresh simulations at posterior draws failed. The "
                "criterion matches the survivors' moments, weighted by the chance of surviving. "
                "Narrow the prior, add a constraint, or mend the simulator."
            )
        if not self.estimator.exact and ok.sum() >= 50:
            statistics = runs.statistics[ok][:, self._screen.kept]
            table, warnings = check_emulator(self._context, scores[ok], statistics)
            answer.diagnostics["emulator_check"] = table
            answer.warnings += warnings


def _central(particles: np.ndarray) -> np.ndarray:
    """The particle nearest the mean, which unlike the mean is sure to satisfy the constraint."""
    unit = (particles - particles.mean(0)) / (particles.std(0) + 1e-300)
    return particles[(unit**2).sum(1).argmin()]
