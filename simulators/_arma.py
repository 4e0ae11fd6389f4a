"""The ARMA(1, 1) model of Creel (2021), section 4.2."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

BURN_IN = 50


def arma(n: int = 300) -> ss.Model:
    """The ARMA(1, 1) of Creel (2021), with 13 statistics.

    The data is a vector of `n` values x[t] = alpha x[t-1] + f[t] - beta f[t-1], where f is normal
    with variance sigma2.
    """

    def simulate(key: Array, params: dict[str, Array]) -> Array:
        e = jax.random.normal(key, (BURN_IN + n + 1,), jnp.float32).astype(float)
        f = jnp.sqrt(params["sigma2"]) * e
        moving_average = f[1:] - params["beta"] * f[:-1]

        def period(x_before: Array, moving_average: Array) -> tuple[Array, Array]:
            x = params["alpha"] * x_before + moving_average
            return x, x

        return jax.lax.scan(period, jnp.zeros(()), moving_average)[1][BURN_IN:]

    return ss.Model(
        prior={
            "alpha": dist.Uniform(-0.99, 0.99),
            "beta": dist.Uniform(-0.99, 0.99),
            "sigma2": dist.Uniform(0.0001, 4),
        },
        simulate=simulate,
        summarize=_summarize,
    )


def _summarize(x: Array) -> dict[str, Array]:
    """Moments, an AR(1) of the series, another of its residuals, and partial autocorrelations."""
    x = jnp.asarray(x)
    first = ss.stats.ols(x[1:], x[:-1], constant=False)
    second = ss.stats.ols(first.residuals[1:], first.residuals[:-1], constant=False)
    statistics = {
        "sd": x.std(),
        "correlation": ss.stats.cross_covariance(x[1:], x[:-1])[0] / (x[1:].std() * x[:-1].std()),
    }
    for name, fit in (("ar", first), ("residual_ar", second)):
        statistics[f"{name}_slope"] = fit.coefficients[0]
        statistics[f"{name}_slope_variance"] = fit.robust_covariance[0, 0]
        statistics[f"{name}_r_squared"] = fit.r_squared
    return statistics | {
        "residual_sd": second.residual_sd,
        "pacf": ss.stats.partial_autocorrelation(x, lags=4),
    }
