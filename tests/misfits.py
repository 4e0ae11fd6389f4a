"""Models beside data that they cannot match, where the parameters still have a true value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import signal, stats

import sbi_struct as ss


class Case(NamedTuple):
    model: ss.Model
    truth: dict
    draw: Any  # a dataset from a NumPy generator
    population: dict  # the statistics' limits in the data
    wrong: list  # the statistics that the model gets wrong
    block: Any = None  # for a bootstrap covariance

    def datasets(self, count, seed=0):
        rng = np.random.default_rng(seed)
        return [self.draw(rng) for _ in range(count)]


def moving_average():
    """An MA(1) with unit shocks, given white noise of variance 1.3."""

    def simulate(key, p):
        e = jax.random.normal(key, (1001,), jnp.float32).astype(float)
        return e[1:] + p["theta"] * e[:-1]

    model = ss.Model(
        {"theta": dist.Uniform(-1, 1)},
        simulate,
        lambda y: {"variance": jnp.mean(y**2), "autocovariance": jnp.mean(y[1:] * y[:-1])},
    )
    population = {"variance": 1.3, "autocovariance": 0.0}
    return Case(
        model,
        {"theta": 0.0},
        lambda rng: rng.normal(0, 1.3**0.5, 1000),
        population,
        ["variance"],
        20,
    )


def normal_mean():
    """N(mu, 1), given 100 draws of variance 3."""
    model = ss.Model(
        {"mu": dist.Uniform(-5, 5)},
        lambda key, p: p["mu"] + jax.random.normal(key, (100,)),
        lambda y: {"mean": y.mean(), "variance": y.var()},
    )
    population = {"mean": 1.0, "variance": 2.97}
    return Case(
        model, {"mu": 1.0}, lambda rng: rng.normal(1, 3**0.5, 100), population, ["variance"]
    )


def noisy_series(error=1.0, n=4000):
    """An AR(1), given one that is measured with error. That adds to the variance alone."""
    rho = 0.7

    def simulate(key, p):
        e = p["sigma"] * jax.random.normal(key, (n + 50,), jnp.float32).astype(float)
        return jax.lax.scan(lambda y, e: (p["rho"] * y + e,) * 2, 0.0, e)[1][50:]

    def summarize(y):
        lagged = [jnp.mean(y[lag:] * y[:-lag]) for lag in range(1, 5)]
        return {"variance": jnp.mean(y**2), "autocovariance": jnp.stack(lagged)}

    def draw(rng):
        return signal.lfilter([1], [1, -rho], rng.normal(size=n + 50))[50:] + rng.normal(
            0, error, n
        )

    model = ss.Model(
        {"rho": dist.Uniform(0, 0.95), "sigma": dist.Uniform(0.3, 2)}, simulate, summarize
    )
    covariances = rho ** np.arange(5) / (1 - rho**2)
    population = {"variance": covariances[0] + error**2, "autocovariance": covariances[1:]}
    return Case(model, {"rho": rho, "sigma": 1.0}, draw, population, ["variance"], 100)


def top_earners():
    """Lognormal wages, given wages of which the top 3% are three times as high as that."""
    levels, top = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), stats.norm.ppf(0.97)

    def draw(rng):
        e = rng.normal(size=1000)
        return np.exp(3 + 0.5 * e) * np.where(e > top, 3, 1)

    model = ss.Model(
        {"mu": dist.Uniform(2, 4), "sigma": dist.Uniform(0.2, 1)},
        lambda key, p: jnp.exp(p["mu"] + p["sigma"] * jax.random.normal(key, (1000,), jnp.float32)),
        lambda w: {"mean": w.mean(), "quantiles": ss.stats.quantile(jnp.float32(w), levels)},
    )
    mean = np.exp(3.125) * (1 + 2 * stats.norm.sf(top - 0.5))
    population = {"mean": mean, "quantiles": np.exp(3 + 0.5 * stats.norm.ppf(levels))}
    return Case(model, {"mu": 3.0, "sigma": 0.5}, draw, population, ["mean"])


CASES = [moving_average, normal_mean, noisy_series, top_earners]
