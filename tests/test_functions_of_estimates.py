"""A function of a point estimate, by the delta method or from the bootstrap."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warns
from known import NOISE, gls, linear, quietly
from numpy.testing import assert_allclose
from scipy import stats

import sbi_struct as ss

Y = np.array([0.5, 1.0, 1.52, 0.03])


@pytest.fixture(scope="module")
def result():
    return ss.SMM().fit(linear(), progress=False).infer(Y, covariance=NOISE / 4, progress=False)


def test_a_ratio_has_the_textbook_standard_error(result):
    found = ss.counterfactual(result, lambda _, p: {"ratio": p["a"] / p["b"]}, progress=False)
    (a, b), V = result.summary()["estimate"], result.covariance.to_numpy()
    sd = np.sqrt(np.array([1 / b, -a / b**2]) @ V @ [1 / b, -a / b**2])
    expected = [a / b, sd, *stats.norm(a / b, sd).interval(0.9)]
    assert_allclose(found.summary(0.9).loc["ratio"], expected, rtol=1e-3)
    assert "delta method" in repr(found)


def test_a_simulated_share_has_a_derivative_and_keeps_its_noise(result):
    def share(key, p):
        return jnp.mean(p["a"] + jax.random.normal(key, (2000,)) > 0)

    (a, sd), found = result.summary().iloc[0, :2], ss.counterfactual(result, share, progress=False)
    p = stats.norm.cdf(a)
    exact = np.sqrt((stats.norm.pdf(a) * sd) ** 2 + p * (1 - p) / 2000)
    assert_allclose(found.summary().iloc[0, :2], [p, exact], rtol=0.1)


def test_the_bootstraps_draws_give_a_skewed_interval(result):
    again = ss.bootstrap(result, 1000, progress=False)
    found = ss.counterfactual(again, lambda _, p: jnp.exp(10 * p["b"]), progress=False).summary()
    b, sd = result.summary().loc["b", "estimate"], np.sqrt(gls(Y, NOISE / 4)[1][1, 1])
    ends = np.log(found.loc["value", ["estimate", "lower", "upper"]].to_numpy(float)) / 10
    assert_allclose(ends, [b, *stats.norm(b, sd).interval(0.95)], atol=0.3 * sd)


def test_a_function_that_is_far_from_linear_gets_a_warning(result):
    a = result.summary().loc["a", "estimate"]
    with warns("delta-method", "'square'"):
        ss.counterfactual(result, lambda _, p: {"square": (p["a"] - a) ** 2}, progress=False)


def test_no_step_leaves_the_prior_and_an_idle_parameter_gives_no_interval():
    model = linear()
    model = replace(model, prior=model.prior | {"a": dist.Uniform(0.6, 2), "c": dist.Uniform(0, 1)})
    result = quietly(quietly(ss.SMM().fit, model).infer, Y)

    def function(_, p):
        return {"twice": jnp.where(p["a"] < 0.6, jnp.nan, 2 * p["a"]), "sum": p["b"] + p["c"]}

    found = ss.counterfactual(result, function, progress=False).summary()
    assert_allclose(found["sd"], [2 * result.summary().loc["a", "sd"], np.inf], rtol=1e-3)
