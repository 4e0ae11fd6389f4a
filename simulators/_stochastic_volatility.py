"""The stochastic volatility model of Creel (2021), section 4.1."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

BURN_IN = 100


def stochastic_volatility(n: int = 500) -> ss.Model:
    """The stochastic volatility model of Creel (2021), with 11 statistics.

    The data is a vector of `n` returns in percent, y[t] = phi exp(h[t] / 2) e[t], where
    h[t] = rho h[t-1] + sigma u[t].
    """

    def simulate(key: Array, params: dict[str, Array]) -> Array:
        phi, rho, sigma = (jnp.float32(params[name]) for name in ("phi", "rho", "sigma"))
        u, e = jnp.split(jax.random.normal(key, (BURN_IN + 2 * n,), jnp.float32), [BURN_IN + n])

        def period(h_before: Array, u: Array) -> tuple[Array, Array]:
            h = rho * h_before + sigma * u  # the log variance
            return h, h

        h = jax.lax.scan(period, jnp.float32(0), u)[1][BURN_IN:]
        return phi * jnp.exp(h / 2) * e

    return ss.Model(
        prior={
            "phi": dist.Uniform(0.05, 2),
            "rho": dist.Uniform(0, 0.999),
            "sigma": dist.Uniform(0.05, 1),
        },
        simulate=simulate,
        summarize=_summarize,
        # The stationary sd of h is below 5.
        constraint=lambda p: p["sigma"] < 5 * jnp.sqrt(1 - p["rho"] ** 2),
    )


def _summarize(y: Array) -> dict[str, Array]:
    """Moments of y and |y|, and a heterogeneous autoregression (HAR) of |y| on its past means."""
    size = jnp.abs(jnp.asarray(y))
    a = size / size.std()
    lower, upper = ss.stats.quantile(ss.stats.moving_average(a, 3), [0.25, 0.75])
    past = [ss.stats.moving_average(a[10 - window : -1], window) for window in (1, 4, 10)]
    har = ss.stats.ols(a[10:], past)
    return {
        "sd": jnp.asarray(y).std(),
        "abs_mean": size.mean(),
        "abs_sd": size.std(),
        "square_sd": (a**2).std(),
        "abs_acf": ss.stats.autocorrelation(a)[0],
        "quartile_ratio": jnp.log(upper / lower),
        "har": har.coefficients,
        "har_sd": har.residual_sd,
    }
