"""Awkward but valid models, with data and the exact posterior's mean and sd for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.stats
from known import grid_moments

import sbi_struct as ss


class Case(NamedTuple):
    model: ss.Model
    posteriors: list  # of (data, mean, sd)


def located(scale=1.0, summarize=lambda y: {"y": y}):
    """y = a + 0.1 e with a uniform prior, so the posterior is N(y, 0.1²) inside it."""
    return ss.Model(
        {"a": dist.Uniform(-scale, scale)},
        lambda key, p: p["a"] / scale + 0.1 * jax.random.normal(key),
        summarize,
    )


def wild_statistics():
    def summarize(y):
        return {
            "wide": 10 ** (4.5 * y[0]),
            "cauchy": jnp.tan(np.pi * (jax.scipy.stats.norm.cdf(y[1]) - 0.5)),
        }

    model = ss.Model(
        {"a": dist.Uniform(-1, 1), "b": dist.Normal(0, 0.96)},
        lambda key, p: (
            jnp.stack([p["a"], p["b"]]) + jnp.array([0.1, 0.28]) * jax.random.normal(key, (2,))
        ),
        summarize,
    )
    data = [-0.5, 0.4], [0.4, -1.0]
    return Case(model, [(y, [y[0], 0.96**2 * y[1]], [0.1, 0.96 * 0.28]) for y in data])


def failing_count():
    def simulate(key, p):
        return jnp.where(p["a"] > 0.7, jnp.nan, jax.random.bernoulli(key, p["a"], (30,)) * 1.0)

    model = ss.Model({"a": dist.Uniform(0, 1)}, simulate, lambda y: {"count": y.sum()})
    a = np.linspace(1e-4, 0.7, 1000)
    exact = {count: grid_moments(scipy.stats.binom.logpmf(count, 30, a), a) for count in (10, 19)}
    return Case(model, [(np.arange(30) < count, *exact[count]) for count in exact])


def ordered_and_idle():
    model = ss.Model(
        {"b": dist.Normal(jnp.zeros(2), 1), "idle": dist.HalfNormal(2)},
        lambda key, p: p["b"] + 0.3 * jax.random.normal(key, (2,)),
        lambda y: {"y": y},
        constraint=lambda p: p["b"][0] < p["b"][1],
    )
    exact = np.random.default_rng(0).normal([0.2 / 1.09, 0.4 / 1.09], 0.3 / 1.09**0.5, (200_000, 2))
    exact, prior = exact[exact[:, 0] < exact[:, 1]], scipy.stats.halfnorm(scale=2)
    return Case(model, [([0.2, 0.4], [*exact.mean(0), prior.mean()], [*exact.std(0), prior.std()])])


VARIANCE_OF_SUM = 1 / (25 + 1 / 2)


def only_a_sum():
    model = ss.Model(
        {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
        lambda key, p: p["a"] + p["b"] + jax.random.normal(key, (25,)),
        lambda y: {"moments": ss.stats.moments(y)[:3]},
    )
    y = np.random.default_rng(0).normal(1, 1, 25)
    mean, sd = 25 * VARIANCE_OF_SUM * y.mean() / 2, np.sqrt(1 / 2 + VARIANCE_OF_SUM / 4)
    return Case(model, [(y, mean, sd)])
