"""The `NeuralMSM` estimator."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_chains, check_choice, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.neural_msm.emulator import Emulator, emulator_loss, initial_weights
from sbi_struct.estimators.neural_msm.likelihood import Context
from sbi_struct.estimators.neural_msm.moments import (
    Moments,
    NeuralMoments,
    PlainMoments,
)
from sbi_struct.inference.estimator import Found
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.neural import NeuralEstimator, TrainingSet
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.networks.heads import fit_baseline, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations


@record("NeuralMSM")
@dataclass(frozen=True, kw_only=True)
class NeuralMSM(NeuralEstimator):
    """MCMC on a moment criterion, with the statistics reduced by a net (Creel 2021).

    Args:
        moments: "neural" matches one learned moment for each parameter, "raw" the statistics.
        weighting: "cue" updates the weights at every parameter value; "two_step" fixes them at
            a first estimate.
        log_determinant: Add the covariance's log determinant, which makes the criterion a normal
            likelihood of the moments.
        exact: Simulate at every step, in place of a net for the moments' mean and covariance.
        replicates: Datasets for each exact step; by default 200, or 20 for each moment if more.
        check_simulations: Fresh datasets with which `infer` checks and corrects the net;
            0 for none.
        chains: Markov chains.
        draws: Draws kept from each chain, after automatic thinning.

    The options `hidden`, `steps`, `batch_size`, `learning_rate`, `validation` and `patience` are
    those of `NNE`, with its defaults for many simulations, and apply to both nets.
    """

    moments: Literal["neural", "raw"] = "neural"
    weighting: Literal["cue", "two_step"] = "cue"
    log_determinant: bool = False
    exact: bool = False
    replicates: int | None = None
    check_simulations: int = 512
    chains: int = 4
    draws: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("moments", self.moments, ("neural", "raw"))
        check_choice("weighting", self.weighting, ("cue", "two_step"))
        check_choice("log_determinant", self.log_determinant, (False, True))
        check_choice("exact", self.exact, (False, True))
        if self.replicates is not None:
            check_count("replicates", self.replicates, least=10)
            if not self.exact:
                raise ValueError("replicates has an effect only with exact=True.")
        if self.check_simulations != 0:
            check_count("check_simulations, unless 0,", self.check_simulations, least=100)
        check_chains(self.chains, self.draws)

    def simulates_later(self) -> str | None:
        return (
            "check_simulations=0 and exact=False" if self.check_simulations or self.exact else None
        )

    def _check_exact(self, model: BaseModel) -> None:
        if self.exact and not isinstance(model, Model):
            raise ModelError(
                "exact=True simulates inside compiled code, which a BlackBoxModel cannot do. "
                "Leave it out, or write the model in JAX."
            )

    def assemble(self, model: BaseModel, **parts: Any) -> Fit:
        from sbi_struct.estimators.neural_msm.fit import NeuralMSMFit  # imports BlackJAX

        self._check_exact(model)
        return NeuralMSMFit(self, model, **parts)

    def learn(
        self, model: BaseModel, simulations: int | Simulations | None, seed: int, progress: bool
    ) -> Found:
        self._check_exact(model)
        sample = self.training_set(model, simulations, seed, progress)
        rng = generator(seed, "neural msm")
        histories: dict[str, pd.DataFrame] = {}
        moments: Moments
        if self.moments == "raw":
            moments = PlainMoments.of(sample.statistics, None)
        elif sample.statistics.shape[1] <= model.space.dimension:  # nothing to reduce
            moments = PlainMoments.of(sample.statistics, sample.screen.scaler)
        else:
            moments, histories["training"] = self._train_moments(sample, rng, progress)
        emulator, histories["emulator_training"] = self._train_emulator(
            sample, moments, rng, progress
        )
        return {"screen": sample.screen, "context": Context(moments, emulator)}, histories

    def _train_moments(
        self, sample: TrainingSet, rng: np.random.Generator, progress: bool
    ) -> tuple[NeuralMoments, pd.DataFrame]:
        x, z = (
            sample.screen.scaler(sample.statistics),
            sample.z[sample.ok].astype(np.float32),
        )
        net = MLP([x.shape[1], *self.hidden, gaussian_outputs(z.shape[1])], rng)
        baseline, label = fit_baseline(x, z), "Training the neural moments"
        net, history = self.train(gaussian_loss, net, baseline, (x, z), rng, label, progress)
        return NeuralMoments(sample.screen.scaler, net, baseline), history

    def _train_emulator(
        self, sample: TrainingSet, moments: Moments, rng: np.random.Generator, progress: bool
    ) -> tuple[Emulator, pd.DataFrame]:
        size = jax.eval_shape(moments.__call__, sample.statistics[0]).size
        noise = rng.standard_normal((len(sample.statistics), size))
        targets = np.zeros((len(sample.ok), size), np.float32)
        targets[sample.ok] = map_batches(
            lambda *rows: _blurred(moments, *rows), (sample.statistics, noise), 2048
        )
        z = sample.z.astype(np.float32)
        baseline = fit_baseline(z[sample.ok], targets[sample.ok])
        weights = initial_weights(z.shape[1], self.hidden, size, self.moments != "raw", rng)
        data, label = (z, targets, sample.ok), "Training the emulator"
        weights, history = self.train(emulator_loss, weights, baseline, data, rng, label, progress)
        failure_rate = None if sample.ok.all() else 1 - sample.ok.mean()
        return Emulator(weights, baseline, failure_rate), history


@jit
def _blurred(moments: Moments, statistics: jax.Array, noise: jax.Array) -> jax.Array:
    return moments(statistics) + (moments.blur(statistics) * noise[:, None, :]).sum(-1)
