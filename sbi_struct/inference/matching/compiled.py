"""A moment map that is a compiled function, such as a net or a Gaussian process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.inference import gmm
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Minima, Minimizations, MomentMap, Stage
from sbi_struct.numerics import least_squares
from sbi_struct.simulation.batching import map_batches

Surrogate = Callable[[Coordinates, Any, Array], Array]
_EVALUATED_AT_ONCE, _SEARCHED_AT_ONCE = 8, 512  # rows, for every fold


@dataclass(eq=False)
class CompiledMap(MomentMap):
    """The moments are `surrogate(coordinates, one fold's weights, position)`."""

    surrogate: Surrogate
    weights: Any  # a tree of arrays, whose first axis is the fold

    def __post_init__(self) -> None:
        self.folds = len(jax.tree.leaves(self.weights)[0]) - 1

    def minimize(self, tasks: Minimizations, stage: Stage) -> Minima:
        return map_batches(self._minimize, [tasks], _SEARCHED_AT_ONCE, workers=1, compiled=False)

    def _minimize(self, tasks: Minimizations) -> Minima:
        """Each fold of each task is a row of the search."""
        task, fold = np.divmod(np.arange(tasks.start[..., 0].size), 1 + self.folds)

        def evaluate(x: np.ndarray, rows: np.ndarray) -> Sequence[np.ndarray]:
            own, (unfinished, at) = task[rows], np.unique(task[rows], return_inverse=True)
            positions = tasks.start[unfinished]
            positions[at, fold[rows]] = x
            m, G = (part[at, fold[rows]] for part in self._evaluate(positions))
            return gmm.residuals(m - tasks.target[own], tasks.root[own]), tasks.root[own] @ G

        admits = self.coordinates.admitted if self.coordinates.barred else None
        limits = tasks.low[task], tasks.high[task], tasks.tolerance[task]
        ends = least_squares.minimize_rows(evaluate, tasks.start[task, fold], *limits, admits)
        return Minima(*(end.reshape(-1, 1 + self.folds, *end.shape[1:]) for end in ends))

    def linearize(self, tasks: Minimizations, stage: Stage) -> Sequence[np.ndarray]:
        return self.linearize_at(tasks.start[:, 0])

    def linearize_at(self, positions: np.ndarray) -> Sequence[np.ndarray]:
        return self._evaluate(np.repeat(positions[:, None], 1 + self.folds, 1))

    def _evaluate(self, positions: np.ndarray) -> Sequence[np.ndarray]:
        """The moments and their Jacobians, at positions [row, fold, coordinate]."""
        run = partial(_linearize, self.surrogate, self.coordinates, self.weights)
        return map_batches(run, [positions], _EVALUATED_AT_ONCE)


@partial(jit, static=2)
def _linearize(
    surrogate: Surrogate, coordinates: Coordinates, weights: Any, positions: Array
) -> tuple[Array, Array]:
    def one(own: Any, position: Array) -> tuple[Array, Array]:
        def twice(x: Array) -> tuple[Array, Array]:
            return (surrogate(coordinates, own, x).astype(float),) * 2

        return jax.jacfwd(twice, has_aux=True)(position)[::-1]

    return jax.vmap(jax.vmap(one), (None, 0))(weights, positions)
