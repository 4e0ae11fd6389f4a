"""Where the grids depart from Duarte and Fonseca (2026), and from plain time iteration."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

# Whether the value continues beyond the grid with the last cell's slope. The paper's choices never
# leave its grid. A value that levelled off there would reward running the state down.
EXTEND_VALUES = True

_LONGEST_STRIDE = 0.3  # of a control's range


def long_strides(steps: np.ndarray, reach: int) -> np.ndarray:
    """[control, stride] in numbers of `steps`, which a local search tries before single ones.

    A fixed cost makes several local maxima, and a smooth net may start at the wrong one. Single
    steps never leave it, and where they do lead somewhere they take many rounds.
    """
    return np.ceil(np.geomspace(reach + 1, _LONGEST_STRIDE / steps, reach, axis=1))


def zoomed(shares: Array, steps: np.ndarray, level: Array) -> Array:
    """[control, option]: these shares, and a step either way that halves with each level.

    A choice is then about as exact as on a far finer grid of choices, for a few more evaluations.
    """
    return shares[:, None] + np.array([0, -1, 1]) * steps[:, None] / 2.0 ** (level + 1)


def safe_step(system: Callable[[Array], Array], step: Array, gap: Array) -> Array:
    """The `step` that was to solve system(step) = gap, or if it did not, one of value iteration.

    Compiled code solves by BiCGSTAB, which needs less memory than the paper's GMRES but can break
    down, and then gives NaN or nonsense.
    """
    return jnp.where(jnp.linalg.norm(system(step) - gap) < jnp.linalg.norm(gap), step, gap)


# ---- Time iteration


def tempered_conditions(f: Array) -> Array:
    """The arcsinh of the Euler equations, which has the same roots.

    Under high risk aversion an equation is a high power of the control, and Newton's method would
    creep toward its root from that side.
    """
    return jnp.arcsinh(f)


def beyond_bounds(controls: Array, more: Array) -> Array:
    """Where a bound binds, the table holds how far the control would go without it.

    The policy is interpolated first and clipped then, so its kink need not lie on a grid point.
    """
    return controls + more
