"""States, shocks and choices with finitely many values."""

from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_count

FEW = 16  # XLA works through that many terms one by one faster than it reduces a short axis
ROUNDING = 0.011  # by which a row of chances may miss 1, as in a printed table
_PERSISTENT = 0.95


class MarkovChain(NamedTuple):
    """A state that moves at random among finitely many values. It takes the place of a range.

    Args:
        values: Distinct numbers.
        probabilities: Row i holds the chances of each value next period, given value i now. Or
            one such matrix for each option of the problem's `Choice`. Or a function
            `probabilities(s, c, e, p)` that gives one row, where `e` holds the next values of the
            chains that are listed before this one.
    """

    values: Any
    probabilities: Any


class Discrete(NamedTuple):
    """Finitely many values: of a state that `transition` moves, or of a shock.

    Args:
        values: Distinct numbers, which do not depend on the parameters.
        probabilities: For a shock, the chance of each value, or a function
            `probabilities(s, c, e, p)` that gives them, as for a `MarkovChain`.

    Example:
        states = {"mileage": ss.solvers.Discrete(range(90))}
        shocks = {"rise": ss.solvers.Discrete([0, 1, 2], [0.4, 0.5, 0.1])}
    """

    values: Any
    probabilities: Any = None


class Choice(NamedTuple):
    """A discrete choice with logit taste shocks. It takes the place of a range in `controls`.

    Each option's value gets `scale` times an independent extreme-value shock with a mean of zero.

    Args:
        values: Distinct numbers, one for each option, which do not depend on states or parameters.
        scale: Of the taste shocks; 0 for none.
        feasible: Whether each option is open. By default all are.

    Example:
        controls = lambda s, p: {"work": ss.solvers.Choice([0, 1], p["scale"], [1, s["age"] < 70])}
    """

    values: Any
    scale: Any = 1.0
    feasible: Any = None


Finite = MarkovChain | Discrete


def tauchen(
    rho: Any, sigma: Any, n: int = 11, *, width: float = 3.0, strict: bool = True
) -> MarkovChain:
    """Tauchen's chain for x' = rho x + sigma e, on `width` unconditional sds either side of 0.

    With a persistence above 0.95 it is refused if its values lie over two shocks apart, unless
    `strict` is false. It would then move too seldom and too far. `rouwenhorst` suits any.
    """
    check_count("n", n, least=2)
    values = np.linspace(-width, width, n) * sigma / jnp.sqrt(1 - rho**2)
    limit = max(_PERSISTENT**2, 1 - (width / (n - 1)) ** 2)
    # A problem calls this with plain numbers at the ends of its parameters' ranges.
    if strict and not isinstance(rho, jax.core.Tracer) and np.max(rho**2) > limit + 1e-12:
        raise ModelError(
            f"Tauchen's chain on {n} values has neither the persistence nor the variance that was "
            f"asked for, once rho is above {limit**0.5:.3f}. Use ss.solvers.rouwenhorst, or raise "
            "n."
        )
    below = ndtr(((values[:-1] + values[1:]) / 2 - rho * values[:, None]) / sigma)
    # Differences as a product, or XLA would compute the table anew wherever a row is looked up.
    differences = np.eye(n - 1, n) - np.eye(n - 1, n, 1)
    return MarkovChain(values, below @ differences + np.eye(n)[-1])


def rouwenhorst(rho: Any, sigma: Any, n: int = 11) -> MarkovChain:
    """A chain with exactly the persistence and the variance of x' = rho x + sigma e.

    It counts how many of n - 1 switches are on, each of which stays as it is with the chance
    (1 + rho) / 2 (Kopecky and Suen 2010).
    """
    check_count("n", n, least=2)
    stay, chances = (1 + rho) / 2, jnp.ones((1, 1))
    for _ in range(n - 1):
        off, on = jnp.pad(chances, ((0, 0), (0, 1))), jnp.pad(chances, ((0, 0), (1, 0)))
        from_off, from_on = stay * off + (1 - stay) * on, (1 - stay) * off + stay * on
        chances = jnp.vstack([from_off, from_on[-1:]])
    return MarkovChain(np.linspace(-1, 1, n) * sigma * jnp.sqrt((n - 1) / (1 - rho**2)), chances)


def position(chain: Finite, value: Array) -> Array:
    """The index of the nearest value."""
    if isinstance(chain, Discrete) and len(steps := set(np.diff(chain.values).round(12))) == 1:
        index = jnp.round((value - chain.values[0]) / steps.pop())
        return jnp.clip(index, 0, len(chain.values) - 1).astype(int)
    if len(chain.values) > FEW:
        order = jnp.argsort(chain.values)
        ordered = jnp.asarray(chain.values)[order]
        midpoints = (ordered[:-1] + ordered[1:]) / 2
        return order[jnp.searchsorted(midpoints, value, method="scan_unrolled")]
    index, least = jnp.zeros(value.shape, int), jnp.abs(chain.values[0] - value)
    for i in range(1, len(chain.values)):
        gap = jnp.abs(chain.values[i] - value)
        index, least = jnp.where(gap < least, i, index), jnp.minimum(gap, least)
    return index


def has_one_matrix(entry: Finite) -> bool:
    return np.ndim(entry.probabilities) == 2


def are_chances(row: Array) -> Array:
    return (jnp.abs(row.sum() - 1) <= ROUNDING) & (row.min() >= 0)


def value_at(values: Any, index: Array) -> Array:
    """values[index]. A few are chosen among, since XLA does not vectorize code with a lookup."""
    if len(values) > FEW:
        return jnp.asarray(values)[index]
    found = jnp.broadcast_to(jnp.asarray(values[0], float), index.shape)
    for i in range(1, len(values)):
        found = jnp.where(index == i, values[i], found)
    return found


def pick(chances: Array, normal: Array) -> Array:
    """An index with these chances, from a standard normal shock."""
    centred = jax.lax.erf((normal / np.sqrt(2)).astype(jnp.float32)).astype(float)
    uniform = jnp.clip((1 + centred) / 2, 1e-12, 1 - 1e-12)  # several times as fast as ndtr
    if len(chances) > FEW:
        return jnp.sum(jnp.cumsum(chances)[:-1] < uniform * chances.sum())
    *below, total = accumulate(chances)
    return sum(((one < uniform * total).astype(int) for one in below), jnp.zeros((), int))


def check_values(what: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all() or not 1 < len(set(values)) == len(values):
        raise ModelError(
            f"{what} has the values {given}. Give two or more finite numbers, all different."
        )
    return values


def check_chain(name: str, chain: MarkovChain) -> None:
    values = check_values(f"The Markov chain '{name}'", chain.values)
    if callable(chain.probabilities):
        return
    chances = np.asarray(chain.probabilities, float)
    if chances.shape[-2:] != (len(values),) * 2 or chances.ndim > 3:
        raise ModelError(
            f"The Markov chain '{name}' has {len(values)} values and probabilities of shape "
            f"{chances.shape}. Give a row and a column for each value."
        )
    if not (chances >= 0).all() or not np.allclose(chances.sum(-1), 1, atol=ROUNDING, rtol=0):
        raise ModelError(
            f"The rows of probabilities in the Markov chain '{name}' sum to {chances.sum(-1)}, and "
            f"the least entry is {chances.min():g}. Row i must hold the chances of moving from "
            "value i: transpose the matrix if its columns sum to 1."
        )
