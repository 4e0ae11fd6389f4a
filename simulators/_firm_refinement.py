"""The grid refinement of Duarte and Fonseca (2026, appendix A.5), with continuous choices.

Each round reprices the bonds, improves the policy, and evaluates it by a step of Newton's method.
The best capital is found twice at each grid point, with the fixed cost and without it, as the peak
of a parabola through neighbouring choices. A simulated firm invests where the interpolated gain
from doing so is positive, and chooses its debt at its own state. So no choice is rounded to a
grid, and the moments are smooth in the parameters.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sbi_struct as ss
from simulators import _firm_borrowing as borrowing
from simulators import _firm_problem as firm
from simulators._firm_borrowing import Outlook
from simulators._firm_grid import Grid, cell, entry, grid_at, log_cell
from simulators._firm_problem import Calibration, Named

_STRIDE = 4  # between the choices of capital that a refinement tries in one round
_REDUCTION, _MOST_STEPS = 1e-2, 12  # of the residual, in an evaluation
_TOLERANCE, _INCENTIVE_OVER_TOLERANCE = 5e-5, 80
_INVESTS = np.array([False, True])[:, None, None, None]


class Tables(NamedTuple):
    grid: Grid
    outlook: Outlook
    growth: Array  # [without or with the fixed cost, k, z, u]
    gain: Array  # from paying it, per unit of capital


class _Round(NamedTuple):
    number: Any
    residual: Any
    V: Array  # [k, z, u]
    choices: Array  # [without or with the fixed cost, k, z, u]
    tables: Tables


@dataclass(frozen=True)
class Refinement(ss.solvers.TracedSolver):
    """Without a `start`, it tries every choice of capital in every round: the full search."""

    calibration: Calibration
    points: tuple[int, int, int]  # productivity, capital, debt
    rounds: int = 30

    @property
    def tolerance(self) -> float:
        """Of the mean Bellman residual, per unit of capital.

        It must be far below what a unit of debt earns or costs in a year. Otherwise the error that
        is left in V decides what a healthy firm borrows, which may be anything up to the limit.
        """
        wedge = self.calibration.interest * self.calibration.tax
        return min(_TOLERANCE, max(wedge, borrowing.RELUCTANCE) / _INCENTIVE_OVER_TOLERANCE)

    def finer(self) -> "Refinement":
        z, k, u = self.points
        return replace(self, points=(z, 2 * k - 1, 2 * u - 1), rounds=2 * self.rounds)

    def tables(self, problem: Any, p: Named, start: Any) -> tuple[Tables, Array]:
        last = self.iterated(self.calibration.added_to(p), start)
        return last.tables, last.residual <= self.tolerance

    @partial(jax.jit, static_argnums=0)  # so that it is traced once for all models
    def iterated(self, p: Named, start: Any) -> _Round:
        grid, stride = grid_at(p, *self.points), 1 if start is None else _STRIDE

        def advance(last: _Round) -> _Round:
            outlook = borrowing.outlook_of(grid, last.V, p)
            tried = np.arange(0, len(grid.choices), stride) + last.number % stride
            centres = _best_among(grid, outlook, last.choices, tried, p)
            places, debts, values = _peaks(grid, outlook, centres, p)
            invests, TV, k = values[1] > values[0], values.max(0), _states(grid, p)["k"]
            solvent = jnp.maximum(TV, last.V) > 0
            residual = jnp.mean(solvent * jnp.abs(TV - last.V) / k)
            choices = jnp.round(places).astype(np.int32).clip(0, len(grid.choices) - 1)
            both = choices.clip(*_bounds(grid)), debts
            choice, net_debt = (jnp.where(invests, one[1], one[0]) for one in both)
            step = _newton_step(grid, outlook, choice, net_debt, TV - last.V, p)
            spacing = jnp.log(grid.choices[1] / grid.choices[0])
            growth = (places - grid.idle[:, None, None]) * spacing
            tables = Tables(grid, outlook, growth, (values[1] - values[0]) / k)
            return _Round(last.number + 1, residual, last.V + step, choices, tables)

        def unfinished(last: _Round) -> Array:
            return (last.number < self.rounds) & (last.residual > self.tolerance)

        V, choices = _first_guess(grid, start, p)
        outlook = jax.tree.map(jnp.zeros_like, borrowing.outlook_of(grid, V, p))
        blank = Tables(grid, outlook, jnp.zeros(choices.shape), jnp.zeros_like(V))
        first = _Round(np.int32(0), np.float64(np.inf), V, choices, blank)
        return jax.lax.while_loop(unfinished, advance, first)

    def controls(self, tables: Tables, s: Named, p: Named) -> Named:
        grid, p = tables.grid, self.calibration.added_to(p)
        z, (i, across) = grid.z_index(s["log_z"]), log_cell(grid.k, s["k"])
        j, up = grid.due_cell(s["b"] + firm.fixed_cost(p) / s["k"])
        up = jnp.clip(up, 0, 1)

        def interpolated(table: Array, *first: Any) -> Array:
            low, high = (
                (1 - up) * entry(table, *first, row, z, j)
                + up * entry(table, *first, row, z, j + 1)
                for row in (i, i + 1)
            )
            return (1 - across) * low + across * high

        invests = interpolated(tables.gain) > 0
        growth = interpolated(tables.growth, invests.astype(np.int32))
        growth = jnp.where(invests, growth, jnp.minimum(growth, 0))
        left = (1 - p["delta"]) * s["k"]
        growth = jnp.clip(growth, jnp.log(grid.k[0] / left), jnp.log(grid.k[-1] / left))
        plan = firm.plan_of(s, {"growth": growth}, p)
        lookup = borrowing.between_choices(*log_cell(grid.choices, plan.k_next))
        net_debt, _ = borrowing.best_debt(grid, tables.outlook, z, lookup, plan, p)
        return {"growth": growth, "net_debt": net_debt}

    def value(self, tables: Tables, s: Named, p: Named) -> Array:
        grid, p = tables.grid, self.calibration.added_to(p)
        lookup = borrowing.between_choices(*log_cell(grid.choices, s["k"]))
        z, (j, up) = grid.z_index(s["log_z"]), grid.due_cell(s["b"] + firm.fixed_cost(p) / s["k"])
        values = tables.outlook.values
        return (1 - up) * lookup(values, z, j) + up * lookup(values, z, j + 1)


def _states(grid: Grid, p: Named) -> Named:
    """They broadcast to [k, z, u]."""
    k = grid.k[:, None, None]
    return {"log_z": grid.log_z[:, None], "k": k, "b": grid.due - firm.fixed_cost(p) / k}


def _first_guess(grid: Grid, start: Any, p: Named) -> tuple[Array, Array]:
    """Step 1: the nets' values and choices. Without nets, a rough guess by the net assets."""
    s = dict(zip(_states(grid, p), jnp.broadcast_arrays(*_states(grid, p).values()), strict=True))
    idle = jnp.broadcast_to(grid.idle[:, None, None], s["k"].shape)
    if start is None:
        return 1 + s["k"] * (1 - s["b"]), jnp.stack([idle, idle + 1])
    c, V = jax.vmap(jax.vmap(jax.vmap(start)))(s)
    chosen = log_cell(grid.choices, firm.next_capital(s, c, p))[0]
    return V, jnp.stack([jnp.minimum(chosen, idle), jnp.maximum(chosen, idle + 1)])


