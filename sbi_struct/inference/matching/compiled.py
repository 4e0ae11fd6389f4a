"""A surrogate of the moments, minimized inside compiled code."""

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
from sbi_struct.numerics.linear_algebra import one_at_a_time
from sbi_struct.simulation.batching import map_batches

Surrogate = Callable[[Coordinates, Any, Array], Array]
_LINEARIZED_AT_ONCE = 8


@dataclass(eq=False)
class CompiledMap(MomentMap):
    """The moments are `surrogate(coordinates, one fold's weights, position)`."""

    surrogate: Surrogate
    weights: Any  # a tree of arrays, whose first axis is the fold
    batch: int  # the starts that one call runs, for every fold

    def __post_init__(self) -> None:
        self.folds = len(jax.tree.leaves(self.weights)[0]) - 1

    def minimize(self, tasks: Minimizations, stage: Stage) -> Minima:
        run = partial(_minimize, self.surrogate, self.coordinates, self.weights)
        return map_batches(run, [tasks], self.batch)

    def linearize(self, tasks: Minimizations, stage: Stage) -> Sequence[np.ndarray]:
        return self.linearize_at(tasks.start[:, 0])

    def linearize_at(self, positions: np.ndarray) -> Sequence[np.ndarray]:
        run = partial(_linearize, self.surrogate, self.coordinates, self.weights)
        return map_batches(run, [positions], _LINEARIZED_AT_ONCE)


def _with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda x: (function(x).astype(float),) * 2, has_aux=True)(x)
    return value, jacobian


@partial(jit, static=2)
def _linearize(surrogate: Surrogate, coordinates: Coordinates, weights: Any, x: Array) -> Any:
    def one(own: Any, position: Array) -> tuple[Array, Array]:
        return _with_jacobian(partial(surrogate, coordinates, own), position)

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(weights, x)


@partial(jit, static=2)
def _minimize(
    surrogate: Surrogate, coordinates: Coordinates, weights: Any, tasks: Minimizations
) -> Minima:
    admits = coordinates.admits if coordinates.barred else None

    def one(own: Any, start: Array, task: Minimizations) -> Minima:
        def residuals(position: Array) -> Array:
            return gmm.residuals(surrogate(coordinates, own, position) - task.target, task.root)

        evaluate, limits = partial(_with_jacobian, residuals), (task.low, task.high, task.tolerance)
        return Minima(*least_squares.minimize(evaluate, start, *limits, admits))

    # In turn, so that each search stops when it has converged, and detours only when it must.
    over_rows = jax.vmap(one_at_a_time(one), (None, 0, 0))
    return jax.vmap(over_rows, (0, 1, None), 1)(weights, tasks.start, tasks)
