"""`NeuralMSM`, and the training of its two nets. `method.py` has the paper's equations."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.neural_msm import departures, emulator
from sbi_struct.estimators.neural_msm.criterion import Nets
from sbi_struct.estimators.neural_msm.departures import Moments, PlainMoments
from sbi_struct.estimators.neural_msm.method import NeuralMoments
from sbi_struct.estimators.neural_msm.options import NeuralMSMOptions
from sbi_struct.inference.backend import Backend
from sbi_struct.inference.estimator import BaseEstimator, Learned
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.training_set import TrainingSet, training_set
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.networks.heads import fit_baseline, gaussian_loss, gaussian_outputs
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.feasible import feasible_region
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Budget


@record("NeuralMSM")
@dataclass(frozen=True, kw_only=True)
class NeuralMSM(NeuralMSMOptions, BaseEstimator[Nets]):
    """Estimate by MCMC on a moment criterion, with the statistics reduced by a net.

    This is Creel's (2021) method of simulated neural moments. A net turns the statistics into one
    moment for each parameter. Chains then sample prior(θ) exp(-m' V⁻¹ m / 2), where m is the
    observed moments less their mean at θ, and V is their covariance at θ.

    Args:
        moments: "neural" matches one learned moment for each parameter, "raw" the statistics.
        weighting: "cue" updates the weights at every parameter value; "two_step" fixes them at
            a first estimate.
        log_determinant: Add the covariance's log determinant, which makes the criterion a normal
            likelihood of the moments.
        exact: Simulate at every step, in place of a net for the moments' mean and covariance.
        replicates: Datasets for each exact step; by default 200, or 20 for each moment if more.
        check_simulations: The most fresh datasets with which `infer` verifies the answer; by
            default as many as the fit had. With 0, those that the fit kept serve.
        chains: Markov chains.
        draws: Draws kept from each chain, after automatic thinning.

    The options `hidden`, `steps`, `batch_size`, `learning_rate`, `validation` and `patience` are
    those of `NNE`, with its defaults for many simulations, and apply to both nets. `robust`,
    `tolerance` and `untargeted` are also those of `NNE`.

    Example:
        result = ss.NeuralMSM().fit(model).infer(data)
        result.summary()  # with each parameter's ESS and R-hat
    """

    def _check_exact(self, model: BaseModel) -> None:
        if self.exact and not isinstance(model, Model):
            raise ModelError(
                "exact=True simulates inside compiled code, which a BlackBoxModel cannot do. "
                "Leave it out, or write the model in JAX."
            )

    def make_backend(self, model: BaseModel, screen: Screen, trained: Nets) -> Backend:
        from sbi_struct.estimators.neural_msm.backend import NeuralMSMBackend  # imports BlackJAX

        self._check_exact(model)
        return NeuralMSMBackend(self, model, screen, trained)

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Nets]:
        self._check_exact(model)
        sample = training_set(
            "NeuralMSM", model, simulations, seed, progress, stated=self.stated(model)
        )
        rng = generator(seed, "neural msm")
        histories: dict[str, pd.DataFrame] = {}
        moments: Moments
        if self.moments == "raw":
            moments = PlainMoments.of(sample.statistics, None)
        elif sample.statistics.shape[1] <= model.space.dimension:  # nothing to reduce
            moments = PlainMoments.of(sample.statistics, sample.screen.scaler)
        else:
            moments, histories["training"] = self._train_moments(sample, rng, progress)
        emulated, histories["emulator_training"] = self._train_emulator(
            sample, moments, rng, progress
        )
        return Learned(sample.screen, Nets(moments, emulated), histories)

    def _train_moments(
        self, sample: TrainingSet, rng: np.random.Generator, progress: bool
    ) -> tuple[NeuralMoments, pd.DataFrame]:
        x, z = sample.screen.scaler(sample.statistics), sample.z[sample.ok].astype(np.float32)
        baseline, label = fit_baseline(x, z), "Training the neural moments"
        net = MLP([x.shape[1], *self.hidden, gaussian_outputs(z.shape[1])], rng)
        net, history = self.train(gaussian_loss, net, baseline, (x, z), rng, label, progress)
        return NeuralMoments(sample.screen.scaler, net, baseline), history

    def _train_emulator(
        self, sample: TrainingSet, moments: Moments, rng: np.random.Generator, progress: bool
    ) -> tuple[emulator.Emulator, pd.DataFrame]:
        size = jax.eval_shape(moments.__call__, sample.statistics[0]).size
        noise = rng.standard_normal((len(sample.statistics), size))
        Z = map_batches(partial(_noisy_moments, moments), (sample.statistics, noise), 2048)
        z, label = sample.z[sample.ok].astype(np.float32), "Training the emulator"
        baseline = fit_baseline(z, Z)
        weights = emulator.initial_weights(
            z.shape[1], self.hidden, size, self.moments != "raw", rng
        )
        weights, history = self.train(
            emulator.loss, weights, baseline, (z, Z), rng, label, progress
        )
        return emulator.Emulator(weights, baseline, feasible_region(sample.z, sample.ok)), history


@jit
def _noisy_moments(moments: Moments, W: jax.Array, noise: jax.Array) -> jax.Array:
    added = (departures.added_noise(moments, W) * noise[:, None, :]).sum(-1)
    return (departures.bounded(moments, W) + added).astype(np.float32)
