"""Rules for expectations over independent standard normal shocks.

A rule gives the shocks to evaluate at. From values with a leading axis for those, it estimates
their expectation.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.seeds import as_key

_MOST_NODES = 4096
_CHECKING_NODES = 400
_CHECKING_PAIRS = 1024


@dataclass(frozen=True, eq=False)
class Quadrature:
    points: np.ndarray  # [point, shock]
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    def shocks(self, key: Array | None = None) -> Array:
        return jnp.asarray(self.points)

    def mean(self, values: Array) -> Array:
        return jnp.sum(self.weights.reshape(-1, *[1] * (values.ndim - 1)) * values, 0)


@dataclass(frozen=True)
class MonteCarlo:
    """Independent draws of `size` shocks.

    With `antithetic`, a draw is the mean over a shock and its negative. Draws stay independent,
    so Pascal's loss stays unbiased, and the part of its noise that is linear in the shocks is gone.
    """

    size: int
    draws: int
    antithetic: bool

    def __len__(self) -> int:
        return self.draws * (1 + self.antithetic)

    def shocks(self, key: Any) -> Array:
        flat = jax.random.normal(as_key(key), (self.draws * self.size,), jnp.float32)
        drawn = flat.reshape(self.draws, self.size).astype(float)
        return jnp.concatenate([drawn, -drawn]) if self.antithetic else drawn

    def independent(self, values: Any) -> Any:
        return (values[: self.draws] + values[self.draws :]) / 2 if self.antithetic else values

    def mean(self, values: Array) -> Array:
        return values.mean(0)


Rule = Quadrature | MonteCarlo


@cache  # so that another solve with the same rule finds its programs compiled
def gauss_hermite(shocks: int, nodes: int) -> Quadrature:
    """Exact up to degree 2 * nodes - 1 in each shock."""
    if nodes**shocks > _MOST_NODES:
        raise ValueError(
            f"{nodes} nodes for each of {shocks} shocks make {nodes**shocks:,} points in each "
            f"expectation, and the limit is {_MOST_NODES:,}. Lower nodes, or give a net's solver "
            "expectation='monte_carlo'."
        )
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(range(nodes), repeat=shocks)), int)
    return Quadrature(points[grid], (weights / weights.sum())[grid].prod(1))


@cache
def monomial(shocks: int) -> Quadrature:
    """Two points on each axis: exact for polynomials of total degree 3."""
    if not shocks:
        return gauss_hermite(0, 1)
    axes = np.sqrt(shocks) * np.eye(shocks)
    return Quadrature(np.vstack([axes, -axes]), np.full(2 * shocks, 0.5 / shocks))


def checking_rule(shocks: int, nodes: int, rng: np.random.Generator) -> Quadrature:
    """A rule for judging a solution, which shares no point but zero with `nodes` nodes."""
    if (nodes + 2) ** shocks <= _CHECKING_NODES:
        return gauss_hermite(shocks, nodes + 2)
    pairs = max(_CHECKING_PAIRS, shocks)
    # Antithetic draws with an exact covariance, which leave noise only from the fourth degree on.
    drawn = np.linalg.qr(rng.standard_normal((pairs, shocks)))[0] * np.sqrt(pairs)
    return Quadrature(np.vstack([drawn, -drawn]), np.full(2 * pairs, 0.5 / pairs))
