"""Least-squares auxiliary models."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.options import check_count
from sbi_struct.stats.weighting import By, Groups, Selection, floats, present, vector


class Regression(NamedTuple):
    """An OLS fit. Compiled code skips the fields that it does not use.

    Attributes:
        coefficients: The constant, if any, comes first.
        residuals: One for each observation.
        residual_sd: With divisor n minus the number of coefficients.
        r_squared: Without a constant, it is measured about zero and not about the mean.
        robust_covariance: White's, without a small-sample correction.
    """

    coefficients: Array
    residuals: Array
    residual_sd: Array
    r_squared: Array
    robust_covariance: Array


class VectorAutoregression(NamedTuple):
    """A fitted VAR.

    Attributes:
        intercept: Of each equation.
        coefficients: As [lag - 1, equation, variable].
        residuals: As [period, equation].
        residual_covariance: Between the equations.
    """

    intercept: Array
    coefficients: Array
    residuals: Array
    residual_covariance: Array


def _columns(x: Any) -> Array:
    """A matrix with one column a series, from a matrix, one series, or a list of series."""
    if isinstance(x, Sequence) and jnp.ndim(x[0]) == 1:
        return jnp.stack([vector(column) for column in x], axis=1)
    x = floats(x)
    return x[:, None] if x.ndim == 1 else x


def _inverse(gram: Array) -> Array:
    """The inverse of a small Gram matrix, in float64; NaN if its columns are collinear."""
    tolerance = 10 * jnp.finfo(gram.dtype).eps
    unit = jnp.diag(gram).astype(float) ** -0.5
    scale = jnp.outer(unit, unit)
    inverse = jnp.linalg.inv(gram * scale)
    inflation = jnp.diag(inverse)
    sound = jnp.all((inflation > 0) & (inflation * tolerance < 1))
    return jnp.where(sound, inverse * scale, jnp.nan)


def _mean(rows: Array, w: Array | None) -> Array:
    return rows.mean(0) if w is None else (w * rows).sum(0)


def _least_squares(
    y: Array, x: Array, constant: bool, w: Array | None = None
) -> tuple[Array, Array, Array]:
    """Coefficients, residuals, and each row's share in each coefficient. `y` is a matrix.

    Any weights `w` are a column that sums to 1.
    """
    n = len(y)
    if len(x) != n or n <= x.shape[1] + constant:
        raise ValueError(
            f"Cannot regress {n} values on regressors of shape {x.shape}: they need the same "
            "number of rows, and more rows than coefficients."
        )
    x_mean, y_mean = constant * _mean(x, w), constant * _mean(y, w)
    x, y = x - x_mean, y - y_mean  # centring keeps float32 data accurate
    wx = x if w is None else w * x
    inverse = _inverse(wx.T @ x)
    slopes = (inverse @ (wx.T @ y)).astype(y.dtype)
    shares = wx @ inverse.astype(y.dtype)
    residuals = y - x @ slopes if w is None else present(y - x @ slopes, w)
    if not constant:
        return slopes, residuals, shares
    coefficients = jnp.vstack([y_mean - x_mean @ slopes, slopes])
    in_constant = (1 / n if w is None else w[:, 0]) - shares @ x_mean
    return coefficients, residuals, jnp.column_stack([in_constant, shares])


def _panels(x: Any, shape: tuple[int, ...]) -> Array:
    """Regressors with a last axis for each, from that, one of this shape, or a list of them."""
    if isinstance(x, Sequence) and jnp.ndim(x[0]) == len(shape):
        return jnp.stack([jnp.broadcast_to(floats(one), shape) for one in x], -1)
    x = floats(x)
    x = x[..., None] if x.ndim == len(shape) else x
    if x.shape[:-1] != shape:
        raise ValueError(f"Cannot regress values of shape {shape} on regressors of {x.shape}.")
    return x


def _pooled(y: Array, x: Array, w: Array | None) -> tuple[Array, Array, Array | None, Array | int]:
    """y and x as rows, any weights as a column that sums to 1, and how many rows count."""
    if w is None:
        return y, x, None, len(y)
    w = w.reshape(-1, 1)
    y, x = (present(a.reshape(len(w), -1), w) for a in (y, x))
    return y, x, w / w.sum(), jnp.sum(w != 0)


def ols(
    y: ArrayLike,
    x: ArrayLike,
    constant: bool = True,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> Regression:
    """Regress `y` on `x`: one series, a list of series, or a matrix with a column for each.

    Collinear regressors give NaN. With the options of `mean` it is weighted least squares, in which
    n counts the entries that have a weight, and the others have a residual of zero.

    Example:
        intercept, slope = ss.stats.ols(y[1:], y[:-1]).coefficients
    """
    if (selection := Selection(weights, where, by, groups)).plain:
        return _ols(vector(y), _columns(x), constant)
    y = floats(y)
    return selection.apply(partial(_ols, y, _panels(x, y.shape), constant), y.shape)


def _ols(y: Array, x: Array, constant: bool, weights: Array | None = None) -> Regression:
    rows, x, w, n = _pooled(y[..., None], x, weights)
    coefficients, residuals, shares = _least_squares(rows, x, constant, w)
    unexplained, influence = _mean(residuals**2, w)[0], shares * residuals
    return Regression(
        coefficients[:, 0],
        residuals.reshape(y.shape),
        jnp.sqrt(unexplained * _correction(n, len(coefficients))),
        1 - unexplained / _mean((rows - constant * _mean(rows, w)) ** 2, w)[0],
        influence.T @ influence,
    )


def _correction(n: Array | int, coefficients: int) -> Array | float:
    """For the degrees of freedom. Without weights, `_least_squares` has refused too few rows."""
    if isinstance(n, int):
        return n / (n - coefficients)
    return jnp.where(n > coefficients, n / (n - coefficients), jnp.nan)


def vector_autoregression(
    x: ArrayLike,
    lags: int = 1,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    by: By = None,
    groups: Groups = None,
) -> VectorAutoregression:
    """Fit a VAR with a constant to a list of series, or to a matrix with a column for each.

    With the options of `mean`, `x` may be a list of panels. A period counts if its lags do too.

    Example:
        first_lag, second_lag = ss.stats.vector_autoregression([x, y], lags=2).coefficients
    """
    check_count("lags", lags)
    selection, listed = Selection(weights, where, by, groups), isinstance(x, Sequence)
    series: Any = x
    series = _panels(x, jnp.shape(series[0])) if listed and not selection.plain else _columns(x)
    width, now = series.shape[-1], series[..., lags:, :]
    past = jnp.concatenate([series[..., lags - j : -j, :] for j in range(1, lags + 1)], -1)

    def fitted(weights: Array | None = None) -> VectorAutoregression:
        if weights is not None:
            earlier = (weights[..., lags - j : -j] for j in range(1, lags + 1))
            weights = reduce(present, earlier, weights[..., lags:])
        y, x, w, n = _pooled(now, past, weights)
        coefficients, e, _ = _least_squares(y, x, True, w)
        covariance = (e / n if w is None else w * e).T @ e * _correction(n, len(coefficients))
        by_lag = coefficients[1:].reshape(lags, width, width).transpose(0, 2, 1)
        return VectorAutoregression(coefficients[0], by_lag, e.reshape(now.shape), covariance)

    return fitted() if selection.plain else selection.apply(fitted, series.shape[:-1])
