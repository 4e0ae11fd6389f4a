"""Indicators and kinks that are smooth while a net trains, and exact everywhere else.

The stand-ins are equations 31 and 32 of Duarte and Fonseca (2026).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Part of the key of JAX's caches, so a function under the user's own jit is traced both ways.
temperature = jax.make_user_context(default_value=0.0)


def indicator(x: Any, scale: Any = 1.0) -> Array:
    """1 where x > 0, else 0. In training, a sigmoid of width `scale` times the `smoothing`."""
    x = jnp.asarray(x, float)
    if temperature.value:
        return jax.nn.sigmoid(x / (temperature.value * scale))
    return (x > 0).astype(float)


def positive_part(x: Any, scale: Any = 1.0) -> Array:
    """max(x, 0). In training, a softplus of width `scale` times the `smoothing`."""
    x = jnp.asarray(x, float)
    if temperature.value:
        return temperature.value * scale * jax.nn.softplus(x / (temperature.value * scale))
    return jnp.maximum(x, 0)
