"""Draws that respect the prior and have the mean and sd that the net predicts."""

import jax
import numpy as np

from sbi_struct.estimators.nne.head import Prediction
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.skew import Skew

_MATCHING_ROUNDS = 12
_MATCHED = 0.003  # sds
_MOST_KURTOSIS = 15  # above this a sample sd is too noisy to match, and the shape is kept
_MOST_TRIES = 50


def draw(
    space: ParameterSpace, prediction: Prediction, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Scores, their approximate log density, and whether the constraint forced a wider shape."""
    location, scale, skew, root = jax.tree.map(lambda part: np.array(part, float), prediction.shape)

    def bent_normals(count: int) -> tuple[np.ndarray, np.ndarray]:
        white = rng.standard_normal((count, space.dimension))
        normal = white @ root.T
        unit = skew.bend(normal)
        return unit, np.sum(skew.log_slope(unit, normal) - white**2 / 2, 1)

    unit, density = bent_normals(n)
    share, forced = space.admitted(location + scale * unit).mean(), False
    while share < min(1 / _MOST_TRIES, space.acceptance / 2):
        # The net has extrapolated into what the constraint forbids. Fall back toward the prior.
        location, scale, forced = 0.8 * location, scale + 0.2 * (1 - scale), True
        skew, root = Skew(0 * scale, 1.0), np.eye(space.dimension)
        unit, density = bent_normals(max(n, int(20 / space.acceptance)))
        share = space.admitted(location + scale * unit).mean()
    if not forced:
        if share < 0.9:
            unit, density = bent_normals(int(n / max(share, 1 / _MOST_TRIES)))
        location, scale = _match(space, prediction, location, scale, unit)

    kept, count = [], 0
    while count < n:
        allowed = space.admitted(location + scale * unit)
        kept.append((location + scale * unit[allowed], density[allowed]))
        count += allowed.sum()
        if count < n:
            unit, density = bent_normals(len(unit))
    z, density = (np.concatenate(parts)[:n] for parts in zip(*kept, strict=True))
    return z, density, forced


def _match(
    space: ParameterSpace,
    prediction: Prediction,
    location: np.ndarray,
    scale: np.ndarray,
    unit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Shift and stretch the scores, within limits, until the values have the predicted moments."""
    among_z, value = space.elementwise
    shift, stretch = np.zeros(space.dimension), np.ones(space.dimension)
    spread, usable, steady = scale * unit.std(0), (location, scale), None
    for _ in range(_MATCHING_ROUNDS):
        trial = location + spread * shift, scale * stretch
        z = trial[0] + trial[1] * unit
        allowed = space.admitted(z)
        if allowed.mean() < 0.5 / _MOST_TRIES:
            break
        usable = trial
        values = np.ascontiguousarray(space.values_of(z[allowed]).T[value])
        mean, sd = values.mean(1), values.std(1) + 1e-300
        if steady is None:
            squares = ((values - mean[:, None]) / sd[:, None]) ** 2
            kurtosis = (squares**2).mean(1)
            steady = (kurtosis > 0) & (kurtosis < _MOST_KURTOSIS)
        gap = np.where(steady, (prediction.mean - mean) / sd, 0)
        ratio = np.where(steady, prediction.sd / sd, 1)
        if np.all(np.abs([gap, ratio - 1]) < _MATCHED):
            break
        shift[among_z] = np.clip(shift[among_z] + 0.8 * gap * stretch[among_z], -1.5, 1.5)
        stretch[among_z] = np.clip(stretch[among_z] * ratio**0.8, 0.5, 2)
    return usable
