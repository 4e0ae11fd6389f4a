import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from codes import codes
from known import assert_close, mentions, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = pytest.mark.slow

NOISE = np.array([[0.3, 0], [0.4, 0.2]])
LINEAR = ss.Model(
    {"b": dist.Normal(jnp.zeros(2), 1)},
    lambda key, p: p["b"] + NOISE @ jax.random.normal(key, (2,)),
    lambda y: {"y": y},
)
Y = np.array([0.5, -0.3])
COVARIANCE = np.linalg.inv(np.eye(2) + np.linalg.inv(NOISE @ NOISE.T))
MEAN, SD = Y - COVARIANCE @ Y, np.sqrt(np.diag(COVARIANCE))


@pytest.mark.parametrize("head", ["full", "diagonal"])
def test_heads_against_a_conjugate_posterior(head):
    result = quietly(ss.NNE(head=head).fit, LINEAR, 20_000).infer(Y, verify=False)
    assert_close(result, MEAN, SD)
    expected = COVARIANCE[0, 1] / SD.prod() if head == "full" else 0
    assert np.corrcoef(result.draws["b"][0].T)[0, 1] == pytest.approx(expected, abs=0.05)


def test_the_mean_head_invents_no_interval():
    fit = quietly(ss.NNE(head="mean").fit, LINEAR, 20_000)
    result = quietly(fit.infer, Y)
    assert_allclose(result.summary()["estimate"], MEAN, atol=0.25 * SD.min())
    assert result.summary()[["sd", "lower", "upper"]].isna().all(axis=None)
    assert "no-spread" in codes(result) and "nan" not in str(result)
    with pytest.raises(AttributeError, match="no draws"):
        _ = result.draws
    study = quietly(ss.coverage, fit, {"b": Y}, 50)
    assert (study.table["verdict"] == "not scored").all() and study.table["rmse"].notna().all()


def test_moments_are_in_the_users_units_for_skewed_and_bimodal_posteriors():
    def simulate(key, p):
        first, second = jax.random.split(key)
        waits = jax.random.exponential(first, (3,)) / p["rate"]
        return jnp.stack([waits.sum(), p["root"] ** 2 + 0.03 * jax.random.normal(second)])

    prior = {"rate": dist.Gamma(2, 1), "root": dist.Uniform(-1, 1)}
    model = ss.Model(prior, simulate, lambda y: {"y": y})
    result = quietly(quietly(ss.NNE().fit, model, 40_000).infer, [2.0, 0.49])
    rate, table = scipy.stats.gamma(5, scale=1 / 3), result.summary()
    assert_allclose(table["estimate"], [rate.mean(), 0], atol=0.1)
    assert_allclose(table["sd"], [rate.std(), 0.7], rtol=0.1)
    assert_allclose(table.loc["rate", ["lower", "upper"]], rate.interval(0.95), rtol=0.15)
    assert np.abs(result.draws["root"]).max() <= 1


def test_shares_stay_on_the_simplex():
    model = ss.Model(
        {"share": dist.Dirichlet(jnp.ones(3))},
        lambda key, p: jax.random.categorical(key, jnp.log(p["share"]), shape=(30,)),
        lambda y: {"count": jnp.bincount(y, length=3)},
    )
    fit = quietly(ss.NNE().fit, model, 20_000)
    assert mentions(fit.warnings, "'count[2]' is redundant", "'count[0]', 'count[1]'")
    result, exact = fit.infer(np.repeat([0, 1, 2], [5, 10, 15])), scipy.stats.dirichlet([6, 11, 16])
    assert_close(result, exact.mean(), np.sqrt(exact.var()))
    assert_allclose(result.draws["share"].sum(-1), 1)
    with pytest.raises(ss.ModelError, match="joint prior"):
        ss.NNE(head="diagonal").fit(model)


def test_training_on_few_simulations_stops_early_and_stays_honest():
    fit = quietly(ss.NNE().fit, LINEAR, 500)
    assert fit.diagnostics["training"]["step"].iloc[-1] < 1000
    assert quietly(ss.calibration, fit, 300).table["coverage_90"].between(0.8, 0.97).all()


@pytest.mark.parametrize("estimator", [ss.NNE, ss.NPE])
def test_a_net_that_has_hardly_been_trained_is_put_right(estimator):
    model = ss.Model(
        {"a": dist.Uniform(-1, 1)},
        lambda key, p: p["a"] + 0.1 * jax.random.normal(key),
        lambda y: {"y": y},
    )
    fit = quietly(estimator(hidden=(4,), steps=20, ensemble=1).fit, model, 300)
    result = quietly(fit.infer, 0.0)
    assert_close(result, 0.0, 0.1)
    assert result.simulations <= 600 and 0.03 < result.error["a"] < 0.3
