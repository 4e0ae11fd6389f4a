"""Least-squares auxiliary models."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.options import check_count
from sbi_struct.stats.series import floats, vector


class Regression(NamedTuple):
    """An OLS fit. The constant, if any, comes first. Compiled code skips unused fields."""

    coefficients: Array
    residuals: Array
    residual_sd: Array  # with divisor n minus the number of coefficients
    r_squared: Array  # about zero, not the mean, when there is no constant
    robust_covariance: Array  # White's, without a small-sample correction


class VectorAutoregression(NamedTuple):
    intercept: Array
    coefficients: Array  # [lag - 1, equation, variable]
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


def _least_squares(y: Array, x: Array, constant: bool) -> tuple[Array, Array, Array]:
    """Coefficients, residuals, and each row's weight in each coefficient. `y` is a matrix."""
    n = len(y)
    if len(x) != n or n <= x.shape[1] + constant:
        raise ValueError(
            f"Cannot regress {n} values on regressors of shape {x.shape}: they need the same "
            "number of rows, and more rows than coefficients."
        )
    x_mean, y_mean = constant * x.mean(0), constant * y.mean(0)
    x, y = x - x_mean, y - y_mean  # centring keeps float32 data accurate
    inverse = _inverse(x.T @ x)
    slopes = (inverse @ (x.T @ y)).astype(y.dtype)
    weights = x @ inverse.astype(y.dtype)
    residuals = y - x @ slopes
    if not constant:
        return slopes, residuals, weights
    coefficients = jnp.vstack([y_mean - x_mean @ slopes, slopes])
    return coefficients, residuals, jnp.column_stack([1 / n - weights @ x_mean, weights])


def ols(y: ArrayLike, x: ArrayLike, constant: bool = True) -> Regression:
    """Regress `y` on `x`: one series, a list of series, or a matrix with a column for each.

    Collinear regressors give NaN.

    Example:
        intercept, slope = ss.stats.ols(y[1:], y[:-1]).coefficients
    """
    y = vector(y)
    coefficients, residuals, weights = _least_squares(y[:, None], _columns(x), constant)
    unexplained, influence = jnp.sum(residuals**2), weights * residuals
    return Regression(
        coefficients[:, 0],
        residuals[:, 0],
        jnp.sqrt(unexplained / (len(y) - len(coefficients))),
        1 - unexplained / jnp.sum((y - constant * y.mean()) ** 2),
        influence.T @ influence,
    )


def vector_autoregression(x: ArrayLike, lags: int = 1) -> VectorAutoregression:
    """Fit a VAR with a constant to a list of series, or to a matrix with a column for each.

    Example:
        first_lag, second_lag = ss.stats.vector_autoregression([x, y], lags=2).coefficients
    """
    check_count("lags", lags)
    x = _columns(x)
    width = x.shape[1]
    past = jnp.hstack([x[lags - lag : -lag] for lag in range(1, lags + 1)])
    coefficients, residuals, _ = _least_squares(x[lags:], past, constant=True)
    return VectorAutoregression(
        coefficients[0],
        coefficients[1:].reshape(lags, width, width).transpose(0, 2, 1),
        residuals,
        residuals.T @ residuals / (len(residuals) - len(coefficients)),
    )
