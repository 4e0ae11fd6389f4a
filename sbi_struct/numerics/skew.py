"""The sinh-arcsinh map (Jones and Pewsey 2009), which gives a normal a skew and a tail weight."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Skew(NamedTuple):
    """Its methods take NumPy arrays or traced JAX arrays."""

    lean: Any
    tail: Any  # below 1, heavier than a normal's

    @classmethod
    def from_outputs(cls, lean: Array, tail: Array) -> "Skew":
        """Within limits, and no change for outputs of zero."""
        return cls(jnp.tanh(lean), jnp.exp(0.7 * jnp.tanh(tail)))

    def bend(self, normal: Any) -> Any:
        xp = self.lean.__array_namespace__()
        return xp.sinh((xp.asinh(normal) + self.lean) / self.tail)

    def straighten(self, bent: Array) -> Array:
        return jnp.sinh(self.tail * jnp.arcsinh(bent) - self.lean)

    def log_slope(self, bent: Any, normal: Any) -> Any:
        """Of `straighten`, which takes `bent` to `normal`."""
        xp = self.lean.__array_namespace__()
        return xp.log(self.tail) + xp.log((1 + normal**2) / (1 + bent**2)) / 2