def _best_debt(
    grid: Grid, outlook: Outlook, choice: Array, invests: Any, p: Named, share: Array | None = None
) -> tuple[Array, Array]:
    """b' and the right side of (10) at each grid point, for one choice of capital at each.

    That may lie a `share` of the way to the next choice.
    """
    lookup = (
        borrowing.at_choice(choice) if share is None else borrowing.between_choices(choice, share)
    )
    forced = grid.idle[:, None, None] < 0  # to invest, or capital would leave its range
    plan = firm.plan(_states(grid, p), lookup(grid.choices), invests | forced, p)
    z = np.arange(len(grid.log_z), dtype=np.int32)[:, None]
    return borrowing.best_debt(grid, outlook, z, lookup, plan, p)


def _bounds(grid: Grid) -> tuple[Array, Array]:
    """The least and the greatest choice, without the fixed cost and with it."""
    idle, last = grid.idle[:, None, None].clip(0), len(grid.choices) - 1
    return jnp.where(_INVESTS, jnp.minimum(idle, last), 0), jnp.where(_INVESTS, last, idle)


def _best_among(grid: Grid, outlook: Outlook, own: Array, tried: Array, p: Named) -> Array:
    """Step 2a: the best of each point's `own` choice and those that are `tried` at all points.

    These span the whole range, so that the search cannot stay at a local maximum.
    """
    own, idle = jnp.clip(own, *_bounds(grid)), grid.idle[:, None, None]
    values = jax.lax.map(lambda one: _best_debt(grid, outlook, one, one > idle, p)[1], tried)

    def better(best: tuple[Array, Array], other: tuple[Array, Array]) -> Any:
        wins = (other[0] > best[0]) & ((other[1] > idle) == _INVESTS)
        return (jnp.where(wins, other[0], best[0]), jnp.where(wins, other[1], best[1])), None

    kept = _best_debt(grid, outlook, own, _INVESTS, p)[1], own
    return jax.lax.scan(better, kept, (values, tried.astype(np.int32)))[0][1]


