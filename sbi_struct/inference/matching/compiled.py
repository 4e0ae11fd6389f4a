"""A surrogate of the moments, minimized inside compiled code."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Minima, Minimizations, MomentMap
from sbi_struct.numerics import least_squares
from sbi_struct.numerics.linear_algebra import one_at_a_time
from sbi_struct.simulation.batching import map_batches

# surrogate(coordinates, member, position) gives the moments.
Surrogate = Callable[[Coordinates, Any, Array], Array]
_LINEARIZED_AT_ONCE = 8


class CompiledMap(MomentMap):
    """One call runs a batch of starts for every member."""

    precision = 1e-4  # float32 nets resolve no more

    def __init__(
        self, coordinates: Coordinates, surrogate: Surrogate, members: Any, batch: int
    ) -> None:
        self.coordinates, self.members = coordinates, len(jax.tree.leaves(members)[0])
        self._fixed, self._batch = (surrogate, coordinates, members), batch

    def minimize(self, tasks: Minimizations, effort: float = 1.0) -> Minima:
        return map_batches(partial(_minimize, *self._fixed), [tasks], self._batch)

    def linearize(self, tasks: Minimizations, effort: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        return self._linearized(tasks.start[:, 0])

    def _linearized(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return map_batches(partial(_linearize, *self._fixed), [positions], _LINEARIZED_AT_ONCE)


def _with_slopes(function: Callable[[Array], Array], position: Array) -> tuple[Array, Array]:
    slopes, value = jax.jacfwd(lambda x: (function(x).astype(float),) * 2, has_aux=True)(position)
    return value, slopes


@partial(jit, static=2)
def _linearize(
    surrogate: Surrogate, coordinates: Coordinates, members: Any, positions: Array
) -> tuple[Array, Array]:
    def one(member: Any, position: Array) -> tuple[Array, Array]:
        return _with_slopes(partial(surrogate, coordinates, member), position)

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(members, positions)


@partial(jit, static=2)
def _minimize(
    surrogate: Surrogate, coordinates: Coordinates, members: Any, tasks: Minimizations
) -> Minima:
    admits = coordinates.admits if coordinates.barred else None

    def one(member: Any, start: Array, task: Minimizations) -> Minima:
        def residuals(position: Array) -> Array:
            gap = surrogate(coordinates, member, position) - task.target
            return jnp.sum(task.whitener * gap, -1)

        limits = task.low, task.high, task.tolerance
        evaluate = partial(_with_slopes, residuals)
        return Minima(*least_squares.minimize(evaluate, start, *limits, admits))

    # In turn, so that each search stops when it has converged, and detours only when it must.
    over_rows = jax.vmap(one_at_a_time(one), (None, 0, 0))
    return jax.vmap(over_rows, (0, 1, None), 1)(members, tasks.start, tasks)
