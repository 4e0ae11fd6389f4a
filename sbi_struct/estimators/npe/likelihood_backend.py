"""Draws and densities from an `NPE` whose learned likelihood gave the better posterior."""

from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from sbi_struct.core.compilation import jit
from sbi_struct.core.seeds import as_key, generator, key_data
from sbi_struct.estimators.npe.backend import NPEBackend
from sbi_struct.estimators.npe.likelihood import LearnedLikelihood, gains, log_joint
from sbi_struct.inference.amortized import AmortizedEstimator, Nets
from sbi_struct.inference.backend import titled
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.smc import Tempered, temper
from sbi_struct.results.answer import Answer

_LEAST_PARTICLES = 4000
_BRIDGE_BLOCKS = 4  # of draws from the posterior nets


@partial(jit, static=1)
def _temper(
    space: ParameterSpace, likelihood: LearnedLikelihood, y: Array, key: Array, *start: Any
) -> Tempered:
    def log_likelihood(z: Array) -> Array:
        value = likelihood(y, z)
        return jnp.where(space.admits(z) & jnp.isfinite(value), value, -jnp.inf)

    return temper(as_key(key), log_likelihood, *start)


class LikelihoodBackend(NPEBackend):
    """The draws are the particles of tempered SMC, which weighs separate modes as chains do not."""

    datasets_at_once = 1

    def __init__(
        self, estimator: AmortizedEstimator, model: BaseModel, screen: Screen, trained: Nets
    ) -> None:
        super().__init__(estimator, model, screen, trained)
        self._likelihood: LearnedLikelihood = trained.likelihood

    @property
    def title(self) -> str:
        return titled("NPE", "learned likelihood", robust=self.estimator.robust)

    def _for_dataset(
        self, observed: np.ndarray, rng: np.random.Generator
    ) -> tuple[NPEBackend, np.ndarray]:
        """The likelihood's `gains` are over the nets as they were trained."""
        return self, self.candidates(observed, rng)

    def log_likelihood(self, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        return log_joint(self._likelihood, observed, z) + np.sum(z * z, 1) / 2

    def held_out_density(self, observed: np.ndarray, values: np.ndarray) -> np.ndarray:
        z = np.nan_to_num(self.model.space.z_of_rows(values))
        gain = gains(self, [self._likelihood], observed, z)[0]
        return super().held_out_density(observed, values) + gain

    def answer(self, observed: np.ndarray, seed: int) -> Answer:
        space, count, rng = self.model.space, self.estimator.draws, generator(seed, "draws")
        run = partial(_temper, space, self._likelihood, self._likelihood.scaled(observed))
        prior = space.draw(max(count, _LEAST_PARTICLES), seed, "particles")
        first = run(key_data(seed, "temper"), prior, 0.0)
        if not first.found:  # the data lies far from every simulation, as the result will say
            return super().answer(observed, seed)
        # A second run moves apart the particles that the last resampling left equal.
        particles = np.asarray(run(key_data(seed, "settle"), first.particles, 1.0).particles)
        z = rng.permutation(particles)[:count]
        log_constant = cache(partial(self._log_constant, observed, particles, rng))

        def log_density(z: np.ndarray) -> np.ndarray:
            return log_joint(self._likelihood, observed, z) - log_constant()

        answer = Answer.from_z(space, z[None])
        answer.log_prob = partial(space.log_density, log_density)
        answer.finishing.append(lambda: answer.sample_stats.update(lp=log_density(z)[None]))
        return answer

    def _log_constant(
        self, observed: np.ndarray, particles: np.ndarray, rng: np.random.Generator
    ) -> float:
        """The log of the integral of prior(z) ψ, by Meng and Wong's (1996) geometric bridge."""
        draws = np.vstack([self.candidates(observed, rng) for _ in range(_BRIDGE_BLOCKS)])
        outward, inward = (
            log_joint(self._likelihood, observed, z) - self.log_density_of_z(observed, z)
            for z in (draws, particles)
        )
        outward = outward[self.model.space.admitted(draws)]
        above = special.logsumexp(outward / 2, b=1 / len(draws))
        return float(above - special.logsumexp(-inward / 2, b=1 / len(particles)))
