"""States that follow a Markov chain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_count

FEW = 16  # XLA works through that many terms one by one faster than it reduces a short axis


class MarkovChain(NamedTuple):
    """An exogenous state with finitely many values. It takes the place of a range in `states`.

    Args:
        values: Distinct numbers.
        probabilities: Row i holds the chances of each value next period, given value i now.
    """

    values: Any
    probabilities: Any


def tauchen(rho: Any, sigma: Any, n: int = 11, *, width: float = 3.0) -> MarkovChain:
    """Tauchen's chain for x' = rho x + sigma e, on `width` unconditional sds either side of 0."""
    check_count("n", n, least=2)
    values = np.linspace(-width, width, n) * sigma / jnp.sqrt(1 - rho**2)
    below = ndtr(((values[:-1] + values[1:]) / 2 - rho * values[:, None]) / sigma)
    # Differences as a product, or XLA would compute the table anew wherever a row is looked up.
    differences = np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    return MarkovChain(values, below @ differences + np.eye(n)[-1])


def position(chain: MarkovChain, value: Array) -> Array:
    """The index of the nearest value."""
    if len(chain.values) > FEW:
        return jnp.abs(chain.values - value[..., None]).argmin(-1)
    index, least = jnp.zeros(value.shape, int), jnp.abs(chain.values[0] - value)
    for i in range(1, len(chain.values)):
        gap = jnp.abs(chain.values[i] - value)
        index, least = jnp.where(gap < least, i, index), jnp.minimum(gap, least)
    return index


def draw(chain: MarkovChain, value: Array, normal: Array) -> Array:
    """Next period's value, from a standard normal shock."""
    below = jnp.cumsum(chain.probabilities, 1)[:, :-1][position(chain, value)]
    return chain.values[jnp.sum(below < ndtr(normal))]


def check_chain(name: str, chain: MarkovChain) -> None:
    values, chances = (np.asarray(part, float) for part in chain)
    if values.ndim != 1 or not np.isfinite(values).all() or not 1 < len(set(values)) == len(values):
        raise ModelError(
            f"The Markov chain '{name}' has the values {values}. Give two or more finite numbers, "
            "all different."
        )
    if chances.shape != (len(values),) * 2:
        raise ModelError(
            f"The Markov chain '{name}' has {len(values)} values and probabilities of shape "
            f"{chances.shape}. Give a row and a column for each value."
        )
    if not (chances >= 0).all() or not np.allclose(chances.sum(1), 1, atol=1e-6, rtol=0):
        raise ModelError(
            f"The rows of probabilities in the Markov chain '{name}' sum to {chances.sum(1)}, and "
            f"the least entry is {chances.min():g}. Row i must hold the chances of moving from "
            "value i: transpose the matrix if its columns sum to 1."
        )
