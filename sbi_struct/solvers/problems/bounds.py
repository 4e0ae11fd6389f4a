"""From a net's outputs to controls within their bounds.

A control that may rest on a bound uses Robinson's normal map: the output is clipped, and what was
clipped off is the constraint's multiplier. The kink is then exact, and the optimality condition
stays linear in the expectation, as unbiased Monte Carlo needs.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.problems.region import is_infinite

_HALF = np.log(2)
# An output of zero is mid-range, so the limits lie either side of it. They and `bounded` give
# stored weights their meaning, and are part of format 1.
LIMITS = {
    None: (-np.inf, np.inf),
    "lower": (-_HALF, np.inf),
    "upper": (-np.inf, _HALF),
    "both": (-1.0, 1.0),
}


def bounded(output: Array, ends: Any, binding: str | None) -> Array:
    """Increasing in an `output` within its limits, and on a binding bound at the limit."""
    low, high = ends
    if binding == "both":
        return low + (high - low) * (output + 1) / 2
    if binding == "upper":
        gap = output - _HALF
        return high + (gap if is_infinite(low) else (high - low) * jnp.expm1(gap))
    if binding == "lower":
        gap = output + _HALF
        return low + (gap if is_infinite(high) else (low - high) * jnp.expm1(-gap))
    if is_infinite(low):
        return output if is_infinite(high) else high - jnp.exp(-output)
    return low + (jnp.exp(output) if is_infinite(high) else (high - low) * jax.nn.sigmoid(output))
