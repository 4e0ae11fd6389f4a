"""Sequential Monte Carlo: the one loop that carries particles from a start to a target.

The particles follow a path of densities as a power λ rises to 1. Each stage raises λ as far as
keeps enough of them in play, resamples them by their weights, and moves them. Particles find narrow
and multiple modes that a few chains would miss. A `Population` supplies the path and the moves:
`bridge.py` from a mixture of normals, `inference/sampler.py` from the prior to the start of Markov
chains, and `inference/misfit/particles.py` for a model with errors.

BlackJAX's `adaptive_tempered_smc` would not serve. It ends in NaN when most particles start where
the likelihood is zero, as they do where most simulations fail, and it needs a likelihood in JAX.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

_SHRINKING = 1.5  # of a rise in λ that was too large


class Population(Protocol):
    """Independent runs of particles, each at a power of its own. Arrays are [run, particle]."""

    def log_weights(self, powers: np.ndarray) -> np.ndarray:
        """The gain in each particle's log density, if its run went on to this power."""

    def move(self, runs: np.ndarray, powers: np.ndarray, chosen: np.ndarray) -> bool:
        """Keep the `chosen` particles of these runs, and move them. False ends all the runs."""


def temper(
    population: Population,
    rngs: Sequence[np.random.Generator],
    kept_share: float,
    most_stages: int,
    power: np.ndarray | float = 0.0,
    settling: int = 1,
) -> np.ndarray:
    """The power that each run reached, or NaN if the target is zero at all of its particles.

    Args:
        rngs: One for each run.
        kept_share: Of the particles, in effect, at each stage.
        settling: The stages to make at full power.
    """
    powers, left = power + np.zeros(len(rngs)), np.full(len(rngs), settling)
    for _ in range(most_stages):
        powers, log_weights = _next_powers(population, powers, kept_share)
        left[np.isneginf(log_weights).all(1)] = -1
        if not len(runs := np.flatnonzero(left > 0)):
            break
        chosen = np.stack([resampled(log_weights[run], rngs[run]) for run in runs.tolist()])
        left[runs] -= powers[runs] == 1
        if not population.move(runs, powers[runs], chosen) or left.max() <= 0:
            break
    return np.where(left < 0, np.nan, powers)


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling, which leaves a particle's copies together."""
    total, count = np.exp(log_weights - log_weights.max()).cumsum(), len(log_weights)
    return np.searchsorted(total / total[-1], (rng.random() + np.arange(count)) / count)


@np.errstate(invalid="ignore")
def _next_powers(
    population: Population, powers: np.ndarray, kept_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each run, the highest power on a fine grid that keeps that share, and its log weights."""
    rises = 1 - powers
    while True:
        trial = np.where(rises == 1 - powers, 1.0, powers + rises)
        log_weights = population.log_weights(trial)
        alive = np.isfinite(log_weights)
        log_weights = np.where(alive, log_weights, -np.inf)
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
        uneven = weights.sum(1) ** 2 < kept_share * alive.sum(1) * np.sum(weights**2, 1)
        if not uneven.any():
            return trial, log_weights
        rises = np.where(uneven, rises / _SHRINKING, rises)
