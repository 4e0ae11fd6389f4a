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

# These give stored weights their meaning, so they are part of the file format.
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

    def shape_near_bounds(self, location: Array) -> Array:
        """Changes to each parameter's location, scale, lean and tail, from its location alone.

        Toward a bound of the prior, a posterior's shape changes with where it lies. Learning that
        for each parameter apart takes far fewer simulations than the net would need.
        """
        place = jnp.tanh(location[..., None] - _KNOTS)
        return jnp.sum(self.edges[...].reshape(4, self.size, -1) * place[..., None, :, :], -1)

    def _parts(
        self, baseline: Baseline, x: Array, plain: bool = False
    ) -> tuple[Skew, Array, Frame]:
        """The skew that all components share, their log weights, and each one's own frame."""
        size = self.size
        output = jnp.zeros_like(self.net(x)) if plain else self.net(x)
        first, rest = jnp.split(output, [4 * size], -1)
        own_shape = self.shape_near_bounds(baseline.location(x, first[..., :size]))
        move, stretch, lean, tail = jnp.split(first + own_shape.reshape(first.shape), 4, -1)
        skew = Skew.from_outputs(*baseline.location_and_log_scale(x, move, stretch), lean, tail)
        rest = rest.reshape(*rest.shape[:-1], self.components, -1)
        logits, shift, log_scale, below = jnp.split(rest, [1, 1 + size, 1 + 2 * size], -1)
        own = Frame(shift + self.offsets[...].reshape(-1, size), log_scale, below)
        return skew, logits[..., 0], own

    def log_density(self, baseline: Baseline, x: Array, y: Array, plain: bool = False) -> Array:
        """The log density of y given x. With `plain`, the net's outputs count as zero."""
        skew, logits, own = self._parts(baseline, x, plain)
        straight, stretch = skew.straighten(y)
        each = log_normal(own.whiten(straight[..., None, :])) - own.log_scale.sum(-1)
        return jax.nn.logsumexp(each + jax.nn.log_softmax(logits), -1) + stretch.sum(-1)

    def draw_from_each(self, baseline: Baseline, x: Array, normal: Array) -> Array:
        """For one row `x`, draws as [row of standard `normal`s, component, element]."""
        skew, _, own = self._parts(baseline, x)
        return jax.vmap(lambda one: skew.bend(one.colour(normal)), out_axes=1)(own)

    def reweighted(self, factors: np.ndarray) -> "Mixture":
        """A copy whose components have their weights multiplied by these, and then rescaled."""
        other = jax.tree.map(lambda leaf: leaf, self)  # JAX would compile anew for a deep copy
        bias = np.array(other.net.output.bias[...])
        bias[4 * self.size :].reshape(self.components, -1)[:, 0] += np.log(factors)
        other.net.output.bias.set_value(jax.device_put(bias))
        return other

    def draw(self, baseline: Baseline, x: Array, normal: Array, uniform: Array) -> Array:
        """For one row `x`, a draw for each row of standard `normal`s and each `uniform`."""
        skew, logits, own = self._parts(baseline, x)
        chosen = jnp.sum(jnp.cumsum(jax.nn.softmax(logits))[:-1] < uniform[:, None], -1)
        return skew.bend(Frame(*(part[chosen] for part in own)).colour(normal))
