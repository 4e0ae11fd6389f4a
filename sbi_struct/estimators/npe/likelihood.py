"""A departure from Wei and Jiang (2024): a second net, for the statistics given the parameters.

A posterior with several modes or sharp edges often comes from a plain likelihood, which far fewer
simulations can teach (Papamakarios, Sterratt and Murray 2019). With a net ψ for that likelihood,

    P(θ | m) ∝ prior(θ) ψ[m; θ].

This posterior replaces φ[θ; f(m)] if it has the higher log density on held-out simulations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.seeds import generator
from sbi_struct.core.threads import side_by_side
from sbi_struct.estimators.npe import method
from sbi_struct.estimators.npe.backend import BLOCK, NPEBackend
from sbi_struct.inference.backend import titled
from sbi_struct.inference.local.region import Region
from sbi_struct.inference.training_set import TrainingSet
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.networks.mixture import Mixture, log_normal
from sbi_struct.networks.scaling import Scaler, plain_scaler
from sbi_struct.numerics.bridge import bridge, normalized
from sbi_struct.numerics.feasible import FeasibleRegion, feasible_region
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.05, 400
_LEAST_PARTICLES = 4000
_DRAWS = 512  # from φ, for each held-out simulation's normalizing constant
_LEAST_GAIN, _STANDARD_ERRORS = 0.1, 2.0


@record("LearnedLikelihood")
class LearnedLikelihood(NamedTuple):
    """ψ: one skewed normal for the scaled statistics, given the standard-normal coordinates z."""

    net: Mixture
    baseline: Baseline
    scaler: Scaler
    feasible: FeasibleRegion | None

    def scaled(self, observed: np.ndarray) -> np.ndarray:
        return self.scaler.normal_scores(observed).astype(np.float32)

    def __call__(self, y: Array, z: Array) -> Array:
        """The log likelihood of scaled statistics y, with the chance that a simulation works."""
        value = self.net.log_density(self.baseline, z.astype(jnp.float32), y).astype(float)
        return value if self.feasible is None else value + self.feasible.log_chance(z)


@jit
def _log_joint(likelihood: LearnedLikelihood, y: Array, z: Array) -> Array:
    return log_normal(z) + likelihood(y, z)


def log_joint(likelihood: LearnedLikelihood, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
    """log prior(z) ψ at each row of z, for one row of statistics or as many."""
    y = np.broadcast_to(likelihood.scaled(observed), (len(z), observed.shape[-1]))
    value = map_batches(partial(_log_joint, likelihood), (y, z), BLOCK)
    return np.where(np.isfinite(value), value, -np.inf)


def split(sample: TrainingSet, seed: int) -> tuple[TrainingSet, TrainingSet]:
    """The simulations to learn from, and those on which the two posteriors are compared."""
    count = min(max(int(_HELD_OUT_SHARE * sample.ok.sum()), 2), _MOST_HELD_OUT)
    chosen = generator(seed, "held out").choice(np.flatnonzero(sample.ok), count, replace=False)
    held_out = np.isin(np.arange(len(sample.z)), chosen)
    return sample.take(~held_out), sample.take(held_out)


def trained_likelihoods(
    sample: TrainingSet, hidden: tuple[int, ...], train: Callable, seed: int, progress: bool
) -> dict[str, LearnedLikelihood]:
    """One net for the standardized statistics, and one for their normal scores."""
    z, feasible = sample.z[sample.ok].astype(np.float32), feasible_region(sample.z, sample.ok)

    def trained(name: str, scaler: Scaler) -> LearnedLikelihood:
        y = scaler.normal_scores(sample.statistics).astype(np.float32)
        rng, baseline = generator(seed, "likelihood", name), fit_baseline(z, y)
        net = Mixture([z.shape[1], *hidden], y.shape[1], 1, rng)
        shown = progress and name == "standardized"
        net = train(method.loss, net, baseline, (z, y), rng, "Training the likelihood", shown)[0]
        return LearnedLikelihood(net, baseline, scaler, feasible)

    usual = sample.screen.scaler
    scalers = {"standardized": plain_scaler(usual, sample.statistics), "normal scores": usual}
    jobs = [partial(trained, *pair) for pair in scalers.items()]
    return dict(zip(scalers, side_by_side(jobs), strict=True))


def gains(
    fit: NPEBackend, likelihoods: list[LearnedLikelihood], observed: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """[likelihood, simulation]: the log posterior density at the simulation's own z, less φ's.

    Each normalizing constant is an importance-sampling mean over draws from φ. The simulation's own
    z counts as one of them, so that on average the gain is understated and never overstated.
    """
    rng, found = generator(0, "gains"), np.empty((len(likelihoods), len(z)))
    for i, (row, own) in enumerate(zip(observed, z, strict=True)):
        points = np.vstack([own, fit.candidates(row, rng)[: _DRAWS - 1]])
        points = points[fit.model.space.admitted(points) | (np.arange(_DRAWS) == 0)]
        phi = fit.log_density_of_z(row, points)
        for j, likelihood in enumerate(likelihoods):
            ratios = np.maximum(log_joint(likelihood, row, points) - phi, -1e6)
            found[j, i] = ratios[0] - special.logsumexp(ratios) + np.log(len(points))
    return found


def chosen(
    fit: NPEBackend, likelihoods: dict[str, LearnedLikelihood], held_out: TrainingSet
) -> tuple[LearnedLikelihood | None, pd.DataFrame]:
    """The likelihood whose posterior is clearly better than φ, if any, and the comparison."""
    each = gains(fit, list(likelihoods.values()), held_out.statistics, held_out.z)
    gain, error = each.mean(1), each.std(1, ddof=1) / np.sqrt(each.shape[1])
    clear = gain - _STANDARD_ERRORS * error
    best = (clear == clear.max()) & (clear > _LEAST_GAIN)
    names = pd.Index(list(likelihoods), name="statistics")
    table = pd.DataFrame({"gain": gain, "se": error, "chosen": best}, names)
    return likelihoods[names[best][0]] if best.any() else None, table


class LikelihoodBackend(NPEBackend):
    """The draws are the particles of SMC, which weighs separate modes as chains do not."""

    datasets_at_once = 1

    @property
    def title(self) -> str:
        return titled("NPE", "learned likelihood", robust=self.estimator.robust)

    def _for_dataset(
        self, observed: np.ndarray, rng: np.random.Generator
    ) -> tuple[NPEBackend, np.ndarray]:
        """The likelihood's `gains` are over the nets as they were trained."""
        return self, self.candidates(observed, rng)

    def log_likelihood(self, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        return log_joint(self.trained.likelihood, observed, z) + np.sum(z * z, 1) / 2

    def held_out_density(self, observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        z = np.nan_to_num(self.model.space.z_of_rows(values))
        gain = gains(self, [self.trained.likelihood], observed, z)[0]
        return super().held_out_density(observed, values) + gain

    def answer(self, observed: np.ndarray, seed: int) -> Answer:
        space, count, rng = self.model.space, self.estimator.draws, generator(seed, "draws")

        def log_posterior(z: np.ndarray) -> np.ndarray:
            value = log_joint(self.trained.likelihood, observed, z)
            return np.where(space.admitted(z), value, -np.inf)

        prior = NormalMixture.standard(space.dimension)
        particles = bridge(log_posterior, prior, max(count, _LEAST_PARTICLES), rng)
        if particles is None or not particles.arrived:  # the data lies far from every simulation
            return super().answer(observed, seed)
        z = rng.permutation(particles.x)[:count]
        log_density = normalized(log_posterior, Region.around(particles.mixture).mixture)
        answer = Answer.from_z(space, z[None])
        answer.log_prob = partial(space.log_density, log_density)
        answer.finishing.append(lambda: answer.sample_stats.update(lp=log_density(z)[None]))
        return answer
