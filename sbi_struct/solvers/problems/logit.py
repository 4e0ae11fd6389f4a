"""Choice under extreme-value taste shocks (McFadden 1974; Rust 1987).

If option d is worth v_d + σ ε_d, where the ε_d are independent and have a mean of zero, then

    V = E max_d (v_d + σ ε_d) = σ log Σ_d exp(v_d / σ),        P_d = exp((v_d - V) / σ).
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.solvers.problems.chains import FEW

_LEAST_SCALE = 1e-100  # which stands for none


def log_sum(v: Array, feasible: Array, scale: Array) -> tuple[Array, Array]:
    """V and P. An option whose value is not finite counts as not feasible."""
    is_open, sigma = feasible & jnp.isfinite(v), jnp.maximum(scale, _LEAST_SCALE)
    few, masked = len(v) <= FEW, jax.lax.stop_gradient(jnp.where(is_open, v, -np.inf))
    best = reduce(jnp.maximum, masked) if few else masked.max()
    weights = jnp.where(is_open, jnp.exp(jnp.where(is_open, v - best, 0) / sigma), 0)
    total = reduce(jnp.add, weights) if few else weights.sum()
    return best + sigma * jnp.log(total), weights / total
