"""Choosing the next design points by the rules in `method.py`."""

import jax
import numpy as np

from sbi_struct.core.compilation import jit
from sbi_struct.estimators.gp import departures, method
from sbi_struct.estimators.gp.surrogate import Surrogate, Target, predictions
from sbi_struct.numerics.gaussian_process import Processes

CANDIDATES = 256
_covariances = jit(jax.vmap(Target.sampling_covariance, (None, 0)))
_joint = jit(Processes.covariance)


def round_sizes(points: int, rounds: int) -> list[int]:
    return [len(part) for part in np.array_split(range(points), rounds) if len(part)]


def explore(
    surrogate: Surrogate, candidates: np.ndarray, taken: np.ndarray, count: int, replicates: int
) -> np.ndarray:
    """Choose `count` candidates where the GPs are least sure, each relative to its average sd."""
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
    """Choose `count` candidates where the GPs are unsure and the criterion may be low."""
    mean, variance, noise = predictions(surrogate, candidates)
    covariance = np.asarray(_covariances(target, noise))
    identity = np.eye(mean.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance * (1 + 1e-6 * identity)))
    possible = mean + np.sqrt(variance) * rng.standard_normal((32, *mean.shape))
    Q = (np.einsum("cij,scj->sci", whitener, possible - target.observed) ** 2).sum(-1)
    scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return _greedy(
        surrogate, candidates, taken, count, noise / replicates, scale, method.promise(Q)
    )


def _greedy(
    surrogate: Surrogate,
    candidates: np.ndarray,
    taken: np.ndarray,
    count: int,
    noise: np.ndarray,
    scale: np.ndarray,
    weight: np.ndarray | float,
) -> np.ndarray:
    """Choose points one at a time, each as if the earlier ones had been simulated already."""
    joint = np.asarray(_joint(surrogate.means, candidates))
    variance = np.diagonal(joint, axis1=1, axis2=2).copy()
    weight = weight * np.exp(surrogate.log_success(candidates))
    unit = candidates.std(0) + 1e-300
    gap = np.linalg.norm((candidates[:, None] - taken) / unit, axis=-1).min(1)
    updates = np.zeros((count, *variance.shape))
    chosen: list[int] = []
    for step in range(count):
        a = weight * method.uncertainty(np.sqrt(variance.clip(0)).T, scale)
        chosen.append(best := method.next_point(a, gap))
        updates[step] = departures.as_if_simulated(joint, updates, best, noise[best])
        variance -= updates[step] ** 2
        gap = np.minimum(gap, np.linalg.norm((candidates - candidates[best]) / unit, axis=1))
    return candidates[chosen]
