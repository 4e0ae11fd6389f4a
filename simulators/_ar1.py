"""The AR(1) of Wei and Jiang (2024), section 3."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

# The rows of their Table 2: name → the powers of y[i] and y[i - k], and the lags k.
MOMENTS = {
    1: {"product": (1, 1, [1])},
    2: {"product": (1, 1, [1]), "square": (1, 1, [0])},
    3: {"product": (1, 1, [1, 2, 3])},
    4: {"product": (1, 1, list(range(1, 11)))},
    5: {"product": (1, 1, [1]), "square_by_lag": (2, 1, [1]), "by_squared_lag": (1, 2, [1])},
    6: {
        "product": (1, 1, [1, 2, 3]),
        "square_by_lag": (2, 1, [1, 2, 3]),
        "by_squared_lag": (1, 2, [1, 2, 3]),
    },
}


def ar1(n: int = 100, *, moments: int = 1) -> ss.Model:
    """The AR(1) of Wei and Jiang (2024).

    The data is a vector with y[i] = beta y[i-1] + e[i], from its stationary distribution.
    `moments` is a row of the paper's Table 2, from 1 to 6, with 1, 2, 3, 10, 3 or 9 statistics.
    """
    if moments not in MOMENTS:
        raise ValueError(f"moments must be a row of the table, from 1 to 6; got {moments!r}.")

    def simulate(key: Array, params: dict[str, Array]) -> Array:
        beta, e = params["beta"], jax.random.normal(key, (n,))

        def period(y_before: Array, e: Array) -> tuple[Array, Array]:
            y = beta * y_before + e  # (8)
            return y, y

        y_first = e[0] / jnp.sqrt(1 - beta**2)  # from the stationary distribution
        return jnp.append(y_first, jax.lax.scan(period, y_first, e[1:])[1])

    def summarize(y: Array) -> dict[str, Array]:
        y = jnp.asarray(y)
        return {
            name: jnp.stack([jnp.mean(y[k:] ** now * y[: n - k] ** then) for k in lags]).squeeze()
            for name, (now, then, lags) in MOMENTS[moments].items()
        }

    return ss.Model(prior={"beta": dist.Uniform(0, 0.9)}, simulate=simulate, summarize=summarize)