def _peaks(grid: Grid, outlook: Outlook, centres: Array, p: Named) -> tuple[Array, ...]:
    """The peak of a parabola through each centre and its neighbours, and b' and the value there.

    The parabola's own height would overstate the value beside a cliff, and draw firms to it.
    """
    centres, (least, most) = jnp.clip(centres, 1, len(grid.choices) - 2), _bounds(grid)
    below, here, above = jax.lax.map(
        lambda step: _best_debt(grid, outlook, centres + step, _INVESTS, p)[1],
        jnp.arange(-1, 2, dtype=np.int32),
    )
    slope, curvature = (above - below) / 2, 2 * here - above - below
    move = jnp.clip(slope / jnp.maximum(curvature, 1e-12), -1, 1)
    # The place may pass a bound, so that the policy's kink there can lie between grid points.
    left, share = cell(jnp.clip(centres + move, least, most), len(grid.choices))
    # A loop, or XLA would work this out anew for each use of it.
    debts, peak = jax.lax.map(
        lambda one: _best_debt(grid, outlook, one[0], one[1], p, one[2]), (left, _INVESTS, share)
    )
    allowed = (least <= centres) & (centres <= most)
    return centres + move, debts, jnp.where(allowed, jnp.maximum(here, peak), peak)


def _newton_step(
    grid: Grid, outlook: Outlook, choice: Array, net_debt: Array, gap: Array, p: Named
) -> Array:
    """Step 2b: the change in V that removes the `gap` TV - V, if prices and exits stay as they are.

    It need only be roughly right, since the next round measures the gap anew.
    """
    k_next, z = entry(grid.choices, choice), np.arange(len(grid.log_z), dtype=np.int32)[:, None]
    prospect = borrowing.prospect_at(grid, outlook, z, borrowing.at_choice(choice), k_next)
    discount = (1 - prospect.default(net_debt)) / (1 + p["r_f"])
    j, up = grid.due_cell(net_debt + firm.fixed_cost(p) / k_next)

    # Single precision suffices for that.
    weights = (grid.to_choices, grid.chances, discount * (1 - up), discount * up, gap)
    to_choices, chances, lower, upper, gap = (one.astype(np.float32) for one in weights)

    def system(V: Array) -> Array:
        later = jnp.tensordot(to_choices, chances @ V, 1)
        return V - lower * entry(later, choice, z, j) - upper * entry(later, choice, z, j + 1)

    step, _ = jax.scipy.sparse.linalg.bicgstab(system, gap, tol=_REDUCTION, maxiter=_MOST_STEPS)
    left = gap - system(step)  # BiCGSTAB can break down
    return jnp.where(jnp.linalg.norm(left) < 2 * jnp.linalg.norm(gap), step + left, gap)
