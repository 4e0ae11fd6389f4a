"""Prices as pseudo-parameters, and parameters held fixed."""

from dataclasses import replace

import jax
import known
import market
import numpy as np
import numpyro.distributions as dist
import pytest
from known import assert_close, mentions, observe, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = pytest.mark.slow

MARKET = market.model()
DATA = market.survey(0.4)
TASTE = np.log(DATA["spending"]).mean()
PRICE, SD = market.clearing_price(TASTE), market.SPREAD / market.HOUSEHOLDS**0.5
EXPECTED = [TASTE, PRICE], [SD, SD * PRICE / (1 + market.ELASTICITY)]


@pytest.mark.parametrize("covariance", [None, [[SD**2]]])
def test_smm_finds_the_clearing_price(covariance):
    fit = quietly(ss.SMM(replicates=400).fit, MARKET)
    assert_close(fit.infer(DATA, covariance=covariance, progress=False), *EXPECTED)
    named = quietly(fit.infer, statistics={"log_spending": TASTE}, covariance=covariance)
    assert_close(named, *EXPECTED)
    assert named.statistics["excess_demand"] == 0


def test_moment_networks_find_it_too():
    fit = quietly(ss.MomentNetworks(folds=2).fit, MARKET, 5000)
    assert_close(fit.infer(DATA, progress=False), *EXPECTED)


def test_a_posterior_counts_the_noise_of_one_simulated_market():
    result = quietly(quietly(ss.NNE().fit, MARKET, 20_000).infer, DATA)
    assert_close(result, EXPECTED[0], np.multiply(EXPECTED[1], [1, 2**0.5]))


def test_a_study_needs_true_prices_that_clear():
    fit = quietly(ss.SMM(covariance_simulations=200).fit, MARKET)
    study = ss.coverage(
        fit, {"taste": 0.4, "price": market.clearing_price(0.4)}, 200, 0, progress=False
    )
    assert (study.table["verdict"] == "ok").all()
    off = quietly(ss.coverage, fit, {"taste": 0.4, "price": 2.0}, 20)
    assert mentions(off.warnings, "'excess_demand' is not zero")


def test_a_condition_without_noise_in_a_black_box():
    model = ss.BlackBoxModel(
        {"a": dist.Uniform(1, 4), "price": dist.Uniform(0.5, 3)},
        lambda rng, p: p["a"] + 0.1 * rng.normal(),
        lambda y: {"y": y},
        equilibrium=lambda _, p: {"gap": p["price"] ** 2 - p["a"]},
    )
    table = quietly(quietly(ss.SMM().fit, model).infer, 2.0).summary()
    assert table.loc["price", "estimate"] ** 2 == pytest.approx(
        table.loc["a", "estimate"], abs=1e-3
    )
    assert table.loc["price", "sd"] == pytest.approx(table.loc["a", "sd"] / 8**0.5, rel=0.03)


@pytest.mark.parametrize("kind", [ss.Model, ss.BlackBoxModel])
def test_a_column_that_summarize_could_do_without_is_still_used(kind):
    model = kind(
        {"a": dist.Uniform(1, 2)},
        lambda _, p: {"y": p["a"], "weight": 2 * p["a"], "demand": p["a"]},
        lambda d: {"weighted": d["y"] * d.get("weight", 1)},
        equilibrium=lambda d, _: {"gap": d["demand"] - 1.5},
    )
    assert list(observe(model, {"y": 3, "weight": 5, "demand": 0}, None)) == [15, 0]


def test_conditions_need_names_of_their_own():
    for condition, message in (({"log_spending": 0.0}, "both return"), (0.0, "equilibrium must")):
        with pytest.raises(ss.ModelError, match=message):
            ss.simulate(replace(MARKET, equilibrium=lambda *_, given=condition: given), 10)


def test_fixing_a_parameter_gives_the_restricted_estimate():
    y, model = np.array([0.45, -0.1, 0.2, 1.0]), known.linear()
    result = quietly(quietly(ss.SMM(replicates=1000).fit, model.fix(b=-0.2)).infer, y)
    weights = np.linalg.solve(known.NOISE, known.LOADINGS[:, 0])
    precision = weights @ known.LOADINGS[:, 0]
    assert list(result.summary().index) == ["a"] and list(model.prior) == ["a", "b"]
    assert_close(result, weights @ (y + 0.2 * known.LOADINGS[:, 1]) / precision, precision**-0.5)


@pytest.mark.parametrize("kind", [ss.Model, ss.BlackBoxModel])
def test_fixing_an_element_keeps_the_others_priors_and_the_constraint(kind):
    model = kind(
        {"b": dist.Uniform(np.array([0.0, 1, 2]), 3), "c": dist.Uniform(0, 3)},
        lambda _, p: p["b"] + 0 * p["c"],
        lambda y: {"y": y},
        constraint=lambda p: p["c"] < p["b"][1],
    )
    runs = quietly(ss.simulate, model.fix({"b[1]": 1.5}), 200)
    assert list(runs.parameters) == ["b[0]", "b[2]", "c"]
    assert runs.parameters["b[2]"].min() > 2 and runs.parameters["c"].max() < 1.5
    assert_allclose(runs.statistics.iloc[:, [0, 2]], runs.parameters.iloc[:, :2])
    assert (runs.statistics["y[1]"] == 1.5).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sigm": 1}, "is it 'sigma'"),
        ({"mu": [1, 2]}, "has shape"),
        ({"mu": np.nan}, "NaN"),
        ({"mu": 0, "sigma": 1}, "nothing to estimate"),
    ],
)
def test_bad_fixed_values(values, message):
    with pytest.raises(ValueError, match=message):
        known.normal().fix(values)


def test_a_fixed_model_still_simulates_by_hand():
    key, model = jax.random.key(0), known.normal()
    whole = model.simulate(key, {"mu": 1.0, "sigma": 2.0})
    assert_allclose(model.fix(sigma=2).simulate(key, {"mu": 1.0}), whole)
