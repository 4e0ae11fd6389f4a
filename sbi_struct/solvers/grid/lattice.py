"""The points of a grid, and linear interpolation between them.

A grid has `params` and `axes`, which hold its places in the unit box for each state. Its points are
numbered in rows, with the first state slowest, so that those of one age stand together.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.problems import Named, Problem, chains, region

_SHORT_AXIS = 64  # on which comparing with every point beats bisection
_BATCH_OUTCOMES = 2**17
_UNCHECKED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def size(grid: Any) -> int:
    return math.prod(map(len, grid.axes))


def states_at(problem: Problem, grid: Any, row: Any) -> Named:
    """With those that the grid holds as `given`, which all its rows share."""
    index = jnp.unravel_index(row, [len(axis) for axis in grid.axes])
    places = jnp.stack([axis[i] for axis, i in zip(grid.axes, index, strict=True)])
    return problem.states_at(places, grid.params) | (grid.given or {})


def at_age(problem: Problem, grid: Any, index: Array) -> tuple[Any, Array]:
    """The grid with one age `given`, and the rows of that age."""
    assert problem.horizon is not None
    each, age = size(grid) // len(problem.horizon.ages), jnp.asarray(problem.horizon.ages)[index]
    return grid._replace(given={"age": age}), index * each + jnp.arange(each)


def over_rows(function: Callable[..., Any], outcomes: int, rows: Array, *parts: Array) -> Any:
    """`function(row, *parts)` for each, in batches that suit its number of outcomes."""
    n, batch = len(rows), max(_BATCH_OUTCOMES // outcomes, 1)
    if n <= batch:
        return jax.vmap(function)(rows, *parts)
    padded = np.arange(-(-n // batch) * batch).reshape(-1, batch) % n  # to compile once
    given = [jnp.asarray(part)[padded] for part in (rows, *parts)]
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), given)
    return jax.tree.map(lambda part: part.reshape(padded.size, *part.shape[2:])[:n], found)


def corners(problem: Problem, grid: Any, s: Named, extend: bool) -> list[Any]:
    """(row, weight) of each grid point around a state; these `extend` the last cell's slope."""
    options: list[list[tuple[Array, Any]]] = []
    for name, entry in problem.state_ranges(grid.params).items():
        axis = grid.axes[len(options)]
        if isinstance(entry, chains.Finite):
            options.append([(chains.position(entry, s[name]), 1)])
            continue
        cell = _log_cell if isinstance(entry, region.LogRange) else _cell
        for left, share in zip(*map(jnp.ravel, cell(entry, axis, s[name])), strict=True):
            share = share if extend else jnp.clip(share, 0, 1)
            options.append([(left, 1 - share), (left + 1, share)])
    strides = np.cumprod([1, *map(len, grid.axes[:0:-1])])[::-1]
    found = []
    for corner in product(*options):
        row = sum(int(stride) * i for stride, (i, _) in zip(strides, corner, strict=True))
        found.append((row, math.prod(weight for _, weight in corner)))
    return found


def interpolated(problem: Problem, grid: Any, table: Array, s: Named, extend: bool) -> Array:
    around = corners(problem, grid, s, extend)
    return jnp.asarray(sum(weight * table.at[row].get(**_UNCHECKED) for row, weight in around))


def _cell(ends: Any, axis: Array, value: Array) -> tuple[Array, Array]:
    """The point to the left of a value, and the value's share of the way to the next."""
    place = (2 * value - ends[0] - ends[1]) / (ends[1] - ends[0])
    method = "compare_all" if len(axis) <= _SHORT_AXIS else "scan_unrolled"
    left = jnp.searchsorted(axis[1:-1], place, method=method)
    return left, (place - axis[left]) / (axis[left + 1] - axis[left])


def _log_cell(entry: region.LogRange, axis: Array, value: Array) -> tuple[Array, Array]:
    """The points are evenly spaced in logs, so there is no search. The share is in levels."""
    cells, place = len(axis) - 1, jax.lax.stop_gradient(entry.place(value, jnp.float32))
    left = jnp.clip(((place + 1) * (cells / 2)).astype(jnp.int32), 0, cells - 1)
    step = jnp.log1p((entry.high - entry.low) / entry.unit) / cells
    ratio = (1 + (value - entry.low) / entry.unit) * jnp.exp(-step * left)
    return left, (ratio - 1) / jnp.expm1(step)
