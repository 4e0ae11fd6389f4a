"""The distribution of the test statistics as a function of the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.inference.confidence.method import KNOTS, normal_score
from sbi_struct.networks.mlp import MLP

_HIDDEN, _PAIRS_HIDDEN = (64, 64, 64), (48, 48)
_MOST_PAIRED = 12  # parameters; with more, there are too many pairs to learn
_WINDOWS, _LEAST_IN_WINDOW = 48, 500
_STEPS = 63  # of a table of marginal quantiles
_LEVELS = special.ndtr(KNOTS).astype(np.float32)
_WEIGHTS = np.exp(KNOTS**2 / 4)  # a tail's quantile has little pull on the loss otherwise
_FROM_CENTRE = np.triu(np.ones((len(KNOTS) - 1, len(KNOTS)), np.float32), 1)
_FROM_CENTRE -= _FROM_CENTRE[:, 3:5].mean(1, keepdims=True)


def pairs_of(size: int) -> tuple[np.ndarray, ...]:
    """The first and second parameter of each pair that has critical values of its own."""
    return np.triu_indices(size * (size <= _MOST_PAIRED), 1)


@record("Marginals")
class Marginals(NamedTuple):
    """The quantiles of each τ_j (after `shortened_tails`) given θ_j alone, which give T_j."""

    table: np.ndarray  # [parameter, step, knot], at positions that crowd toward both ends

    @classmethod
    def of(cls, u: np.ndarray, tau: np.ndarray) -> "Marginals":
        """From the simulations' positions and τ, in overlapping windows."""
        count = int(np.clip(2 * len(u) // _LEAST_IN_WINDOW, 2, _WINDOWS))
        places, table = np.sin(np.linspace(0, np.pi / 2, _STEPS + 1)) ** 2, []
        for position, own in zip(u.T, tau.T, strict=True):
            halves = np.array_split(np.argsort(position), count + 1)
            windows = [np.concatenate(halves[i : i + 2]) for i in range(count)]
            centres = [position[rows].mean() for rows in windows]
            quantiles = np.array([np.quantile(own[rows], _LEVELS) for rows in windows])
            table.append(np.column_stack([np.interp(places, centres, q) for q in quantiles.T]))
        return cls(np.array(table, np.float32))

    def __call__(self, u: Array, tau: Array) -> Array:
        place = float(_STEPS * 2 / np.pi) * jnp.arcsin(jnp.sqrt(u.clip(0, 1)))
        below, table = place.astype(jnp.int32).clip(0, _STEPS - 1), jnp.asarray(self.table)
        left, right = (table[np.arange(len(table)), below + step] for step in (0, 1))
        return normal_score(
            left + (place - below.astype(place.dtype))[..., None] * (right - left), tau
        )


@record("CriticalValues")
class CriticalValues(NamedTuple):
    """Nets from the positions of all parameters to each statistic's quantiles at the `KNOTS`."""

    singles: MLP
    pairs: MLP | None

    @classmethod
    def untrained(cls, size: int, rng: np.random.Generator) -> "CriticalValues":
        def net(hidden: tuple[int, ...], statistics: int) -> MLP:
            return MLP([3 * size, *hidden, statistics * (1 + len(KNOTS))], rng)

        pairs = len(pairs_of(size)[0])
        return cls(net(_HIDDEN, size), net(_PAIRS_HIDDEN, pairs) if pairs else None)


def centred(u: Any) -> Any:
    """Positions with a mean near 0 and an sd near 1."""
    return 3.4 * (u - 0.5)


def features(u: Array) -> Array:
    """The nets' inputs. Logarithms resolve the thin layer in which a bound shapes a posterior."""
    u = u.clip(0, 1).astype(jnp.float32)
    near = [jnp.log(gap + 1e-3) / 1.2 + 1 for gap in (u, 1 - u)]
    return jnp.concatenate([centred(u), *near], -1)


def quantiles(net: MLP, x: Array) -> Array:
    """[..., statistic, knot], which never cross. Outputs of zero give a standard normal."""
    outputs = net(x).reshape(*x.shape[:-1], -1, 1 + len(KNOTS))
    location, log_scale, log_gaps = jnp.split(outputs, [1, 2], -1)
    return location + jnp.exp(log_scale + log_gaps / 2) * np.diff(KNOTS) @ _FROM_CENTRE


def loss(net: MLP, _: None, u: Array, t: Array) -> Array:
    """Koenker and Bassett's (1978) check loss, for the statistics t."""
    q = quantiles(net, features(u))
    error = t[..., None] - q
    each = 10 * jnp.mean(_WEIGHTS * jnp.maximum(_LEVELS * error, (_LEVELS - 1) * error), -1)
    # Training is in units of the spread at each θ, since coverage is. Validation is in fixed ones.
    relative = each / jax.lax.stop_gradient(q[..., -3] - q[..., 2])
    return jnp.mean(relative + jax.lax.stop_gradient(each - relative))
