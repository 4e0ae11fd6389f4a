"""The sinh-arcsinh map of Jones and Pewsey (2009), which gives a normal a skew and a tail weight.

For a standard normal e,

    y = location + scale sinh((asinh(e) + lean) / tail).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Skew(NamedTuple):
    """One such map for each element. Its fields are NumPy arrays or traced JAX arrays."""

    location: Any
    log_scale: Any
    lean: Any
    tail: Any  # below 1, heavier than a normal's

    @classmethod
    def from_outputs(cls, location: Array, log_scale: Array, lean: Array, tail: Array) -> "Skew":
        """Keep a net's outputs for the lean and tail within limits. Zeros give no skew."""
        return cls(location, log_scale, jnp.tanh(lean), jnp.exp(0.7 * jnp.tanh(tail)))

    def bend(self, normal: Any) -> Any:
        """y as a function of e."""
        xp = self.lean.__array_namespace__()
        unit = xp.sinh((xp.asinh(normal) + self.lean) / self.tail)
        return self.location + unit * xp.exp(self.log_scale)

    def straighten(self, y: Any) -> tuple[Any, Any]:
        """e as a function of y, and log de/dy, which turns a density of e into one of y."""
        xp = self.lean.__array_namespace__()
        unit = (y - self.location) * xp.exp(-self.log_scale)
        normal = xp.sinh(self.tail * xp.asinh(unit) - self.lean)
        stretch = xp.log((1 + normal**2) / (1 + unit**2)) / 2
        return normal, xp.log(self.tail) + stretch - self.log_scale
