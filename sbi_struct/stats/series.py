"""Moments and correlations of series."""

from collections.abc import Sequence
from numbers import Integral

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.options import check_count


def floats(x: ArrayLike) -> Array:
    """`x` as a float array, keeping float32 where it was chosen."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def vector(x: ArrayLike) -> Array:
    """`x` as one series of floats."""
    x = floats(x)
    if x.ndim != 1:
        raise ValueError(f"Expected one series; got shape {x.shape}. Use jax.vmap for several.")
    return x


def _lags(lags: int | Sequence[int], n: int, first: int) -> list[int]:
    if isinstance(lags, Integral | int):
        check_count("lags", lags, least=first)
        lags = range(first, int(lags) + 1)
    chosen = [int(lag) for lag in lags]
    if not chosen or max(map(abs, chosen)) >= n:
        raise ValueError(f"Lags must be shorter than the series of {n} values; got {chosen}.")
    return chosen


def moments(x: ArrayLike) -> Array:
    """The mean, sd, skewness and kurtosis (3 for a normal) of a series, all with divisor n.

    Example:
        mean, sd, skewness, kurtosis = ss.stats.moments(y)
    """
    x = vector(x)
    centred = x - x.mean()
    sd = jnp.sqrt(jnp.mean(centred**2))
    unit = centred / sd
    return jnp.stack([x.mean(), sd, jnp.mean(unit**3), jnp.mean(unit**4)])


def cross_covariance(x: ArrayLike, y: ArrayLike, lags: int | Sequence[int] = 0) -> Array:
    """The covariances of x[t] with y[t - lag], with divisor n.

    `lags` is a count, for lags 0 to `lags`, or a list, in which a negative lag is a lead.

    Example:
        lead, same, lag = ss.stats.cross_covariance(x, y, [-1, 0, 1])
    """
    x, y = vector(x), vector(y)
    n = len(x)
    if len(y) != n:
        raise ValueError(f"The series must have one length; got {n} and {len(y)}.")
    x, y = x - x.mean(), y - y.mean()
    pairs = [(x, y, lag) if lag >= 0 else (y, x, -lag) for lag in _lags(lags, n, first=0)]
    return jnp.stack([jnp.sum(late[lag:] * early[: n - lag]) for late, early, lag in pairs]) / n


def autocorrelation(x: ArrayLike, lags: int | Sequence[int] = 1) -> Array:
    """The autocorrelations of a series at lags 1 to `lags`, or at the listed lags.

    Example:
        first, fourth = ss.stats.autocorrelation(y, [1, 4])
    """
    x = vector(x)
    covariances = cross_covariance(x, x, [0, *_lags(lags, len(x), first=1)])
    return covariances[1:] / covariances[0]


def partial_autocorrelation(x: ArrayLike, lags: int | Sequence[int] = 1) -> Array:
    """Yule-Walker partial autocorrelations at lags 1 to `lags`, or at the listed lags."""
    x = vector(x)
    chosen = _lags(lags, len(x), first=1)
    check_count("Each lag", min(chosen))
    acf = autocorrelation(x, max(chosen)).astype(float)
    ar, partial = acf[:1], [acf[0]]
    for order in range(1, max(chosen)):  # the Durbin-Levinson recursion
        known = acf[:order]
        last = (acf[order] - jnp.sum(ar * known[::-1])) / (1 - jnp.sum(ar * known))
        ar = jnp.append(ar - last * ar[::-1], last)
        partial.append(last)
    return jnp.stack([partial[lag - 1] for lag in chosen]).astype(x.dtype)


def moving_average(x: ArrayLike, window: int) -> Array:
    """The mean of each `window` consecutive values of a series: n - window + 1 of them."""
    x = vector(x)
    check_count("window", window)
    if window > len(x):
        raise ValueError(f"A window of {window} is longer than the series of {len(x)} values.")
    if window > 32:
        return jax.lax.reduce_window(x, 0.0, jax.lax.add, (window,), (1,), "VALID") / window
    count = len(x) - window + 1
    return sum((x[shift : shift + count] for shift in range(1, window)), x[:count]) / window
