"""Exact quantiles. Unless they are weighted they need no sort, which is slow in XLA on the CPU."""

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.stats.weighting import By, Groups, Selection, floats, vector

_MOST_BY_BISECTION = 32  # past this many quantiles, one sort is cheaper
_SLICES = 16
_ROUNDING = -1e-10, 1e-10  # of a sum of weights


def quantile(
    x: ArrayLike,
    q: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The quantiles `q` of a series, as `numpy.quantile` gives them.

    The options are those of `mean`. With `weights`, a quantile is the least value at which the
    weighted share reaches `q`, or the middle of two if it equals `q` between them, as in Stata and
    statsmodels. For equal weights, the two definitions give the same median.

    Example:
        lower, median, upper = ss.stats.quantile(y, [0.25, 0.5, 0.75])
    """
    with jax.ensure_compile_time_eval():
        levels = jnp.asarray(q, float)
        if not isinstance(levels, jax.core.Tracer) and not jnp.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"Quantile levels must lie between 0 and 1; got {levels.tolist()}.")
    if (selection := Selection(weights, where, by, groups)).plain:
        x = vector(x)
        if levels.size > _MOST_BY_BISECTION:
            return jnp.quantile(x, levels).astype(x.dtype)
        return _interpolated(x, levels, len(x))
    values = floats(x)
    order = None if weights is None else jnp.argsort(jax.lax.stop_gradient(values.ravel()))

    def among(w: Array) -> Array:
        w = w.ravel()
        own = jnp.where(w != 0, values.ravel(), jnp.inf)  # those that do not count come last
        if order is None:
            found = _interpolated(own, levels, jnp.sum(w != 0))
        else:
            found = _weighted(own[order], levels, w[order].astype(float))
        return jnp.where(w.sum() > 0, found, jnp.nan)

    return selection.apply(among, values.shape)


def _weighted(x: Array, levels: Array, w: Array) -> Array:
    """For values in order. With weights, one sort serves all groups faster than bisection does."""
    F, level = jnp.cumsum(w) / w.sum(), levels.reshape(-1, 1)
    reaches, passes = (jnp.where(level + gap < F, x, jnp.inf).min(1) for gap in _ROUNDING)
    value = (reaches + jnp.where(level[:, 0] < 1, passes, reaches)) / 2
    return jnp.where(jnp.isnan(x).any(), jnp.nan, value).reshape(levels.shape)


def _interpolated(x: Array, levels: Array, n: Array | int) -> Array:
    """The quantiles of the `n` smallest values."""
    place = levels.ravel() * (n - 1)
    rank = jnp.floor(place).astype(jnp.int32)
    weight = (place - rank).astype(x.dtype)
    keys = _ordered_integers(jax.lax.stop_gradient(x))
    at_most = keys <= _smallest_key(keys, rank)[:, None]
    # Read back from x by max and min, so that derivatives reach the two values used.
    below = jnp.where(at_most, x, -jnp.inf).max(1)
    above = jnp.where(at_most, jnp.inf, x).min(1)
    tied = at_most.astype(jnp.int32).sum(1, jnp.int32) > rank + 1
    above = jnp.where(tied | (weight == 0), below, above)
    value = jnp.where(above == below, below, below + weight * (above - below))
    return jnp.where(jnp.isnan(x).any(), jnp.nan, value).reshape(levels.shape)


def _ordered_integers(x: Array) -> Array:
    """Unsigned integers in the same order as the floats."""
    bits = 8 * x.dtype.itemsize
    raw = jax.lax.bitcast_convert_type(x, jnp.dtype(f"uint{bits}"))
    sign = jnp.asarray(1 << (bits - 1), raw.dtype)
    return jnp.where(raw >= sign, ~raw, raw | sign)


def _smallest_key(keys: Array, rank: Array) -> Array:
    """The key of each zero-based rank, found one bit at a time by counting."""
    bits = 8 * keys.dtype.itemsize
    # Adding slices elementwise before the sum lets XLA vectorise the count: 2.5 times faster.
    largest = jnp.asarray(2**bits - 1, keys.dtype)
    slices = jnp.pad(keys, (0, -len(keys) % _SLICES), constant_values=largest).reshape(_SLICES, -1)

    def narrow(step: Array, found: Array) -> Array:
        trial = found | (jnp.ones_like(found) << (bits - 1 - step).astype(keys.dtype))
        smaller = sum((part < trial[:, None]).astype(jnp.int32) for part in slices)
        return jnp.where(jnp.sum(smaller, 1, jnp.int32) <= rank, trial, found)

    return jax.lax.fori_loop(0, bits, narrow, jnp.zeros(rank.shape, keys.dtype))
