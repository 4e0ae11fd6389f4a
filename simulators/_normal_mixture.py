"""The mixture of normals of Creel (2021), section 4.3."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss


def normal_mixture(n: int = 1000) -> ss.Model:
    """The mixture of normals of Creel (2021).

    A value is N(mu1, sigma1²) with probability p, and otherwise N(mu1 - mu2, (sigma1 + sigma2)²).
    Positive parameters give the first component the higher mean and the lower sd, which
    identifies the labels. The data is a vector of `n` values. There are 15 statistics.
    """

    def simulate(key: Array, params: dict[str, Array]) -> Array:
        p = {name: jnp.float32(value) for name, value in params.items()}
        choice, shock = jax.random.split(key)
        second = jax.random.uniform(choice, (n,), jnp.float32) >= p["p"]
        mu = p["mu1"] - second * p["mu2"]
        sigma = p["sigma1"] + second * p["sigma2"]
        return mu + sigma * jax.random.normal(shock, (n,), jnp.float32)

    def summarize(y: Array) -> dict[str, Array]:
        moments = zip(("mean", "sd", "skewness", "kurtosis"), ss.stats.moments(y), strict=True)
        return {**dict(moments), "deciles": ss.stats.quantile(y, np.linspace(0, 1, 11))}

    return ss.Model(
        prior={
            "mu1": dist.Uniform(0, 3),
            "mu2": dist.Uniform(0, 3),
            "sigma1": dist.Uniform(0, 1),
            "sigma2": dist.Uniform(0, 3),
            "p": dist.Uniform(0.05, 0.95),
        },
        simulate=simulate,
        summarize=summarize,
    )
