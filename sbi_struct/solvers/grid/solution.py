"""A solution that is a table on a grid of states, and linear between its points."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.solvers.grid import departures, lattice
from sbi_struct.solvers.problems import BellmanProblem, Named
from sbi_struct.solvers.problems.bellman import centre_and_scale
from sbi_struct.solvers.solution import logit_probabilities

_SNAP = 1e-12  # of a control's range: rounding, around a candidate


class GridSolution(NamedTuple):
    """The policy and the value at a grid's points. The fields' names are part of the file format.

    States and controls are never stacked into one vector here. Under nested `vmap`s, whatever
    depends on only one of them is then computed once.
    """

    params: Named
    axes: tuple[Array, ...]  # the grid's places in the unit box, for each state
    # [grid point, control]: the way from the lower bound to the upper. With a choice, this and
    # `table` have a first axis for the option.
    shares: Array
    values: Array  # [grid point]
    scale: Array  # of the reward
    table: Any = None  # the controls that the shares stand for, once the solution is `finished`
    chances: Array | None = None  # [grid point, option] then too, if every state is finite
    given: Named | None = None  # an age or an option, while the solver works on it

    def states_at(self, problem: BellmanProblem, row: Array) -> Named:
        return lattice.states_at(problem, self, row)

    def corners(self, problem: BellmanProblem, s: Named) -> list[tuple[Array, Array]]:
        return lattice.corners(problem, self, s, departures.EXTEND_VALUES)

    def chosen(self, problem: BellmanProblem, shares: Array | Sequence[Array], s: Named) -> Named:
        """`shares` has an entry for each element of the controls."""
        bounds = problem.control_bounds(s, self.params)
        special, c = problem.candidate_controls(s, self.params), {}
        for name, place in problem.control_layout.slices.items():
            (low, high), shape = bounds[name], problem.control_layout.shapes[name]
            share = jnp.stack(list(shares[place])).reshape(shape)
            c[name] = (1 - share) * low + share * high
            if name in special:
                near = jnp.abs(c[name] - special[name]) <= _SNAP * (high - low)
                c[name] = jnp.where(near, special[name], c[name])
        return c

    def shares_of(self, problem: BellmanProblem, c: Named, s: Named) -> Array:
        """The inverse of `chosen`, for the controls in `c`."""
        bounds = problem.control_bounds(s, self.params)
        parts = [((c[k] - bounds[k][0]) / (bounds[k][1] - bounds[k][0])).ravel() for k in c]
        return jnp.nan_to_num(jnp.concatenate([jnp.zeros(0), *parts])).clip(0, 1)

    def valued(self, values: Array | np.ndarray, rewards: Array | np.ndarray) -> "GridSolution":
        return self._replace(values=jnp.asarray(values), scale=centre_and_scale(rewards)[1])

    def residual(self, action_values: Array) -> Array:
        """The mean Bellman residual on the grid, in units of the reward's spread."""
        return jnp.abs(action_values - self.values).mean() / self.scale

    def finished(self, problem: BellmanProblem) -> "GridSolution":
        return _finished(problem, self)

    def controls(self, problem: BellmanProblem, s: Named, p: Named) -> Named:
        if not problem.control_layout:
            return {}
        table = self.table.reshape(-1, self.table.shape[-1])
        first = problem.option(s) * len(self.values) if problem.choice else 0
        flat = sum(w * table[first + row] for row, w in lattice.corners(problem, self, s, False))
        c, bounds = problem.control_layout.split(flat), problem.control_bounds(s, self.params)
        return {name: jnp.clip(value, *bounds[name]) for name, value in c.items()}

    def value(self, problem: BellmanProblem, s: Named, p: Named | None = None) -> Array:
        return lattice.interpolated(problem, self, self.values, s, departures.EXTEND_VALUES)

    def probabilities(self, problem: BellmanProblem, s: Named, p: Named) -> Array:
        if self.chances is None:
            return logit_probabilities(problem, self, s, p)
        return lattice.interpolated(problem, self, self.chances, s, False)


@partial(simulator_jit, static=1)
def _finished(problem: BellmanProblem, grid: GridSolution) -> GridSolution:
    rows = jnp.arange(len(grid.values))

    def table(taken: Named, shares: Array) -> Array:
        def at(row: Array) -> Array:
            s = grid.states_at(problem, row) | taken
            return problem.flat_controls(grid.chosen(problem, shares[row], s))

        return jax.vmap(at)(rows)

    if not problem.choice:
        return grid._replace(table=table({}, grid.shares))
    options = {problem.choice: jnp.asarray(problem.options)}
    grid = grid._replace(table=jnp.nan_to_num(jax.vmap(table)(options, grid.shares)))
    if len(problem.finite_sizes) < len(problem.state_layout):
        return grid
    states = jax.vmap(partial(grid.states_at, problem))(rows)
    chances = jax.vmap(lambda s: logit_probabilities(problem, grid, s, grid.params))(states)
    return grid._replace(chances=chances)
