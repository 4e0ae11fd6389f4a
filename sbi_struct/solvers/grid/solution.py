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
from sbi_struct.solvers.problems import region
from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.expectations import Quadrature
from sbi_struct.solvers.problems.region import Named

_SHORT_AXIS = 64  # on which comparing with every point beats bisection
_SNAP = 1e-12  # of a control's range: rounding, around a candidate


class GridSolution(NamedTuple):
    """States and controls are never stacked into one vector here. Under nested `vmap`s, whatever
    depends on only one of them is then computed once."""

    params: Named
    axes: tuple[Array, ...]  # the grid's places in the unit box, for each state
    shares: Array  # [grid point, control]: the way from the lower bound to the upper
    values: Array  # [grid point]
    scale: Array  # of the reward
    table: Any = None  # the controls that the shares stand for, once the solution is `finished`

    def states_at(self, problem: BellmanProblem, row: Any) -> Named:
        index = jnp.unravel_index(row, [len(axis) for axis in self.axes])
        places = jnp.stack([axis[i] for axis, i in zip(self.axes, index, strict=True)])
        return region.from_unit(
            problem.state_layout.split(places), problem.state_ranges(self.params)
        )

    def corners(
        self, problem: BellmanProblem, s: Named, extend: bool = True
    ) -> list[tuple[Any, Any]]:
        """The grid points around a state and their weights, which `extend` the last cell's slope.

        A value that levelled off beyond the grid would reward running the state down.
        """
        options: list[list[tuple[Array, Any]]] = []
        for name, entry in problem.state_ranges(self.params).items():
            places = region.to_unit(s, {name: entry})
            for place in places if extend else jnp.clip(places, -1, 1):
                axis = self.axes[len(options)]
                if name in problem.chain_sizes:
                    options.append([(jnp.round((place + 1) / 2 * (len(axis) - 1)).astype(int), 1)])
                    continue
                method = "compare_all" if len(axis) <= _SHORT_AXIS else "scan_unrolled"
                left = jnp.searchsorted(axis[1:-1], place, method=method)
                share = (place - axis[left]) / (axis[left + 1] - axis[left])
                options.append([(left, 1 - share), (left + 1, share)])
        strides = np.cumprod([1, *map(len, self.axes[:0:-1])])[::-1]
        return [
            (
                sum(int(stride) * i for stride, (i, _) in zip(strides, corner, strict=True)),
                math.prod(weight for _, weight in corner),
            )
            for corner in product(*options)
        ]

    def chosen(self, problem: BellmanProblem, shares: Any, s: Named) -> Named:
        """`shares` has an entry for each element of the controls."""
        bounds, special, c = (
            problem.control_bounds(s, self.params),
            problem.candidate_controls(s, self.params),
            {},
        )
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

    def finished(self, problem: BellmanProblem) -> "GridSolution":
        return self._replace(table=_table(problem, self))

    def controls(self, problem: BellmanProblem, s: Named, p: Named) -> Named:
        corners, bounds = (
            self.corners(problem, s, extend=False),
            problem.control_bounds(s, self.params),
        )
        between = problem.control_layout.split(
            sum(weight * self.table[row] for row, weight in corners)
        )
        return {name: jnp.clip(value, *bounds[name]) for name, value in between.items()}

    def value(self, problem: BellmanProblem, s: Named, p: Named | None = None) -> Array:
        values = self.values.at
        corners = self.corners(problem, s)
        terms = (
            w * values[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for row, w in corners
        )
        return jnp.asarray(sum(terms))

    def errors(self, problem: BellmanProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        c = self.controls(problem, s, p)
        return problem.bellman_error(s, c, p, rule, partial(self.value, problem))[None] / self.scale


@partial(simulator_jit, static=1)
def _table(problem: BellmanProblem, grid: GridSolution) -> Array:
    def at(row: Array) -> Array:
        c = grid.chosen(problem, grid.shares[row], grid.states_at(problem, row))
        return jnp.concatenate([value.ravel() for value in c.values()])

    return jax.vmap(at)(jnp.arange(len(grid.values)))
