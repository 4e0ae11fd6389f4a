"""The first half of policy iteration on a grid: the best choice at each point."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.expectations import gauss_hermite

_BATCH_OUTCOMES = 2**17
_LONGEST_STRIDE = 0.3  # of a control's range
_LEAST_REACH = 3

Choice = tuple[Array, Array]  # shares and their worth


class Plan(NamedTuple):
    nodes: int
    choices: tuple[int, ...]  # for each element of the controls
    zoom: int
    local: bool


def over_grid(function: Any, n: int, outcomes: int) -> Any:
    """`function(row)` for every grid point, in batches that suit its number of outcomes."""
    size = int(np.clip(_BATCH_OUTCOMES // outcomes, 1, n))
    rows = np.arange(-(-n // size) * size).reshape(-1, size) % n  # padded, to compile once
    found = jax.lax.map(jax.vmap(function), rows)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:n], found)


def improve(problem: BellmanProblem, plan: Plan, grid: GridSolution) -> Choice:
    """The best shares at each grid point and their worth, which is -inf if none is feasible."""
    outcomes = len(gauss_hermite(len(problem.shock_layout), plan.nodes)) * problem.chain_moves
    nearby = (1 + 2 * _reach(grid)) ** len(plan.choices)
    tried = nearby if plan.local else int(np.prod(plan.choices))
    return over_grid(partial(_best, problem, plan, grid), len(grid.values), tried * outcomes)


def _best(problem: BellmanProblem, plan: Plan, grid: GridSolution, row: Array) -> Choice:
    rule, value = gauss_hermite(len(problem.shock_layout), plan.nodes), partial(grid.value, problem)
    s, p, own = grid.states_at(problem, row), grid.params, grid.shares[row]
    steps = 1 / (np.array(plan.choices) - 1.0)

    def worth(*shares: Array) -> Array:
        c = grid.chosen(problem, shares, s)
        found = rule.mean(problem.action_values(s, c, p, rule, rule.shocks(), value, value))
        return jnp.where(jnp.isfinite(found), found, -np.inf)

    special: list[Array] = [jnp.zeros(0)] * len(own)
    for name, candidate in problem.candidate_controls(s, p).items():
        special[problem.control_layout.slices[name]] = grid.shares_of(
            problem, {name: candidate}, s
        )[:, None]

    def among(options: Any) -> Choice:
        """The best of every combination of each control's options. A tie goes to the first."""
        options = [
            jnp.append(one, more).clip(0, 1) for one, more in zip(options, special, strict=True)
        ]
        every = worth
        for j in reversed(range(len(options))):
            every = jax.vmap(every, [0 if i == j else None for i in range(len(options))])
        worths = every(*options)
        at = jnp.unravel_index(worths.argmax(), worths.shape)
        return jnp.stack([one[i] for one, i in zip(options, at, strict=True)]), worths.max()

    def near(stage: Array, found: Choice) -> Choice:
        """The neighbours' choices, long strides from the best of those, and then single steps."""
        short = np.arange(1.0, _reach(grid) + 1)
        long = np.ceil(np.geomspace(len(short) + 1, _LONGEST_STRIDE / steps, len(short), axis=1))
        strides = jnp.where(stage == 1, long, short) * steps[:, None]
        around = found[0][:, None] + jnp.hstack([0 * strides[:, :1], strides, -strides])
        options = jnp.where(stage == 0, _nearby(grid, row), around)
        return among(options if plan.zoom else jnp.round(options / steps[:, None]) * steps[:, None])

    def closer(level: Array, found: Choice) -> Choice:
        return among(found[0][:, None] + np.array([0, -1, 1]) * steps[:, None] / 2.0 ** (level + 1))

    if plan.local:
        found = jax.lax.fori_loop(0, 3, near, (own, jnp.zeros(())))
    else:
        found = among(
            [jnp.append(own[j], np.linspace(0, 1, n)) for j, n in enumerate(plan.choices)]
        )
    return jax.lax.fori_loop(0, plan.zoom, closer, found)


def _reach(grid: GridSolution) -> int:
    """A local search tries this many options either side of each control's current one."""
    return max(len(grid.axes), _LEAST_REACH)


def _nearby(grid: GridSolution, row: Array) -> Array:
    """[control, option]: the choices here and at the adjacent states (Duarte and Fonseca, A.5)."""
    shape = [len(axis) for axis in grid.axes]
    moves = np.kron(np.eye(_reach(grid), len(shape), dtype=int), [[-1], [1]])
    adjacent = jnp.stack(jnp.unravel_index(row, shape)) + np.vstack([0 * moves[0], moves])
    return grid.shares[jnp.ravel_multi_index(tuple(adjacent.T), shape, mode="clip")].T
