"""Sequential Monte Carlo from a mixture of normals to a density near it, in NumPy.

The particles follow start^(1 - λ) target^λ as λ rises to 1. A move leaves a mixture that was fitted
to the particles unchanged, so only the target's ratio to that mixture decides whether it is
accepted.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_struct.core.seeds import generator
from sbi_struct.numerics.normal_mixture import NormalMixture
from sbi_struct.numerics.smc import temper

_KEPT_SHARE = 0.35  # of the particles, in effect, at each stage
_MOST_STAGES, _MOST_SWEEPS = 40, 16
_DENSITY_DRAWS = 20_000
_FORGOTTEN = 0.4  # the particles' correlation with where they were, at which a stage ends


class Particles(NamedTuple):
    """Relatives stand together, so that an effective sample size sees how alike they are."""

    x: np.ndarray
    log_density: np.ndarray  # of the target
    mixture: NormalMixture  # that follows them
    arrived: bool  # whether λ reached 1
    acceptance: float


def bridge(
    log_target: Callable[[np.ndarray], np.ndarray],
    start: NormalMixture,
    count: int,
    rng: np.random.Generator,
    strayed: Callable[[np.ndarray], bool] = lambda x: False,
) -> Particles | None:
    """The particles at λ = 1, or once they have `strayed`. None if the target is zero at them."""
    population = _Population(log_target, start, start.draw(count, rng), rng, strayed)
    if np.isfinite(population.target).sum() <= 2 * population.x.shape[1]:
        return None
    (power,) = temper(population, [rng], _KEPT_SHARE, _MOST_STAGES)
    x, target, mixture = population.x, population.target, population.mixture
    return Particles(x, target, mixture.refitted(x, 1), bool(power == 1), population.acceptance)


def normalized(
    log_target: Callable[[np.ndarray], np.ndarray], proposal: NormalMixture
) -> Callable[[np.ndarray], np.ndarray]:
    """The target's log density. Importance sampling finds its constant when it is first needed."""

    @cache
    def log_constant() -> float:
        x = proposal.draw(_DENSITY_DRAWS, generator(0, "constant"))
        return special.logsumexp(log_target(x) - proposal.log_density(x), b=1 / len(x))

    return lambda x: log_target(x) - log_constant()


class _Population:
    def __init__(
        self,
        log_target: Callable[[np.ndarray], np.ndarray],
        start: NormalMixture,
        x: np.ndarray,
        rng: np.random.Generator,
        strayed: Callable[[np.ndarray], bool],
    ) -> None:
        self._log_target, self._start, self._rng, self._strayed = log_target, start, rng, strayed
        self.x, self.target, self.mixture, self.acceptance = x, log_target(x), start, 0.0
        self._power, self._step, self._gaps = 0.0, 1.0, self.target - start.log_density(x)

    def log_weights(self, powers: np.ndarray) -> np.ndarray:
        return (powers[:, None] - self._power) * self._gaps

    def move(self, runs: np.ndarray, powers: np.ndarray, chosen: np.ndarray) -> bool:
        self.x, self.target = x, target = self.x[chosen[0]], self.target[chosen[0]]
        self.mixture, self._power = NormalMixture.fitted(x, gain=0.01 * x.shape[1]), powers[0]
        here, memory = self._excess(x, target), np.ones(len(x))
        for sweep in range(_MOST_SWEEPS):
            size = self._step if sweep % 2 else 1.0
            proposed = _proposed(self.mixture, x, size, self._rng)
            there = self._excess(proposed, their_target := self._log_target(proposed))
            moved = there - here > -self._rng.exponential(size=len(x))
            for old, new in (x, proposed), (target, their_target), (here, there):
                old[moved] = new[moved]
            memory[moved] *= np.sqrt(1 - size**2)
            self.acceptance = moved.mean()
            if sweep % 2:
                self._step = min(self._step * np.exp(2 * (self.acceptance - 0.35)), 1)
            if memory.mean() < (_FORGOTTEN / 2 if self._power == 1 else _FORGOTTEN):
                break
        if self._power == 1 or self._strayed(x):
            return False
        self._gaps = target - self._start.log_density(x)
        return True

    def _excess(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The log of this stage's density over the mixture's."""
        rest = (1 - self._power) * self._start.log_density(x) if self._power < 1 else 0
        return self._power * target + rest - self.mixture.log_density(x)


def _proposed(
    mixture: NormalMixture, x: np.ndarray, step: float, rng: np.random.Generator
) -> np.ndarray:
    """Fresh draws, or for a step below 1 an autoregression within each particle's component."""
    if step == 1:
        return mixture.draw(len(x), rng)
    own = (mixture.shares(x).cumsum(0)[:-1] < rng.random(len(x))).sum(0)
    means = mixture.means[own]
    return means + np.sqrt(1 - step**2) * (x - means) + step * (mixture.draw_from(own, rng) - means)
