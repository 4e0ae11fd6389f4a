"""Choosing the next design points."""

import jax
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.estimators.gp.process import Processes
from sbi_struct.estimators.gp.surrogate import Surrogate, Target, moment_covariance, predictions

CANDIDATES = 256
_FLOOR = 0.25  # keeps some exploration where the criterion looks poor
_OPTIMISM = 2.0  # sds in the upper confidence bound
_SPACING = 0.05  # the least distance between chosen points, in sds of the candidates


def explore(
    surrogate: Surrogate, candidates: np.ndarray, taken: np.ndarray, count: int, replicates: int
) -> np.ndarray:
    """Where the GPs are least sure, each relative to its average uncertainty."""
    _, variance, noise = predictions(surrogate, candidates)
    scale = np.sqrt(variance).mean(0)
    return _greedy(surrogate, candidates, taken, count, noise / replicates, scale, 1.0)


def exploit(
    surrogate: Surrogate,
    target: Target,
    candidates: np.ndarray,
    taken: np.ndarray,
    count: int,
    replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Uncertainty, weighted by an upper confidence bound on -log10 of the criterion."""
    mean, variance, noise = predictions(surrogate, candidates)
    covariance = np.asarray(_covariances(target, noise))
    identity = np.eye(mean.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance * (1 + 1e-6 * identity)))
    possible = mean + np.sqrt(variance) * rng.standard_normal((32, *mean.shape))
    criterion = (np.einsum("cij,scj->sci", whitener, possible - target.observed) ** 2).sum(-1)
    score = -np.log10(criterion + 1)  # differences below 1 mean nothing statistically
    bound = score.mean(0) + _OPTIMISM * score.std(0)
    low, high = np.quantile(bound, [0.1, 0.9])
    weight = _FLOOR + np.clip((bound - low) / (high - low + 1e-12), 0, 1)
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return _greedy(surrogate, candidates, taken, count, noise / replicates, scale, weight)


_covariances = jit(jax.vmap(moment_covariance, (None, 0)))


@jit
def _joint(processes: Processes, candidates: Array) -> Array:
    """Posterior covariances [output, candidate, candidate]."""
    explained = processes.whitener @ processes.cross(processes.inputs, candidates)
    unit = processes.cross(candidates, candidates) - explained.mT @ explained
    return processes.spread[:, None, None] ** 2 * unit


_success = jit(jax.vmap(Surrogate.log_success, (None, 0)))


def _greedy(
    surrogate: Surrogate,
    candidates: np.ndarray,
    taken: np.ndarray,
    count: int,
    noise: np.ndarray,
    scale: np.ndarray,
    weight: np.ndarray | float,
) -> np.ndarray:
    """Points one at a time, each as if the earlier ones had been simulated already.

    A GP's variance does not depend on the values observed, so that needs no simulation.
    """
    joint = np.asarray(_joint(surrogate.means, candidates))
    variance = np.diagonal(joint, axis1=1, axis2=2).copy()
    weight = weight * np.exp(np.asarray(_success(surrogate, candidates)))
    unit = candidates.std(0) + 1e-300
    gap = np.linalg.norm((candidates[:, None] - taken) / unit, axis=-1).min(1)
    updates = np.zeros((count, *variance.shape))
    chosen: list[int] = []
    for step in range(count):
        worth = weight * np.linalg.norm(np.sqrt(variance.clip(0)).T / scale, axis=1)
        best = int(np.argmax(worth * np.where(gap < _SPACING, 1e-6, 1)))
        column = joint[:, best] - np.einsum("sk,skc->kc", updates[:, :, best], updates)
        updates[step] = column / np.sqrt(variance[:, best].clip(0) + noise[best] + 1e-12)[:, None]
        variance -= updates[step] ** 2
        gap = np.minimum(gap, np.linalg.norm((candidates - candidates[best]) / unit, axis=1))
        chosen.append(best)
    return candidates[chosen]
