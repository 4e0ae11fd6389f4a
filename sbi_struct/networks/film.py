"""Nets of states that are conditioned on parameters."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sbi_struct.networks.mlp import MLP

_WIDEST_GENERATOR = 32


class Conditioned(nnx.Module):
    """The conditions are further inputs, or with `film` they scale and shift each hidden unit.

    That is the feature-wise linear modulation of Perez et al., as Duarte and Fonseca (2026) use it
    in their equation 25, h' = activation(scale * (W h + c) + shift). Each layer's scale and shift
    come from a generator of one hidden layer. `sizes` starts with the number of states. The
    attributes' names and the generators' widths are part of the file format.
    """

    def __init__(
        self,
        conditions: int,
        sizes: Sequence[int],
        film: bool,
        rng: np.random.Generator,
        activation: Callable[[Array], Array],
    ) -> None:
        modulated = sizes[1:-1] if film and conditions else []
        self.trunk = MLP([sizes[0] + (0 if modulated else conditions), *sizes[1:]], rng, activation)
        self.generators = nnx.List(
            [
                MLP(
                    [conditions, min(width // 2 + 1, _WIDEST_GENERATOR), 2 * width], rng, activation
                )
                for width in modulated
            ]
        )

    def __call__(self, conditions: Array, x: Array) -> Array:
        if not self.generators:
            return self.trunk(jnp.concatenate([conditions, x], -1))
        x = jnp.asarray(x, jnp.float32)
        for layer, generator in zip(self.trunk.hidden, self.generators, strict=True):
            scale, shift = jnp.split(generator(conditions), 2, -1)
            x = self.trunk.activation((1 + scale) * layer(x) + shift)
        return self.trunk.output(x)
