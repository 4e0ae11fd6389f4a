"""Time iteration on the Euler equations (Coleman 1990).

Given next period's policy c', the controls c at each point s of the grid solve

    E[f(s, c, s', c'(s'))] = 0,        or rest on a bound that f pushes them against.

With ages, one pass backward from the last gives the solution. Otherwise passes go on until the
policy stays as it is. Newton's method solves each point's equations. Its unknowns are the outputs
that a net would have, so every trial lies within the bounds.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import ModelError
from sbi_struct.numerics.implicit import fixed_point_move, slope_only, with_slope
from sbi_struct.numerics.linear_algebra import solve_small
from sbi_struct.solvers import aggregates
from sbi_struct.solvers.grid import departures, lattice
from sbi_struct.solvers.problems import EulerProblem, Named
from sbi_struct.solvers.solution import Solution

_MOST_STEPS, _LONGEST_STEP = 60, 1.0  # of Newton's method, in outputs
_SOLVED = 0.1  # a larger residual before the last step means that no root was found


class EulerGrid(NamedTuple):
    """The policy at a grid's points. The fields' names are part of the file format."""

    params: Named
    axes: tuple[Array, ...]
    table: Array  # [grid point, control], which lies beyond a bound where that binds
    coefficients: Array | None = None  # of the forecast of the aggregates
    given: Named | None = None

    def controls(self, problem: EulerProblem, s: Named, p: Named) -> Named:
        flat = lattice.interpolated(problem, self, self.table, s, extend=True)
        c, bounds = problem.control_layout.split(flat), problem.control_bounds(s, self.params)
        c = {name: jnp.clip(value, *bounds[name]) for name, value in c.items()}
        return problem.with_terminal(c, s, self.params) | self.forecasts(problem, s)

    def forecasts(self, problem: EulerProblem, s: Named) -> Named:
        return aggregates.as_controls(problem, self.coefficients, s, self.params)


class _Newton(NamedTuple):
    """At one trial."""

    merit: Array  # the sum of the squared conditions
    step: Array
    beyond: Array  # how much further an output on its bound would go


class Solved(NamedTuple):
    outputs: Array  # [row, control]
    table: Array
    failed: Array  # [row]


def _conditions(problem: EulerProblem, nodes: int, later: EulerGrid, s: Named, y: Array) -> Array:
    """E[f] at the outputs y, with each binding control's equation in that control's place."""
    p, rule, layout = later.params, problem.quadrature(nodes), problem.control_layout
    c = problem.controls_from(y, s, p) | later.forecasts(problem, s)
    f = problem.residuals(s, c, p, rule.shocks(), partial(later.controls, problem))
    f = {name: rule.mean(part).ravel() for name, part in f.items()}
    if (count := sum(map(len, f.values()))) != len(layout):
        raise ModelError(
            f"residual gives {count} equations for {len(layout)} controls. A grid needs as many of "
            "each."
        )
    others = iter([one for name in f if name not in problem.binding for one in f[name]])
    ordered = [
        f[name] if name in problem.binding else [next(others) for _ in layout.labels[at]]
        for name, at in layout.slices.items()
    ]
    return departures.tempered_conditions(jnp.stack([one for part in ordered for one in part]))


def _newton(problem: EulerProblem, nodes: int, later: EulerGrid, row: Array, y: Array) -> _Newton:
    s, (low, high) = lattice.states_at(problem, later, row), problem.output_limits
    conditions = partial(_conditions, problem, nodes, later, s)
    J, f = jax.jacfwd(lambda y: (conditions(y),) * 2, has_aux=True)(y)
    bounds = problem.control_bounds(s, later.params)
    shapes = problem.control_layout.shapes
    no_room = {k: jnp.broadcast_to(v[0] == v[1], shapes[k]) for k, v in bounds.items()}
    binds = (y <= low) & (f < 0) | (y >= high) & (f > 0)
    held, pull = binds | (problem.flat_controls(no_room) > 0), f / jnp.abs(jnp.diag(J))
    J, f = jnp.where(held[:, None], np.eye(len(y)), J), jnp.where(held, 0, f)
    step = -solve_small(J, f)
    step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1)
    beyond = jnp.where(binds & jnp.isfinite(pull), jnp.clip(pull, -1, 1), 0)
    merit = jnp.where(jnp.isfinite(step).all(), jnp.sum(f**2), np.inf)
    return _Newton(merit, jnp.nan_to_num(step), beyond)


def _at_rows(problem: EulerProblem, nodes: int, later: EulerGrid, rows: Array, y: Array) -> _Newton:
    outcomes = len(problem.quadrature(nodes)) * problem.joint_draws
    return lattice.over_rows(partial(_newton, problem, nodes, later), outcomes, rows, y)


def _stepped(problem: EulerProblem, grid: EulerGrid, rows: Array, y: Array, at: _Newton) -> Solved:
    """The outputs after the last step, and the controls that they stand for."""

    def controls(row: Array, y: Array, beyond: Array) -> Array:
        s = lattice.states_at(problem, grid, row)
        c, more = jax.jvp(partial(problem.controls_from, s=s, p=grid.params), (y,), (beyond,))
        return departures.beyond_bounds(problem.flat_controls(c), problem.flat_controls(more))

    y = jnp.clip(y + at.step, *problem.output_limits)
    return Solved(y, jax.vmap(controls)(rows, y, at.beyond), ~(at.merit < _SOLVED**2))


def _roots(
    problem: EulerProblem, nodes: int, tolerance: float, later: EulerGrid, rows: Array, y: Array
) -> Solved:
    """Newton's method from y. A harmful step is halved, and a start that fails is dropped."""

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, y, old = state
        trial = jnp.clip(y + old.step, *problem.output_limits)
        new = _at_rows(problem, nodes, later, rows, trial)
        better = (new.merit <= old.merit) & jnp.isfinite(new.merit)
        shorter = jnp.where(jnp.isinf(old.merit)[:, None] & (count == 0), -y, old.step / 2)
        kept = (y, old._replace(step=shorter))
        return count + 1, *jax.tree.map(
            lambda a, b: jnp.where(better, a.T, b.T).T, (trial, new), kept
        )

    def unfinished(state: tuple[Any, ...]) -> Array:
        count, _, at = state  # the error after a step is about its square
        return (count == 0) | (count < _MOST_STEPS) & (jnp.abs(at.step).max() > tolerance**0.5)

    nothing = _Newton(jnp.full(len(y), np.inf), jnp.zeros_like(y), jnp.zeros_like(y))
    _, y, at = jax.lax.while_loop(unfinished, advance, (0, y, nothing))
    return _stepped(problem, later, rows, y, at)


