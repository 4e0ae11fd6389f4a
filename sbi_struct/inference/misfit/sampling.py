"""The posterior under the errors of `method.py`, for one dataset."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbi_struct.core.seeds import generator
from sbi_struct.inference.misfit import method
from sbi_struct.inference.misfit.particles import Particles
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.warp import Warp

_SCOUTS, _LEAST_PARTICLES, _PARTICLES_EACH = 40, 167, 30  # in a run; the last for each parameter
_CONDITION_SHARE = 0.01  # of the common error, that an equilibrium condition gets
_FARTHEST = 50.0  # sds over the prior. A statistic farther off is discounted no more.


class NormalModel(NamedTuple):
    """The warped statistics as a normal whose mean depends on the standard-normal coordinates z."""

    warp: Warp
    mean: Callable[[np.ndarray], np.ndarray]  # at each row of z
    noise: Callable[[np.ndarray], np.ndarray]  # one covariance for all the rows of z
    log_chance: Callable[[np.ndarray], np.ndarray]  # that a simulation works


class WithErrors(NamedTuple):
    """A posterior that allows errors, and what it says of each statistic's."""

    z: np.ndarray  # [run, draw, coordinate]
    log_density: np.ndarray  # [run, draw] of z, given the errors' sizes
    errors: np.ndarray  # the posterior mean, on the warped scale
    sd: np.ndarray  # σ, on that scale
    weights: np.ndarray  # the posterior mean of σ² over σ² plus the error's variance
    typical: np.ndarray  # the model's mean at the most central draw, in the user's units


def sample_with_errors(
    model: NormalModel,
    space: ParameterSpace,
    observed: np.ndarray,
    used: np.ndarray,
    conditions: np.ndarray,
    shape: tuple[int, int],
    seed: int,
) -> WithErrors:
    """Draw the parameters and the errors together.

    Small runs of scouts first find roughly where the posterior lies, and how widespread the misfit
    is. As in two-step GMM, Σ is measured there and then held. If it moved with z, a poor fit would
    pass for evidence of parameters under which the statistics are noisy.

    Args:
        used: Which statistics have any weight.
        conditions: Which statistics are equilibrium conditions, and so have no errors.
        shape: The runs, and the draws that are wanted of each.
    """
    rng, x = generator(seed, "robust"), model.warp(observed).clip(-_FARTHEST, _FARTHEST)
    (runs, draws), share = shape, np.where(conditions, _CONDITION_SHARE, 1)[used]
    free, both = ~conditions[used], np.ix_(used, used)

    def posterior(noise: np.ndarray, count: int) -> tuple[Particles, np.ndarray]:
        sd = np.sqrt(np.diag(noise)) * share

        def evaluate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            chance = model.log_chance(z)
            log_prior = np.where(space.admitted(z), chance - np.sum(z**2, 1) / 2, -np.inf)
            return (x - model.mean(z))[..., used] / sd, log_prior

        start = space.reference[rng.integers(len(space.reference), size=runs * count)]
        particles = Particles(evaluate, noise / np.outer(sd, sd), free, runs, rng, start)
        particles.anneal()
        return particles, sd

    def noise_near(z: np.ndarray) -> np.ndarray:
        return model.noise(z)[both]

    noise = noise_near(posterior(noise_near(space.reference[:512]), _SCOUTS)[0].z)
    scouts, sd = posterior(noise, _SCOUTS)
    faulty = np.count_nonzero(scouts.own, 1)
    least = method.least_variance(sd[free], scouts.common, faulty)
    floor = np.diag(least * free)
    noise = noise_near((posterior(noise + floor, _SCOUTS)[0] if least else scouts).z)

    count = max(_LEAST_PARTICLES, _PARTICLES_EACH * space.dimension)
    (particles, sd), sweeps = posterior(noise + floor, count), []
    sampling = noise / np.outer(sd, sd)
    for _ in range(-(-draws // count)):
        density = particles.sweep()
        sweeps.append((particles.z.copy(), density, *particles.errors(sampling)))
    z, density, found, variances = (np.stack(part, 1) for part in zip(*sweeps, strict=True))

    # A particle's draws stand together, as do its relatives', so that ESS sees how alike they are.
    kept = np.linspace(0, count * len(sweeps) - 1, draws).round().astype(int)
    z, density = z.reshape(runs, -1, z.shape[-1])[:, kept], density.reshape(runs, -1)[:, kept]
    central = z.reshape(-1, z.shape[-1])[[density.argmax()]]
    weights = np.mean(1 / (1 + variances * free / np.diag(sampling)), (0, 1))
    among_all = np.eye(len(used))[:, used]
    return WithErrors(
        z=z,
        log_density=density,
        errors=among_all @ (sd * found.mean((0, 1))) + model.warp(observed) - x,
        sd=among_all @ np.sqrt(np.diag(noise)) + ~used,
        weights=among_all @ weights,
        typical=model.warp.inverse(model.mean(central)[0]),
    )
