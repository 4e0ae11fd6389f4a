"""Scaling, regressions and moving averages within one dataset, in NumPy or in traced JAX.

Arrays are [column, period, unit]. `seen` is 1 for an entry that is observed, and otherwise 0, as is
the entry itself. Every step is smooth in the data, so that SMM can differentiate it. Stored nets
were trained on these steps, so their constants are part of the file format.
"""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from sbi_struct.core.types import Numbers

_NU, _PASSES = 3.0, 5
_FAR = 25.0  # the mean square at which a row has half its weight in a regression
_INCOMPLETE = 1e-12  # the weight of a row with a gap, which counts only if no row is complete
_RIDGE = 1e-9
_SHRINKAGE = 8  # the power of 1 - R² by which a regression is shrunk
_SHORTEST_BLOCK = 16

State = TypeVar("State")


class Standardized(NamedTuple):
    u: Numbers  # (x - centre) / scale
    centre: Numbers  # [column]
    scale: Numbers


class Regression(NamedTuple):
    residuals: Numbers
    slopes: Numbers  # [regression, column]
    sd: Numbers  # of each regression's error


def mean(x: Numbers, weights: Numbers) -> Numbers:
    """Over periods and units; zero if nothing has any weight."""
    return (x * weights).sum((-2, -1)) / (weights.sum((-2, -1)) + 1e-30)


def per_column(value: Numbers) -> Numbers:
    """A value for each column, to be broadcast over its periods and units."""
    return value[..., None, None]


def _repeated(
    step: Callable[[int, State], State], count: int, state: State, xp: ModuleType
) -> State:
    """The state after `step(i, state)` for each i. Traced code compiles the step only once."""
    if xp is not np:
        return jax.lax.fori_loop(0, count, step, state)
    for i in range(count):
        state = step(i, state)
    return state


def standardized(x: Numbers, seen: Numbers, floor: Numbers | float) -> Standardized:
    """By the location and scale of a Student t, which a few outliers do not move.

    They come from some passes of the EM algorithm. The scale is at least `floor`.
    """
    xp, centre = x.__array_namespace__(), mean(x, seen)
    scale = mean(xp.abs(x - per_column(centre)), seen) + floor

    def improved(_: int, last: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        centre, scale = last
        u = (x - per_column(centre)) / per_column(scale)
        weights = seen * (_NU + 1) / (_NU + u**2)
        spread = xp.sqrt(mean(weights * u**2, seen) + 1e-12)
        return centre + scale * mean(u, weights), scale * spread + floor

    centre, scale = _repeated(improved, _PASSES, (centre, scale), xp)
    return Standardized(seen * (x - per_column(centre)) / per_column(scale), centre, scale)


def completeness(seen: Numbers) -> Numbers:
    """A weight for each period and unit: 1 if no column has a gap there, and otherwise almost 0."""
    return seen.min(0) + _INCOMPLETE * seen.max(0)


def regressed(u: Numbers, seen: Numbers, count: int) -> Regression:
    """Each of the first `count` columns on all the others.

    A net could not find the noise in y = 3x + 0.01e, nor the shocks of a series near a unit root.
    A fit that explains little may be chance, and would blur the smallest values. So the residuals
    take out only the share 1 - (1 - R²)^8 of it.
    """
    xp, size = u.__array_namespace__(), len(u)
    weights = completeness(seen) / (1 + (u**2).mean(0) / _FAR)
    centred = seen * (u - per_column(mean(u, weights)))
    rows = centred.reshape(size, -1)
    gram = (rows * weights.ravel()) @ rows.T / (weights.sum() + 1e-30)
    precision = _inverse(gram + _RIDGE * np.eye(size))[:count]
    coefficients = precision / xp.diagonal(precision)[:, None]
    unexplained = 1 / (xp.diagonal(precision) * (xp.diagonal(gram)[:count] + _RIDGE))
    shrinkage = unexplained[:, None] ** _SHRINKAGE
    shrunk = shrinkage * np.eye(count, size) + (1 - shrinkage) * coefficients
    residuals = seen[:count] * (shrunk @ rows).reshape(count, *u.shape[1:])
    return Regression(residuals, np.eye(count, size) - coefficients, xp.diagonal(precision) ** -0.5)


def _inverse(matrix: Numbers) -> Numbers:
    """Of a positive definite matrix, by Gauss and Jordan. Batched LAPACK calls can hang jaxlib."""
    xp, size = matrix.__array_namespace__(), len(matrix)

    def eliminated(j: int, both: Numbers) -> Numbers:
        return both - (both[:, j] - (xp.arange(size) == j))[:, None] * both[j] / both[j, j]

    return _repeated(eliminated, size, xp.concatenate([matrix, np.eye(size)], axis=1), xp)[:, size:]


def lagged(x: Numbers, lag: int = 1) -> Numbers:
    """With zeros before the first period."""
    return x.__array_namespace__().pad(x, ((0, 0), (lag, 0), (0, 0)))[:, : x.shape[1]]


def smoothed(x: Numbers, seen: Numbers, decays: Sequence[float]) -> Numbers:
    """Exponentially weighted means of the earlier periods, as [decay and column, period, unit].

    A gap counts as the column's mean, and so does the time before the first period. The periods are
    taken in blocks, which turns the recursion into two products of small matrices.
    """
    xp, (columns, periods, units) = x.__array_namespace__(), x.shape
    length = max(_SHORTEST_BLOCK, math.isqrt(periods) // 2)
    count, level = -(-periods // length), per_column(mean(x, seen))
    padded = xp.pad(seen * (x - level), ((0, 0), (0, count * length - periods), (0, 0)))
    blocks = xp.moveaxis(padded, 1, 2).reshape(-1, length)

    def earlier(decay: float, steps: int) -> np.ndarray:
        """[from, to]: the weight of each step in the later ones."""
        distance = np.arange(steps) - np.arange(steps)[:, None] - 1
        weights = np.where(distance >= 0, decay ** distance.clip(0), 0)
        return np.where(weights > 1e-12, weights, 0).astype(x.dtype)

    found = []
    for decay in decays:
        within = (1 - decay) * earlier(decay, length + 1)[:length]
        starts = (blocks @ within[:, -1]).reshape(-1, count) @ earlier(decay**length, count)
        carried = starts.reshape(-1, 1) * (decay ** np.arange(length)).astype(x.dtype)
        means = (blocks @ within[:, :-1] + carried).reshape(columns, units, -1)[..., :periods]
        found.append(xp.moveaxis(means, 1, 2) + level)
    return xp.concatenate(found)


def compressed(u: Numbers) -> Numbers:
    """About u up to 3 either way, and beyond that like its root, so that no one row counts much."""
    xp = u.__array_namespace__()
    return u / xp.sqrt(xp.sqrt(1 + u**2 / 4))


def correlation(x: Numbers, y: Numbers, seen: Numbers) -> Numbers:
    """Over the entries that are `seen`, for each column; zero if either does not vary."""
    x, y = (one - per_column(mean(one, seen)) for one in (x, y))
    return mean(x * y, seen) / (mean(x**2, seen) * mean(y**2, seen) + 1e-12) ** 0.5
