"""The grids on which the firm's problem is refined, placed so that its kinks fall on points.

The grid's third state is not net debt b but what falls `due` per unit of capital, u = b + c_f / k.
The value has a kink at u = 0, and a cliff where a firm that does not invest can no longer roll u
over within the limit on debt. Both are grid points at every k and for all parameters.

The `choices` of k' are a finer grid in logs, shifted so that (1 - delta) k is one of them at every
grid point k. Not investing is then a choice like any other.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers import tauchen
from simulators import _firm_problem as firm
from simulators._firm_problem import Named

CHOICES_PER_CELL = 4  # of the grid of capital
_ROUNDING = 1e-9


class Grid(NamedTuple):
    log_z: Array
    chances: Array  # [z, z']
    k: Array
    due: Array  # evenly spaced below zero, and more closely above
    choices: Array  # of k'
    idle: Array  # for each k, the number of the choice (1 - delta) k; negative if that is too low
    to_choices: Array  # [choice, k]: the weights that interpolate a function of k

    def z_index(self, log_z: Array) -> Array:
        return jnp.round((log_z - self.log_z[0]) / (self.log_z[1] - self.log_z[0])).astype(np.int32)

    def due_cell(self, u: Array) -> tuple[Array, Array]:
        below = _cells_below_zero(len(self.due))
        step = jnp.where(u < 0, -self.due[below - 1], self.due[below + 1])
        return cell(below + u / step, len(self.due))


def grid_at(p: Named, productivities: int, capitals: int, debts: int) -> Grid:
    log_z, chances = tauchen(p["rho"], p["sigma"], productivities, width=firm.WIDTH)
    low, high = map(jnp.log, firm.capital_range(p))
    k = jnp.exp(jnp.linspace(low, high, capitals))

    count = CHOICES_PER_CELL * (capitals - 1)
    step = (high - low) / count
    shift, rest = jnp.divmod(jnp.log1p(-p["delta"]), step)
    choices = jnp.exp(low + rest + step * np.arange(count))
    idle = (CHOICES_PER_CELL * jnp.arange(capitals) + shift).astype(np.int32)

    below = _cells_below_zero(debts)
    places, to_cliff = jnp.arange(debts) - below, debts - 2 - 2 * below
    cliff = p["b_max"] * (1 - p["delta"]) / firm.safe_return(p) - _ROUNDING
    due = places * jnp.where(places < 0, firm.MOST_CASH / below, cliff / to_cliff)
    return Grid(log_z, chances, k, due, choices, idle, _cubic_weights(k, choices))


def _cells_below_zero(points: int) -> int:
    """One more than this lies beyond the cliff."""
    return max(points // 7, 1)


def _cubic_weights(k: Array, choices: Array) -> Array:
    """Lagrange's cubic through the four points around each choice.

    A linear interpolant would have a kink at each point, to which firms would cling.
    """
    first = np.clip(np.arange(len(choices)) // CHOICES_PER_CELL - 1, 0, len(k) - 4)
    weights = []
    for own in range(4):
        others = [k[first + other] for other in range(4) if other != own]
        weight = math.prod((choices - other) / (k[first + own] - other) for other in others)
        weights.append(jnp.asarray(weight)[:, None] * np.eye(len(k))[first + own])
    return jnp.asarray(sum(weights))


def log_cell(points: Array, value: Array) -> tuple[Array, Array]:
    """Among points that are evenly spaced in logs."""
    return cell(jnp.log(value / points[0]) / jnp.log(points[1] / points[0]), len(points))


def cell(place: Array, points: int) -> tuple[Array, Array]:
    """The point to the left of a place, and the place's share of the way to the next."""
    left = jnp.clip(place, 0, points - 2).astype(np.int32)
    return left, place - left


def entry(table: Array, *index: Any) -> Array:
    """table[index]. XLA finds an entry by one number ten times as fast as by several."""
    flat = 0
    for size, place in zip(table.shape, index, strict=True):
        flat = flat * size + place
    return table.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
