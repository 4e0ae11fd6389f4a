"""A solution that is a table on a grid of states, and linear between its points."""

import math
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.solvers.grid import departures
from sbi_struct.solvers.problems import BellmanProblem, Named, Quadrature, region
from sbi_struct.solvers.problems.bellman import centre_and_scale

_SHORT_AXIS = 64  # on which comparing with every point beats bisection
_SNAP = 1e-12  # of a control's range: rounding, around a candidate


class GridSolution(NamedTuple):
    """The policy and the value at a grid's points. The fields' names are part of format 1.

    States and controls are never stacked into one vector here. Under nested `vmap`s, whatever
    depends on only one of them is then computed once.
    """

    params: Named
    axes: tuple[Array, ...]  # the grid's places in the unit box, for each state
    shares: Array  # [grid point, control]: the way from the lower bound to the upper
    values: Array  # [grid point]
    scale: Array  # of the reward
    table: Any = None  # the controls that the shares stand for, once the solution is `finished`

    def states_at(self, problem: BellmanProblem, row: Any) -> Named:
        index = jnp.unravel_index(row, [len(axis) for axis in self.axes])
        places = jnp.stack([axis[i] for axis, i in zip(self.axes, index, strict=True)])
        return problem.states_at(places, self.params)

    def corners(self, problem: BellmanProblem, s: Named, extend: bool = True) -> list[Any]:
        """(row, weight) of each grid point around a state; these `extend` the last cell's slope."""
        options: list[list[tuple[Array, Any]]] = []
        for name, entry in problem.state_ranges(self.params).items():
            places = region.to_unit(s, {name: entry})
            for place in places if extend and departures.EXTEND_VALUES else jnp.clip(places, -1, 1):
                axis = self.axes[len(options)]
                if name in problem.chain_sizes:
                    options.append([(jnp.round((place + 1) / 2 * (len(axis) - 1)).astype(int), 1)])
                    continue
                method = "compare_all" if len(axis) <= _SHORT_AXIS else "scan_unrolled"
                left = jnp.searchsorted(axis[1:-1], place, method=method)
                share = (place - axis[left]) / (axis[left + 1] - axis[left])
                options.append([(left, 1 - share), (left + 1, share)])
        strides = np.cumprod([1, *map(len, self.axes[:0:-1])])[::-1]
        corners = []
        for corner in product(*options):
            row = sum(int(stride) * i for stride, (i, _) in zip(strides, corner, strict=True))
            corners.append((row, math.prod(weight for _, weight in corner)))
        return corners

    def chosen(self, problem: BellmanProblem, shares: Any, s: Named) -> Named:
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
        return jnp.nan_to_num(jnp.concatenate(parts)).clip(0, 1)

    def valued(self, values: Array | np.ndarray, rewards: Array | np.ndarray) -> "GridSolution":
        return self._replace(values=jnp.asarray(values), scale=centre_and_scale(rewards)[1])

    def residual(self, action_values: Array) -> Array:
        """The mean Bellman residual on the grid, in units of the reward's spread."""
        return jnp.abs(action_values - self.values).mean() / self.scale

    def finished(self, problem: BellmanProblem) -> "GridSolution":
        return self._replace(table=_table(problem, self))

    def controls(self, problem: BellmanProblem, s: Named, p: Named) -> Named:
        flat = sum(w * self.table[row] for row, w in self.corners(problem, s, extend=False))
        c, bounds = problem.control_layout.split(flat), problem.control_bounds(s, self.params)
        return {name: jnp.clip(value, *bounds[name]) for name, value in c.items()}

    def value(self, problem: BellmanProblem, s: Named, p: Named | None = None) -> Array:
        unchecked: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        terms = (w * self.values.at[row].get(**unchecked) for row, w in self.corners(problem, s))
        return jnp.asarray(sum(terms))

    def errors(self, problem: BellmanProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        c = self.controls(problem, s, p)
        return problem.bellman_error(s, c, p, rule, partial(self.value, problem))[None] / self.scale


@partial(simulator_jit, static=1)
def _table(problem: BellmanProblem, grid: GridSolution) -> Array:
    def at(row: Array) -> Array:
        s = grid.states_at(problem, row)
        return problem.flat_controls(grid.chosen(problem, grid.shares[row], s))

    return jax.vmap(at)(jnp.arange(len(grid.values)))