def _one_step(
    problem: EulerProblem, nodes: int, root: Solved, later: EulerGrid, rows: Array, *_: Array
) -> Solved:
    """One Newton step from a root, which has the root's derivatives."""
    at = _at_rows(problem, nodes, later, rows, root.outputs)
    return _stepped(problem, later, rows, root.outputs, at)


@partial(simulator_jit, static=3)
def backward(
    problem: EulerProblem, nodes: int, tolerance: float, grid: EulerGrid
) -> tuple[EulerGrid, Array]:
    """The solution with ages, and the grid points before the last age that have no root."""
    solve = with_slope(
        partial(_roots, problem, nodes, tolerance), partial(_one_step, problem, nodes)
    )

    def earlier(carry: Any, index: Array) -> tuple[Any, Array]:
        table, y, change = carry
        later, rows = lattice.at_age(problem, grid._replace(table=table), index)
        found = solve(later, rows, jax.lax.stop_gradient(y + jnp.clip(change, -0.1, 0.1)))
        table = jax.lax.dynamic_update_slice_in_dim(table, found.table, rows[0], 0)
        return (table, found.outputs, found.outputs - y), found.failed

    ages = len(grid.axes[0])
    y = jnp.zeros((len(grid.table) // ages, grid.table.shape[1]))
    (table, *_), failed = jax.lax.scan(
        earlier, (grid.table, y, y), jnp.arange(ages - 1), reverse=True
    )
    return grid._replace(table=table), failed.ravel()


@partial(simulator_jit, static=4)
def stationary(
    problem: EulerProblem, nodes: int, tolerance: float, passes: int, grid: EulerGrid, y: Array
) -> tuple[EulerGrid, Solved, Array]:
    """The solution without ages from the outputs y, its last pass, and the change in that pass."""

    def iterate(grid: EulerGrid, y: Array) -> tuple[Solved, Array]:
        rows = jnp.arange(len(y))

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            done, old, _ = state
            new = _roots(
                problem, nodes, tolerance, grid._replace(table=old.table), rows, old.outputs
            )
            return done + 1, new, jnp.abs(new.outputs - old.outputs).max()

        def unfinished(state: tuple[Any, ...]) -> Array:
            return (state[0] < passes) & (state[2] > tolerance)

        first = Solved(y, grid.table, jnp.zeros(len(y), bool))
        return jax.lax.while_loop(unfinished, advance, (0, first, jnp.float64(np.inf)))[1:]

    def nearby(found: tuple[Solved, Array], grid: EulerGrid, y: Array) -> tuple[Solved, Array]:
        def step(grid: EulerGrid, table: Array) -> Array:
            later = grid._replace(table=table)
            return _one_step(problem, nodes, root, later, jnp.arange(len(y))).table

        root, change = found
        push, held = slope_only(step(grid, root.table)), partial(step, jax.lax.stop_gradient(grid))
        return root._replace(table=root.table + fixed_point_move(held, root.table, push)), change

    last, change = with_slope(iterate, nearby)(grid, y)
    return grid._replace(table=last.table), last, change


@partial(simulator_jit, static=2)
def started(
    problem: EulerProblem, solved: EulerProblem, solution: Solution | None, grid: EulerGrid
) -> EulerGrid:
    """The grid with the policy of a `solution` of the problem `solved`, or else a mid-range one."""

    def controls(row: Array) -> Array:
        s, p = lattice.states_at(problem, grid, row), grid.params
        c = problem.mid_controls(s, p) if solution is None else solution.controls(solved, s, p)
        return problem.flat_controls(c)

    return grid._replace(table=jax.vmap(controls)(jnp.arange(lattice.size(grid))))
