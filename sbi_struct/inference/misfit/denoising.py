"""Draws of the statistics that the model would have given, had there been no errors in them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_struct.core.seeds import generator
from sbi_struct.inference.failures import FeasibleRegion
from sbi_struct.inference.misfit.particles import Particles
from sbi_struct.inference.screening import Screen
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.warp import Warp

RUNS = 4
_PARTICLES, _LEAST_PARTICLES = 128, 32  # in each run
_MOST_NUMBERS = 4e6  # in the covariances of all particles
_SWEEPS = 4  # at the posterior, each of which gives a draw from every particle
_FARTHEST = 50.0  # sds over the prior. A statistic farther off is discounted no more.
_FLOOR = 1e-8  # of a variance, which keeps the covariance invertible


class NormalModel(NamedTuple):
    """The warped statistics as a normal whose mean depends on the standard-normal coordinates z."""

    warp: Warp
    mean: Callable[[np.ndarray], np.ndarray]  # at each row of z
    noise: Callable[[np.ndarray], np.ndarray]  # one covariance for all the rows of z
    feasible: FeasibleRegion | None


class Denoised(NamedTuple):
    """Draws from p(z, s* | s), as [run, draw, ...], and what they say of the errors."""

    z: np.ndarray
    statistics: np.ndarray  # s*
    roots: np.ndarray  # the Cholesky factor of z's covariance given each s*, roughly
    error_sds: np.ndarray  # the mean error in each statistic, in its sampling sds
    weights: np.ndarray  # the mean of σ_j² over σ_j² plus the error's variance

    def thinned(self, count: int) -> "Denoised":
        """`count` draws of each run."""
        rows = np.linspace(0, self.z.shape[1] - 1, count).round().astype(int)
        return self._replace(
            z=self.z[:, rows], statistics=self.statistics[:, rows], roots=self.roots[:, rows]
        )

    def shuffled(self, seed: int) -> np.ndarray:
        """The draws of s* from all runs, as rows in random order."""
        rows = self.statistics.reshape(-1, self.statistics.shape[-1])
        return generator(seed, "shuffle").permutation(rows)

    @property
    def typical(self) -> np.ndarray:
        """The draw of s* that lies nearest the middle of them all."""
        rows = self.statistics.reshape(-1, self.statistics.shape[-1])
        gaps = np.abs(rows - np.median(rows, axis=0))
        return rows[np.sum(gaps / (gaps.mean(0) + 1e-300), 1).argmin()]


def denoise(
    model: NormalModel,
    space: ParameterSpace,
    screen: Screen,
    observed: np.ndarray,
    doubt: float,
    seed: int,
    *,
    covariance: np.ndarray | None = None,
    beyond_model: bool = False,
    runs: int = RUNS,
) -> Denoised:
    """Draw the parameters and the errors together, and take the errors off the observed statistics.

    As in two-step GMM, the noise is measured at a first estimate and then held. If it moved with
    z, a poor fit would pass for evidence of parameters under which the statistics are noisy.

    Args:
        doubt: The share of each error to take off, from `method.doubt`.
        covariance: The user's, which stands in place of the model's noise.
        beyond_model: The estimator knows only the model's noise, so whatever `covariance` has
            beyond that counts as an error too.
    """
    rng, x = generator(seed, "denoise"), model.warp(observed).clip(-_FARTHEST, _FARTHEST)
    free, identity = ~screen.conditions & (doubt > 0), np.eye(len(x))
    if covariance is not None:
        covariance = screen.with_errors(covariance) * np.outer(*[model.warp.slope(observed)] * 2)

    def posterior(near: np.ndarray, count: int) -> tuple[Particles, np.ndarray, np.ndarray]:
        """The particles, the sampling sds, and the part of C that is beyond the model's noise."""
        noise = model.noise(near) if covariance is None or beyond_model else covariance
        sd = np.sqrt(np.diag(noise))
        C, excess = noise / np.outer(sd, sd) + _FLOOR * identity, 0 * identity
        if covariance is not None and beyond_model:
            excess = (root := _root(covariance / np.outer(sd, sd) - C)) @ root.T

        def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            chance = 0 if model.feasible is None else model.feasible.log_chance(z)
            log_prior = np.where(space.admitted(z), chance - np.sum(z**2, 1) / 2, -np.inf)
            return (x - model.mean(z)) / sd, log_prior

        start = space.reference[rng.integers(len(space.reference), size=runs * count)]
        particles = Particles(evaluate, C + excess, free, runs, rng, start)
        particles.anneal()
        return particles, sd, excess

    count = int(np.clip(_MOST_NUMBERS / (RUNS * len(x) ** 2), _LEAST_PARTICLES, _PARTICLES))
    first = posterior(space.reference[:512], _LEAST_PARTICLES)[0]
    particles, sd, excess = posterior(first.z, count)
    sweeps = []
    for _ in range(_SWEEPS):
        particles.move()
        variances = doubt**2 * particles.error_variances
        sweeps.append((particles.z.copy(), *_errors(particles, excess), variances))
    z, errors, sampling, variances = (
        np.stack(part, 1).reshape(runs, count * _SWEEPS, -1) for part in zip(*sweeps, strict=True)
    )
    cleaned = model.warp.inverse(x - sd * (doubt * errors + sampling))
    # A normal has no bounds, and the estimator has seen nothing beyond the simulated range.
    cleaned = cleaned.clip(*screen.support.bounds)
    roots = _conditional_roots(lambda z: model.mean(z) / sd, particles.C - excess, z)
    error_sds = doubt * errors.mean((0, 1)) + (model.warp(observed) - x) / sd
    return Denoised(z, cleaned, roots, error_sds, np.mean(1 / (1 + variances), (0, 1)))


def _errors(particles: Particles, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A draw of e and of the excess noise for each particle, given that all the parts sum to r."""
    variances = particles.error_variances
    first, second, third = particles.rng.standard_normal((3, *variances.shape))
    e, extra = np.sqrt(variances) * first, second @ _root(excess).T
    left = particles.r - e - extra - third @ _root(particles.C - excess).T
    weighted = (particles.precision @ left[..., None])[..., 0]
    return e + variances * weighted, extra + weighted @ excess


def _root(matrix: np.ndarray) -> np.ndarray:
    """R such that RR' is the positive part of a symmetric matrix."""
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0))


def _conditional_roots(
    mean: Callable[[np.ndarray], np.ndarray], C: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """The Cholesky factor of (G' C⁻¹ G + I)⁻¹ at each z, where G is the mean's Jacobian."""
    size, step = z.shape[-1], 0.02
    points = z[..., None, :] + step * np.eye(size + 1, size, -1)
    found = mean(points.reshape(-1, size)).reshape(*points.shape[:-1], -1)
    white = (found[..., 1:, :] - found[..., :1, :]) / step @ np.linalg.inv(np.linalg.cholesky(C)).T
    return np.linalg.cholesky(np.linalg.inv(white @ white.mT + np.eye(size)))
