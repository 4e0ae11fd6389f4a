"""Moments and correlations of series."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.options import check_count
from sbi_struct.stats.weighting import By, Groups, Selection, floats, present, vector, weighted_mean


def _lags(lags: int | Sequence[int], n: int, first: int) -> list[int]:
    if isinstance(lags, Integral | int):
        check_count("lags", lags, least=first)
        lags = range(first, int(lags) + 1)
    chosen = [int(lag) for lag in lags]
    if not chosen or max(map(abs, chosen)) >= n:
        raise ValueError(f"Lags must be shorter than the series of {n} values; got {chosen}.")
    return chosen


def mean(
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The mean of a series or a panel. Every other building block takes the same four options.

    With any of them, a block also takes a panel [unit, period], which it pools. An option has the
    axes of the data, of length 1 where it does not vary.

    Args:
        weights: Survey weights, of any scale.
        where: Which entries count. The others may be NaN.
        by: Each entry's group, as a number. The result gains a first axis for the group, and is
            NaN for an empty one. A tuple of them gives an axis for each.
        groups: With `by`, the groups' numbers, or their count if they run from 0.

    Example:
        wages = ss.stats.mean(wage, weights=w, where=works, by=age_group, groups=7)
    """
    x = floats(x)
    return Selection(weights, where, by, groups).apply(partial(weighted_mean, x), x.shape)


def moments(
    x: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The mean, sd, skewness and kurtosis (3 for a normal) of a series, all with divisor n.

    The options are those of `mean`.

    Example:
        mean, sd, skewness, kurtosis = ss.stats.moments(y)
    """
    if (selection := Selection(weights, where, by, groups)).plain:
        return _moments(vector(x), jnp.mean)
    x = floats(x)
    return selection.apply(lambda w: _moments(present(x, w), partial(weighted_mean, w=w)), x.shape)


def _moments(x: Array, average: Callable[[Array], Array]) -> Array:
    centred = x - average(x)
    sd = jnp.sqrt(average(centred**2))
    unit = centred / sd
    return jnp.stack([average(x), sd, average(unit**3), average(unit**4)])


def cross_covariance(
    x: ArrayLike,
    y: ArrayLike,
    lags: int | Sequence[int] = 0,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The covariances of x[t] with y[t - lag], with divisor n.

    `lags` is a count, for lags 0 to `lags`, or a list, in which a negative lag is a lead. With the
    options of `mean`, each is instead an average over the pairs in which both periods count, so
    that gaps do not shrink it. A pair has the weight of its later period.

    Example:
        lead, same, lag = ss.stats.cross_covariance(x, y, [-1, 0, 1])
    """
    selection = Selection(weights, where, by, groups)
    x, y = selection.series(x), selection.series(y)
    if x.shape != y.shape:
        raise ValueError(f"The series must have one length; got {x.shape} and {y.shape}.")
    n, chosen = x.shape[-1], _lags(lags, x.shape[-1], first=0)

    def weighted(w: Array) -> Array:
        dx, dy = (present(one - weighted_mean(one, w), w) for one in (x, y))

        def at(lag: int, late: Array, early: Array) -> Array:
            products = late[..., lag:] * early[..., : n - lag]
            return weighted_mean(products, present(w[..., lag:], w[..., : n - lag]))

        return jnp.stack([at(lag, dx, dy) if lag >= 0 else at(-lag, dy, dx) for lag in chosen])

    if not selection.plain:
        return selection.apply(weighted, x.shape)
    # One product with the lagged series, padded with zeros, is faster than a sum for each lag.
    most = max(map(abs, chosen))
    padded = jnp.pad(y - y.mean(), most)
    return jnp.stack([padded[most - lag : most - lag + n] for lag in chosen]) @ (x - x.mean()) / n


def autocorrelation(
    x: ArrayLike,
    lags: int | Sequence[int] = 1,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The autocorrelations of a series at lags 1 to `lags`, or at the listed lags.

    The options are those of `cross_covariance`.

    Example:
        first, fourth = ss.stats.autocorrelation(y, [1, 4])
    """
    selection = Selection(weights, where, by, groups)
    x = selection.series(x)
    chosen = [0, *_lags(lags, x.shape[-1], first=1)]
    covariances = cross_covariance(x, x, chosen, **selection._asdict())
    return covariances[..., 1:] / covariances[..., :1]


def partial_autocorrelation(
    x: ArrayLike,
    lags: int | Sequence[int] = 1,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """Yule-Walker partial autocorrelations at lags 1 to `lags`, or at the listed lags.

    The options are those of `cross_covariance`.
    """
    selection = Selection(weights, where, by, groups)
    x = selection.series(x)
    chosen = _lags(lags, x.shape[-1], first=1)
    check_count("Each lag", min(chosen))

    def recursion(acf: Array) -> Array:  # of Durbin and Levinson
        ar, found = acf[:1], [acf[0]]
        for order in range(1, max(chosen)):
            known = acf[:order]
            last = (acf[order] - jnp.sum(ar * known[::-1])) / (1 - jnp.sum(ar * known))
            ar = jnp.append(ar - last * ar[::-1], last)
            found.append(last)
        return jnp.stack([found[lag - 1] for lag in chosen])

    acf = autocorrelation(x, max(chosen), **selection._asdict()).astype(float)
    return jnp.vectorize(recursion, signature="(n)->(k)")(acf).astype(x.dtype)


def moving_average(
    x: ArrayLike,
    window: int,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Array:
    """The mean of each `window` consecutive values of a series: n - window + 1 of them.

    The options are those of `mean`, except that each unit of a panel keeps its own averages.
    """
    selection = Selection(weights, where, by, groups)
    x = selection.series(x)
    check_count("window", window)
    if window > (n := x.shape[-1]):
        raise ValueError(f"A window of {window} is longer than the series of {n} values.")

    def sums(x: Array) -> Array:
        if window > 32:
            sizes = (*[1] * (x.ndim - 1), window)
            return jax.lax.reduce_window(x, 0.0, jax.lax.add, sizes, (1,) * x.ndim, "VALID")
        count = n - window + 1
        return sum((x[..., shift : shift + count] for shift in range(1, window)), x[..., :count])

    if selection.plain:
        return sums(x) / window
    return selection.apply(lambda w: sums(w * present(x, w)) / sums(w), x.shape)
