"""Awkward but valid models, for every backend. Each model has several awkward features."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from known import (
    POSTERIORS,
    SMALL_BUDGETS,
    assert_close,
    grid_moments,
    mentions,
    quietly,
    small_estimator,
    small_fit,
)
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", POSTERIORS)]


def located(scale=1.0, summarize=lambda y: {"y": y}):
    """y = a + 0.1 e with a uniform prior, so the posterior is N(y, 0.1²) inside it."""
    return ss.Model(
        {"a": dist.Uniform(-scale, scale)},
        lambda key, p: p["a"] / scale + 0.1 * jax.random.normal(key),
        summarize,
    )


def test_one_parameter_and_one_statistic_in_any_units(name):
    plain = small_fit(name, located()).infer(0.3, progress=False)
    assert plain.covariance.shape == (1, 1) and plain.draws["a"].ndim == 2
    assert_close(plain, 0.3, 0.1)

    def summarize(y):
        return {"one": 1.0, "m": 1e6 * y, "2m": 2e6 * y, "cube": y**3}

    with pytest.warns(ss.InferenceWarning) as caught:
        fit = small_estimator(name).fit(located(1e6, summarize), SMALL_BUDGETS[name], 0, False)
    scaled = fit.infer(0.3, progress=False)
    assert [str(warning.message) for warning in caught] == scaled.warnings
    assert mentions(scaled.warnings, "'one'", "constant")
    assert mentions(scaled.warnings, "'2m' is redundant", "'m'")
    assert mentions(scaled.warnings, "'cube' is redundant", "'m'")
    assert_allclose(scaled.summary().iloc[0, :4] / 1e6, plain.summary().iloc[0, :4], atol=0.01)


def test_nine_orders_of_magnitude_and_cauchy_tails(name):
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
    fit = small_fit(name, model)
    for y in ([-0.5, 0.4], [0.4, -1.0]):
        assert_close(fit.infer(y, progress=False), [y[0], 0.96**2 * y[1]], [0.1, 0.96 * 0.28])


def test_failures_remove_their_region_and_a_count_works(name):
    def simulate(key, p):
        return jnp.where(p["a"] > 0.7, jnp.nan, jax.random.bernoulli(key, p["a"], (30,)) * 1.0)

    fit = small_fit(
        name, ss.Model({"a": dist.Uniform(0, 1)}, simulate, lambda y: {"count": y.sum()})
    )
    assert mentions(fit.warnings, "'count' is NaN", "all with a > 0.7", "left out")
    a = np.linspace(1e-4, 0.7, 1000)
    for count in (10, 19):
        result = quietly(fit.infer, np.arange(30) < count)
        assert result.warnings[0] == fit.warnings[0]
        assert_close(result, *grid_moments(scipy.stats.binom.logpmf(count, 30, a), a))


def test_vector_and_unbounded_priors_a_constraint_and_an_idle_parameter(name):
    model = ss.Model(
        {"b": dist.Normal(jnp.zeros(2), 1), "idle": dist.HalfNormal(2)},
        lambda key, p: p["b"] + 0.3 * jax.random.normal(key, (2,)),
        lambda y: {"y": y},
        constraint=lambda p: p["b"][0] < p["b"][1],
    )
    result = quietly(small_fit(name, model).infer, [0.2, 0.4])
    b, idle = result.draws["b"], result.draws["idle"]
    assert list(result.summary().index) == ["b[0]", "b[1]", "idle"]
    assert (b[..., 0] < b[..., 1]).all() and (idle > 0).all()
    assert mentions(result.warnings, "fewer usable statistics")
    assert mentions(result.warnings, "leave 'idle' not identified")
    exact = np.random.default_rng(0).normal([0.2 / 1.09, 0.4 / 1.09], 0.3 / 1.09**0.5, (200_000, 2))
    exact, prior = exact[exact[:, 0] < exact[:, 1]], scipy.stats.halfnorm(scale=2)
    assert_close(result, [*exact.mean(0), prior.mean()], [*exact.std(0), prior.std()])


def test_only_a_sum_is_identified(name):
    model = ss.Model(
        {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
        lambda key, p: p["a"] + p["b"] + jax.random.normal(key, (25,)),
        lambda y: {"moments": ss.stats.moments(y)[:3]},
    )
    y = np.random.default_rng(0).normal(1, 1, 25)
    result = quietly(small_fit(name, model).infer, y)
    assert mentions(result.warnings, "a combination of 'a', 'b'")
    variance = 1 / (25 + 1 / 2)
    assert_close(result, 25 * variance * y.mean() / 2, np.sqrt(1 / 2 + variance / 4))
    assert (result.draws["a"] + result.draws["b"]).std() == pytest.approx(variance**0.5, rel=0.2)
