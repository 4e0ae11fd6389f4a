"""Inference with a fitted `NeuralMSM`."""

from functools import partial

import jax
import numpy as np

from sbi_struct.core.compilation import quick_jit, simulator_jit
from sbi_struct.core.seeds import key_data
from sbi_struct.estimators.neural_msm import criterion
from sbi_struct.estimators.neural_msm.criterion import Nets, Source, Target
from sbi_struct.estimators.neural_msm.method import NeuralMoments
from sbi_struct.estimators.neural_msm.options import NeuralMSMOptions
from sbi_struct.inference.backend import Batch, titled
from sbi_struct.inference.confidence.posterior_moments import NormalPosterior, QuickDraws
from sbi_struct.inference.local.likelihood import Method
from sbi_struct.inference.local.verify import Verification
from sbi_struct.inference.posterior import PosteriorBackend
from sbi_struct.inference.sampler import Job, Sampler
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.rows import largest_shared

_targets = quick_jit(jax.vmap(criterion.target_of, (None, 0, 0)))
_given_whiteners = quick_jit(jax.vmap(criterion.given_whitener, (None, None, 0, 0, None)))


class NeuralMSMBackend(PosteriorBackend):
    def __init__(
        self, estimator: NeuralMSMOptions, model: BaseModel, screen: Screen, nets: Nets
    ) -> None:
        super().__init__(model, screen, nets)
        self.estimator, self._nets = estimator, nets
        source: Source = criterion.emulated
        self._emulated = self._final = self._sampler(source, costly=False)
        self._replicates, self.datasets_at_once = np.inf, max(2048 // model.space.dimension, 32)
        if estimator.exact and isinstance(model, Model):
            size = len(nets.emulator.baseline.scale)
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
    def title(self) -> str:
        options = self.estimator
        return titled(
            "NeuralMSM",
            f"{options.moments} moments",
            "CUE" if options.weighting == "cue" else "two-step",
            "log determinant" if options.log_determinant else "",
            f"{self._replicates} simulations a step" if options.exact else "emulated",
            robust=options.robust,
        )

    @property
    def spare_moments(self) -> int:
        """Only the moments are weighted, and a net has reduced the statistics to those."""
        return max(len(self._nets.emulator.baseline.scale) - self.model.space.dimension, 0)

    @property
    def quick_draws(self) -> QuickDraws | None:
        moments = self._nets.moments
        return NormalPosterior(*moments) if isinstance(moments, NeuralMoments) else None

    @property
    def verification(self) -> Verification:
        options = self.estimator
        method = Method(
            reduced=options.moments == "neural",
            normal=True,
            determinant=options.log_determinant,
            fixed=options.weighting == "two_step",
            learned=self.net_means,
        )
        shape = options.chains, options.draws
        return Verification(method, shape, markov=True, replaces=not options.exact)

    def verifying_budget(self, asked: int | None) -> int:
        return super().verifying_budget(
            self.estimator.check_simulations if asked is None else asked
        )

    def answers(self, batch: Batch) -> list[Answer]:
        (observed, seeds, covariance, progress), nets = batch[:4], self._nets
        options, size = self.estimator, self._final.batch_size(len(seeds))
        keys = np.stack([key_data(seed, "common shocks") for seed in seeds])
        targets: Target = map_batches(partial(_targets, nets), (observed, keys), size)
        if covariance is not None:
            covariance = self.screen.with_errors(covariance)
            whiteners = _given_whiteners(self._replicates, nets, targets, observed, covariance)
            # The net's own posterior holds only under the model's covariance.
            targets = targets._replace(whitener=whiteners, fence=None)
        tempered = self._emulated.temper(Job(nets, targets, seeds))
        if covariance is None and options.weighting == "two_step":
            first = np.stack(list(map(_central, tempered.particles)))
            whiteners = map_batches(partial(self._whiteners, nets), (targets, first), size)
            targets = targets._replace(whitener=whiteners)
            tempered = self._emulated.temper(Job(nets, targets, seeds))
        job = Job(nets, targets, seeds, progress)
        if options.exact:
            # The emulator only gives a start. A few particles go on to the exact criterion.
            tempered = self._final.temper(job, tempered.particles[:, ::6])

        return self._final.sample(job, tempered)


def _central(particles: np.ndarray) -> np.ndarray:
    """The particle nearest the mean, which unlike the mean is sure to satisfy the constraint."""
    unit = (particles - particles.mean(0)) / (particles.std(0) + 1e-300)
    return particles[(unit**2).sum(1).argmin()]
