"""The points at which a solution is trained and judged."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.seeds import DEFAULT_KEYS, as_key
from sbi_struct.solvers.panels import Agents, path
from sbi_struct.solvers.problems import Problem, region
from sbi_struct.solvers.problems.chains import Discrete
from sbi_struct.solvers.solution import Solution

Within = np.ndarray | None  # places [lower or upper, parameter], or None for the whole ranges

_AGENTS = 1024  # in each compiled call
_PERIODS = 20
EDGE = 0.999  # on the face itself, as at zero wealth, a model is often singular
_BURN_IN = 10  # calls that lead from the centre of the region to typical states


@partial(jit, static=1)
def _walk(problem: Problem, solution: Solution, points: Array, noise: Array) -> Array:
    def walk(point: Array, noise: Array) -> Array:
        s, p = problem.unpack(point)
        series = path(problem, solution, Agents(p, s, noise.astype(float)))[0]
        found = jax.vmap(lambda s: jnp.concatenate(problem.places(s, p)))(series)
        for name, entry in problem.state_ranges(p).items():
            if isinstance(entry, Discrete):  # whose place is that of the nearest value
                stray = jax.vmap(partial(region.outside, entry=entry))(series[name])
                column = problem.n_parameters + problem.state_layout.slices[name].start
                beyond = 2 * jnp.sign(found[:, column] + 1e-9)
                found = found.at[:, column].add(jnp.where(stray, beyond, 0))
        return found if problem.horizon else found[1:]

    return jax.vmap(walk)(points, noise)


def walk(
    problem: Problem, solution: Solution, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The next periods from each point, or a whole life, as [point, period, coordinate]."""
    periods = len(problem.horizon.ages) if problem.horizon else _PERIODS + 1
    noise = rng.standard_normal((len(points), periods, problem.noise_size), np.float32)
    return in_blocks(partial(_walk, problem, solution), _AGENTS, points, noise)


def keys(n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(0, 2**32, (n, 2), np.uint32)


@partial(jit, static=1)
def _initial(problem: Problem, points: Array, keys: Array) -> Array:
    def drawn(point: Array, key: Array) -> Array:
        s, p = problem.unpack(point)
        if problem.horizon:
            s["age"] = jnp.asarray(problem.horizon.ages[0])
        s |= problem.stated_initial(as_key(key, DEFAULT_KEYS), p)
        return jnp.concatenate(problem.places(s, p))

    return jax.vmap(drawn)(points, keys)


def newborn(problem: Problem, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Where an agent starts, at the parameters of each point.

    A state that `initial` leaves out starts at the centre of its range. It stays where the point
    has it if it is permanent or the horizon is finite, since its start then has a lasting effect.
    """
    kept = np.arange(problem.point_size) < problem.n_parameters
    for name, at in problem.state_layout.slices.items():
        kept[problem.n_parameters :][at] = name in problem.permanent or bool(problem.horizon)
    if problem.initial is None and not problem.horizon:
        return points * kept
    return in_blocks(partial(_initial, problem), _AGENTS, points * kept, keys(len(points), rng))


def settled(
    problem: Problem, solution: Solution, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The last periods of a long path for the parameters of each point, as `walk` gives them.

    With ages, it is one period of a life, at random.
    """
    paths = newborn(problem, points, rng)[:, None]
    if problem.horizon:
        lives = walk(problem, solution, paths[:, -1], rng)
        return lives[np.arange(len(lives)), rng.integers(lives.shape[1], size=len(lives)), None]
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
