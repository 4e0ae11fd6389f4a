"""A conditional mixture of normals, on a scale that the net first skews and whitens.

That shared step describes a posterior with one mode by few outputs, so the components are needed
only for what is left: further modes, and curved ridges.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.networks.heads import Baseline, gaussian_outputs, unit_triangle
from sbi_struct.networks.mlp import MLP, weights_of, with_weights
from sbi_struct.numerics.linear_algebra import solve_lower
from sbi_struct.numerics.skew import Skew

_KNOTS = np.linspace(-2, 2, 5, dtype=np.float32)


class Frame(NamedTuple):
    """A triangular change of scale toward a standard normal."""

    location: Array
    log_scale: Array
    below: Array  # the entries under a unit diagonal

    def whiten(self, y: Array) -> Array:
        unit = (y - self.location) * jnp.exp(-self.log_scale)
        # Products with one-hot matrices, since the gradient of indexing is slow on the CPU.
        size = unit.shape[-1]
        rows, columns = (np.eye(size, dtype=np.float32)[i] for i in np.tril_indices(size, -1))
        return unit + (self.below * (unit @ columns.T)) @ rows

    def colour(self, white: Array) -> Array:
        unit = solve_lower(unit_triangle(self.below, white.shape[-1]), white)
        return self.location + unit * jnp.exp(self.log_scale)


def shared_frame(baseline: Baseline, x: Array, output: Array) -> Frame:
    size = len(baseline.scale)
    shift, log_scale, below = jnp.split(output, [size, 2 * size], -1)
    return Frame(baseline.location(x, shift), log_scale + jnp.log(baseline.scale), below)


def log_normal(white: Array) -> Array:
    return -jnp.sum(white**2, -1) / 2 - white.shape[-1] * float(np.log(2 * np.pi)) / 2


@record("Mixture")
class Mixture(nnx.Module):
    def __init__(
        self, sizes: Sequence[int], size: int, components: int, rng: np.random.Generator
    ) -> None:
        """`sizes` lists the inputs and the hidden widths; `size` is the density's dimension."""
        self.size, self.components = size, components
        self.net = MLP([*sizes, 4 * size + components * (1 + gaussian_outputs(size))], rng)
        # Components that started alike would stay alike.
        self.offsets = nnx.Param(
            jax.device_put(np.float32(0.5 * rng.standard_normal(components * size)))
        )
        self.edges = nnx.Param(jax.device_put(np.zeros(4 * size * len(_KNOTS), np.float32)))

    def _asdict(self) -> dict[str, Any]:
        shape = {"sizes": self.net.sizes[:-1], "size": self.size, "components": self.components}
        return {**shape, "weights": weights_of(self)}

    @classmethod
    def from_fields(cls, weights: dict[str, Any], **shape: Any) -> "Mixture":
        return with_weights(cls(rng=np.random.default_rng(0), **shape), weights)

    def _parts(
        self, baseline: Baseline, x: Array, plain: bool = False
    ) -> tuple[Frame, Skew, Array, Frame]:
        size = self.size
        output = jnp.zeros_like(self.net(x)) if plain else self.net(x)
        first, rest = jnp.split(output, [4 * size], -1)
        # Toward a bound of the prior, a posterior's shape changes with its own location. Learning
        # that for each parameter apart takes far fewer simulations than the net would need.
        place = jnp.tanh(baseline.location(x, first[..., :size])[..., None] - _KNOTS)
        own_shape = jnp.sum(self.edges[...].reshape(4, size, -1) * place[..., None, :, :], -1)
        first, skew, tail = jnp.split(
            first + own_shape.reshape(first.shape), [2 * size, 3 * size], -1
        )
        rest = rest.reshape(*rest.shape[:-1], self.components, -1)
        logits, shift, log_scale, below = jnp.split(rest, [1, 1 + size, 1 + 2 * size], -1)
        own = Frame(shift + self.offsets[...].reshape(-1, size), log_scale, below)
        shared = shared_frame(baseline, x, first)
        return shared, Skew.from_outputs(skew, tail), logits[..., 0], own

    def log_density(self, baseline: Baseline, x: Array, y: Array, plain: bool = False) -> Array:
        """`plain` leaves out the net, and keeps the few weights that depend on no input."""
        shared, skew, logits, own = self._parts(baseline, x, plain)
        unit = (y - shared.location) * jnp.exp(-shared.log_scale)
        straight = skew.straighten(unit)
        stretch = skew.log_slope(unit, straight) - shared.log_scale
        each = log_normal(own.whiten(straight[..., None, :])) - own.log_scale.sum(-1)
        return jax.nn.logsumexp(each + jax.nn.log_softmax(logits), -1) + stretch.sum(-1)

    def draw(self, baseline: Baseline, x: Array, normal: Array, uniform: Array) -> Array:
        """For one row `x`, a draw for each row of standard `normal`s and each `uniform`."""
        shared, skew, logits, own = self._parts(baseline, x)
        chosen = jnp.sum(jnp.cumsum(jax.nn.softmax(logits))[:-1] < uniform[:, None], -1)
        unit = skew.bend(Frame(*(part[chosen] for part in own)).colour(normal))
        return shared.location + unit * jnp.exp(shared.log_scale)
