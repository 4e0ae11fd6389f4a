"""A solution that is a table on a grid of states, and linear between its points."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.bellman_problem import BellmanProblem
from sbi_struct.solvers.expectations import Quadrature
from sbi_struct.solvers.region import Named


class GridSolution(NamedTuple):
    params: Named
    axes: tuple[Array, ...]  # the grid's places in the unit box, for each state
    shares: Array  # [grid point, control]: the way from the lower bound to the upper
    values: Array  # [grid point]
    scale: Array  # of the reward

    def corners(
        self, problem: BellmanProblem, s: Named, extend: bool = True
    ) -> tuple[Array, Array]:
        """The grid points around a state and their weights, which `extend` the last cell's slope.

        A value that levelled off beyond the grid would reward running the state down.
        """
        places = problem._places(s, self.params)[1]
        places = places if extend else jnp.clip(places, -1, 1)
        chained = [problem._s.slices[name].start for name in problem._chains]
        options: list[list[tuple[Array, Any]]] = []
        for j, axis in enumerate(self.axes):
            if j in chained:
                options.append([(jnp.abs(axis - places[j]).argmin(), 1.0)])
                continue
            left = jnp.clip(
                jnp.searchsorted(axis, places[j], method="scan_unrolled") - 1, 0, len(axis) - 2
            )
            share = (places[j] - axis[left]) / (axis[left + 1] - axis[left])
            options.append([(left, 1 - share), (left + 1, share)])
        strides = np.cumprod([1, *map(len, self.axes[:0:-1])])[::-1]
        rows, weights = [], []
        for corner in product(*options):
            rows.append(sum(stride * i for stride, (i, _) in zip(strides, corner, strict=True)))
            weights.append(jnp.prod(jnp.array([weight for _, weight in corner], float)))
        return jnp.stack(rows), jnp.stack(weights)

    def chosen(self, problem: BellmanProblem, shares: Array, s: Named) -> Named:
        bounds = problem._bounds(s, self.params)
        return {
            name: (1 - share) * bounds[name][0] + share * bounds[name][1]
            for name, share in problem._c.split(shares).items()
        }

    def controls(self, problem: BellmanProblem, s: Named, p: Named) -> Named:
        rows, weights = self.corners(problem, s, extend=False)
        return self.chosen(problem, jnp.sum(weights[:, None] * self.shares[rows], 0), s)

    def value(self, problem: BellmanProblem, s: Named, p: Named | None = None) -> Array:
        rows, weights = self.corners(problem, s)
        return jnp.sum(weights * self.values[rows])

    def errors(self, problem: BellmanProblem, rule: Quadrature, s: Named, p: Named) -> Array:
        c = self.controls(problem, s, p)
        return problem._shortfall(s, c, p, rule, partial(self.value, problem))[None] / self.scale
