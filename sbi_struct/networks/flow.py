"""A conditional spline flow from FlowJAX, on a scale that a net first whitens.

FlowJAX takes a second to import, so the package imports this module on first use.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flowjax import bijections
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.networks.heads import Baseline, gaussian_outputs
from sbi_struct.networks.mixture import Frame, log_normal
from sbi_struct.networks.mlp import MLP

# These give stored weights their meaning, so they are part of the file format.
_LAYERS, _KNOTS, _INTERVAL, _FEATURES = 3, 8, 4.0, 16


def _layer(size: int, width: int, seed: int) -> Any:
    return bijections.MaskedAutoregressive(
        jax.random.key(seed),
        transformer=bijections.RationalQuadraticSpline(knots=_KNOTS, interval=_INTERVAL),
        dim=size,
        cond_dim=_FEATURES,
        nn_width=width,
        nn_depth=1,
        nn_activation=jax.nn.silu,
    )


@cache
def _skeleton(size: int, width: int) -> tuple[Any, Any]:
    """The structure of a layer's weights, and the rest of it."""
    with jax.core.eval_context():  # the first call comes from traced code
        weights, rest = eqx.partition(_layer(size, width, 0), eqx.is_inexact_array)
    return jax.tree.structure(weights), rest


@record("Flow")
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flow:
    net: MLP
    layers: list[list[Array]]
    size: int = field(metadata={"static": True})
    width: int = field(metadata={"static": True})

    @classmethod
    def start(cls, sizes: Sequence[int], size: int, rng: np.random.Generator) -> "Flow":
        """`sizes` lists the inputs and the hidden widths; `size` is the density's dimension."""
        layers = []
        for seed in rng.integers(2**31, size=_LAYERS):
            weights = eqx.filter(_layer(size, sizes[-1], int(seed)), eqx.is_inexact_array)
            arrays = [np.asarray(array, np.float32) for array in jax.tree.leaves(weights)]
            layers.append(
                arrays[:-2] + [0.01 * array for array in arrays[-2:]]
            )  # near the identity
        net = MLP([*sizes, gaussian_outputs(size) + _FEATURES], rng)
        return cls(net, jax.device_put(layers), size, sizes[-1])

    def _parts(self, baseline: Baseline, x: Array) -> tuple[Frame, Array, list[Any]]:
        output, features = jnp.split(self.net(x), [gaussian_outputs(self.size)], -1)
        structure, rest = _skeleton(self.size, self.width)
        layers = [eqx.combine(jax.tree.unflatten(structure, one), rest) for one in self.layers]
        shift, stretch, below = jnp.split(output, [self.size, 2 * self.size], -1)
        return Frame(*baseline.location_and_log_scale(x, shift, stretch), below), features, layers

    def log_density(self, baseline: Baseline, x: Array, y: Array) -> Array:
        frame, features, layers = self._parts(baseline, x)
        y, total = frame.whiten(y), -frame.log_scale.sum(-1)
        for layer in layers:
            moved, stretch = jax.vmap(layer.transform_and_log_det)(y, features)
            y, total = moved[:, ::-1].astype(y.dtype), total + stretch
        return total + log_normal(y)

    def draw(self, baseline: Baseline, x: Array, normal: Array, uniform: Array) -> Array:
        """For one row `x`, a draw for each row of standard `normal`s."""
        frame, features, layers = self._parts(baseline, x)
        y = normal.astype(float)
        for layer in reversed(layers):
            y = jax.vmap(layer.inverse, (0, None))(y[:, ::-1], features)
        return frame.colour(y)
