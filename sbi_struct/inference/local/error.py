"""How far the emulator's errors may have moved each posterior mean, in posterior sds.

The error has two parts. *Noise* comes from the finite number of simulations, and follows from the
regressions' own variance. *Bias* is what the emulator gets wrong however many there are. It is
measured in two ways that assume nothing of the statistics: by pairs of datasets at one point
(`emulator.py`), and by a comparison near the data. Each counts as far as it exceeds chance.
What the summaries lose is measured in `summaries.py`.
"""

from typing import NamedTuple

import numpy as np

from sbi_struct.inference.local.emulator import Emulator
from sbi_struct.inference.local.likelihood import Neighbourhood
from sbi_struct.numerics.series import whitener

_MOST_DRAWS = 1000
_STANDARD_ERRORS = 2.0
_LOCALITY = 6  # summaries, with which half of the simulations count as like the data
_MOST_NEAR, _NEGLIGIBLE = 2000, 0.01  # simulations in effect, for each summary; a weight
_FARTHEST = 8.0  # posterior sds
_DISTRUST = 0.4**2  # of a squared shift that was corrected, which counts as error still


class Error(NamedTuple):
    noise: np.ndarray
    bias: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.hypot(self.noise, self.bias)


def standardized(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Values in the draws' own sds, from their mean."""
    return (values - draws.mean(0)) / (draws.std(0) + 1e-300)


def of_emulator(
    near: Neighbourhood, observed: np.ndarray, z: np.ndarray, root: np.ndarray | None
) -> Error:
    """For the draws z. If the user gave a covariance, it is root' root on the emulator's scale."""
    none = np.zeros(len(near.space.layout))
    # The chance of a usable simulation has the noise of a share.
    variance = none + 2 * (1 - near.usable.mean()) / len(near.z)
    if not near.varying.any():
        return Error(np.sqrt(variance), none)
    emulator, given, noisier = near.whole, None, 1.0
    if root is None:
        emulator = near.summarized[1]
    else:  # a simulation may be noisier than the data, where the parameters move the statistics
        moved = emulator.mean(near.middle) @ (given := np.linalg.inv(root))
        axes = np.linalg.svd(moved - moved.mean(0), full_matrices=False)[2][: near.space.dimension]
        noisier = float(np.linalg.norm(emulator.root(near.middle) @ given @ axes.T, 2) ** 2)
    variance += noisier * _regression_noise(near, emulator, observed, z, given)
    missed = float(np.linalg.norm(emulator.lack_of_fit, 2))
    misshapen = np.sqrt(emulator.noise_missed / 2 / near.space.dimension) * (root is None)
    bias = np.hypot(min(noisier, 1) * missed / max(1 - missed, 0.05), misshapen)
    return Error(np.sqrt(variance), none + bias)


def _regression_noise(
    near: Neighbourhood,
    emulator: Emulator,
    observed: np.ndarray,
    z: np.ndarray,
    given: np.ndarray | None,
) -> np.ndarray:
    """By parameter, the variance that the coefficients' errors give the mean of the draws z.

    An error in the level of the emulated mean moves the posterior as the data would. An error in
    a slope or in the noise's covariance moves it by as much as the data lies from that mean.
    `given` whitens the user's covariance, if there is one.
    """
    z, series = z[:: -(-len(z) // _MOST_DRAWS)], emulator.series
    values, at = near.space.values_of(z), near.terms(z)
    columns, shares = near.design.orthonormal(at, series.blocks), series.shares.mean(1)
    slopes = standardized(values, values).T @ columns / len(z)
    gaps = near.warped(observed) - near.whole.mean(at)
    gap = (near.whole.standardized(gaps, at)[0] if given is None else gaps @ given).mean(0)
    tilt = (gap @ gap + emulator.noise.shape[1]) * slopes**2 @ shares
    tails = np.sum(gap**4) / 2 * (emulator is near.whole and emulator.shaped)
    return (columns.mean(0) ** 2 @ shares + tilt + gap @ gap + tails) / len(near.z)


class Disagreement(NamedTuple):
    """Between the simulator and the emulator, on which parameters give data like the observed."""

    tilt: np.ndarray  # the slope in z that the emulator's log likelihood lacks
    error: Error  # the comparison's own noise, and what may remain once it has that slope

    @classmethod
    def near_the_data(
        cls, near: Neighbourhood, observed: np.ndarray, z: np.ndarray
    ) -> "Disagreement":
        """By approximate Bayesian computation on the datasets of each, at the same parameters.

        That is too rough to give the posterior, but its own errors cancel between the two. It is
        Beaumont, Zhang and Balding's (2002) local regression, with a term for the distance itself,
        since in many dimensions no simulation is near the data.
        """
        real, emulated, whitening = near.real_and_emulated
        target, size = near.summarized[0](observed[None]), real.shape[1]
        width, distance = 0.05, np.sum(((real - target) @ whitening) ** 2, 1)
        wanted = size * min(len(real) / (size + _LOCALITY), _MOST_NEAR)
        while _effective(_kernel(distance, width)) < wanted:
            width *= 1.25
        units = whitener(z - z.mean(0))
        u = ((near.z - z.mean(0)) @ units).clip(-_FARTHEST, _FARTHEST)

        def at_the_data(t: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, ...]:
            """The mean of u and half its variance, their own variances, and u's covariance."""
            x = (t - target) @ whitening
            weights = _kernel(np.sum(x * x, 1), width)
            x, u, weights = (part[weights > _NEGLIGIBLE] for part in (x, u, weights))
            distance = np.sum(x * x, 1)
            weighted = weights[:, None] * (terms := np.column_stack([np.ones(len(x)), x, distance]))
            inverse = np.linalg.pinv(weighted.T @ terms, hermitian=True)
            left, own = u - terms @ (inverse @ (weighted.T @ u)), weighted @ inverse[0]
            spread = weights @ left**2 / weights.sum()
            noise = own**2 @ left**2, (weights / weights.sum()) ** 2 @ (left**2 - spread) ** 2 / 4
            covariance = weights * left.T @ left / weights.sum()
            return np.stack([own @ u, spread / 2]), np.stack(noise), covariance

        found, noise, covariance = at_the_data(real, u)
        other, more_noise, _ = at_the_data(emulated, np.tile(u, (len(emulated) // len(u), 1)))
        gaps, chance = found - other, _STANDARD_ERRORS**2 * (noise + more_noise)
        shift = (gaps * (1 - chance / np.maximum(gaps**2, chance)))[
            0
        ]  # as far as it exceeds chance
        tilt = units @ np.linalg.solve(covariance + 1e-6 * np.eye(len(shift)), shift)
        values = near.space.values_of(z)
        loadings = standardized(values, values).T @ ((z - z.mean(0)) @ units) / len(z)
        left_over = _DISTRUST * shift**2 + (gaps[1] ** 2 - chance[1]).clip(0)
        return cls(tilt, Error(*np.sqrt([(noise + more_noise)[0], left_over] @ loadings.T**2)))


def _kernel(squared_distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp((squared_distance.min() - squared_distance) / (2 * width**2))


def _effective(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights)
