"""The points at which a solution is trained and judged."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.solvers.problems import Problem
from sbi_struct.solvers.solution import Solution, path

Within = np.ndarray | None  # places [lower or upper, parameter], or None for the whole ranges

_AGENTS = 1024  # in each compiled call
_PERIODS = 20
EDGE = 0.999  # on the face itself, as at zero wealth, a model is often singular
_BURN_IN = 10  # calls that lead from the centre of the region to typical states


@partial(jit, static=1)
def _walk(problem: Problem, solution: Solution, points: Array, noise: Array) -> Array:
    def walk(point: Array, noise: Array) -> Array:
        s, p = problem.unpack(point)
        series = path(problem, solution, s, p, noise.astype(float))
        return jax.vmap(lambda s: jnp.concatenate(problem.places(s, p)))(series)[1:]

    return jax.vmap(walk)(points, noise)


def walk(problem: Problem, solution: Solution, points: Any, rng: np.random.Generator) -> np.ndarray:
    """The next periods from each point, as [point, period, coordinate]."""
    noise = rng.standard_normal((len(points), _PERIODS + 1, problem.noise_size), np.float32)
    return in_blocks(partial(_walk, problem, solution), _AGENTS, points, noise)


def centred(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The centre of the region, at the parameters of each point."""
    return points * (np.arange(problem.point_size) < problem.n_parameters)


def settled(
    problem: Problem, solution: Solution, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The last periods of a long path for the parameters of each point, as `walk` gives them."""
    paths = centred(problem, points)[:, None]
    for _ in range(_BURN_IN):
        paths = walk(problem, solution, paths[:, -1], rng)
    return paths


def uniform(problem: Problem, n: int, rng: np.random.Generator, within: Within) -> np.ndarray:
    return confined(rng.uniform(-1, 1, (n, problem.point_size)), within)


def confined(points: np.ndarray, within: Within) -> np.ndarray:
    """The points, with their parameters moved `within` these places."""
    if within is None:
        return points
    size = within.shape[1]
    places = within[0] + (points[:, :size] + 1) / 2 * (within[1] - within[0])
    return np.hstack([places, points[:, size:]])


def inside(points: np.ndarray) -> np.ndarray:
    return np.nan_to_num(points).clip(-EDGE, EDGE)
