"""Point estimates of a pseudo-true value."""

import jax
import jax.numpy as jnp
import known
import misfits
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warning, warns
from hypothesis import given
from hypothesis import strategies as st
from known import mentions, quietly
from scipy import optimize

import sbi_struct as ss
from sbi_struct.inference.matching.discounting import error_variances

SD = 0.02
PARABOLA = ss.Model(
    {"a": dist.Uniform(-2, 2)},
    lambda key, p: jnp.stack([p["a"], p["a"] ** 2]) + SD * jax.random.normal(key, (2,)),
    lambda y: {"y": y},
)
OFF = np.array([0.1, 0.35])  # inside the parabola, where the nearest point moves fast with the data


def discounts(g, S=None, G=None):
    S, G = np.eye(len(g)) if S is None else S, np.ones((len(g), 1)) if G is None else G
    return error_variances(np.array([g], float), G[None], S[None], np.ones(len(g), bool))[0]


def test_nothing_is_discounted_where_the_model_fits():
    assert not discounts([0.5, -1, 0.3, 1.2]).any()


def test_one_far_statistic_loses_its_weight_and_the_others_keep_theirs():
    T = discounts([0.5, -1, 0.3, 100, 0.2, -0.4])
    assert T[3] > 1000 and np.delete(T, 3).max() < 0.1


def test_a_broken_near_exact_relation_is_blurred_by_as_much_as_it_is_broken():
    S = np.array([[1, 1 - 1e-8, 0], [1 - 1e-8, 1, 0], [0, 0, 1]])
    T = discounts([0, 0.1, 0], S)
    assert 0.02 < np.sqrt(T[0] + T[1]) < 0.1


@given(st.lists(st.floats(-30, 30), min_size=4, max_size=4), st.floats(-6, 6), st.floats(-5, 5))
def test_discounts_follow_units_and_ignore_what_the_parameters_absorb(g, log_unit, move):
    units = np.array([1, 10.0**log_unit, 1, 1])
    found = discounts(units * (np.array(g) + move), np.diag(units**2), units[:, None])
    np.testing.assert_allclose(found / units**2, discounts(g), rtol=0.05, atol=0.05)


@pytest.mark.parametrize(
    "estimator",
    [
        ss.SMM(weighting="identity", robust=True, replicates=200),
        pytest.param(ss.MomentNetworks(weighting="identity", robust=True), marks=pytest.mark.slow),
    ],
    ids=["SMM", "MomentNetworks"],
)
def test_standard_errors_are_hall_and_inoues(estimator):
    fit = quietly(estimator.fit, PARABOLA)
    with warns("misfit", "pseudo-true"):
        result = fit.infer(OFF, covariance=SD**2 * np.eye(2))
    a = optimize.brentq(lambda a: a - OFF[0] + 2 * a * (a**2 - OFF[1]), 0, 1)
    G = np.array([1, 2 * a])
    robust = SD * np.linalg.norm(G) / (G @ G + 2 * (a**2 - OFF[1]))
    assert robust > 1.8 * SD / np.linalg.norm(G)  # the usual sandwich
    assert result.summary().loc["a", "estimate"] == pytest.approx(a, abs=0.01)
    assert result.summary().loc["a", "sd"] == pytest.approx(robust, rel=0.08)


def test_under_robust_weights_the_standard_error_is_the_estimates_spread():
    fit, covariance = quietly(ss.SMM(robust=True).fit, PARABOLA), SD**2 * np.eye(2)
    result = quietly(fit.infer, OFF, covariance=covariance)
    again = quietly(ss.bootstrap, result, 300)
    # The bootstrap keeps the misfit, so it is the sampling distribution itself.
    assert np.median(again.diagnostics["bootstrap"]) == pytest.approx(
        result.answer.estimate, abs=0.01
    )
    assert result.answer.sd == pytest.approx(again.answer.sd, rel=0.15)


def test_the_models_own_noise_gets_a_margin_once_the_model_is_rejected():
    """The data's autocovariance has an sd of 1.3 / sqrt(1000), and the model's 1 / sqrt(1000)."""
    case = misfits.moving_average()
    result = quietly(quietly(ss.SMM(robust=True).fit, case.model).infer, statistics=case.population)
    response = result.diagnostics["sensitivity"].loc["theta", "autocovariance"]
    assert result.answer.sd > 0.9 * response * 1.3 / 1000**0.5
    assert mentions(result.warnings, "'variance'", "noise itself", "covariance=")


def test_where_the_model_fits_the_estimate_is_the_plain_one():
    y = known.linear_mean({"a": 0.5, "b": -0.2}) + np.array([0.03, -0.05, 0.02, 0.06])
    plain, robust = (quietly(ss.SMM(robust=r).fit, known.linear()).infer(y) for r in (False, True))
    assert robust.summary().equals(plain.summary()) and robust.p_value == plain.p_value > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SMM", "MomentNetworks", "GPSurrogate"])
def test_every_point_estimator_recovers_wages_whose_top_the_model_misses(name):
    case = misfits.top_earners()
    fit = quietly(getattr(ss, name)(robust=True).fit, case.model, None if "M" in name else 2000)
    result = quietly((fit.to_smm() if name == "GPSurrogate" else fit).infer, case.datasets(1)[0])
    table = result.summary()
    assert (abs(table["estimate"] - [3, 0.5]) < 3 * table["sd"]).all() and table["sd"].max() < 0.04
    assert result.diagnostics["discounts"]["weight"].idxmin() == "mean"


def test_cue_is_refused():
    with pytest.raises(ValueError, match="cue"):
        ss.SMM(robust=True, weighting="cue")


def test_a_statistic_that_the_model_holds_constant_is_named_and_given_no_weight():
    model = ss.Model(
        {"a": dist.Uniform(-1, 1)},
        lambda key, p: jnp.append(p["a"] + 0.1 * jax.random.normal(key, (2,)), 0),
        lambda y: {"y": y[:2], "zeros": y[2]},
    )
    result = quietly(quietly(ss.SMM(robust=True).fit, model).infer, [0.3, 0.3, 0.2])
    assert result.summary().loc["a", "estimate"] == pytest.approx(0.3, abs=0.05)
    assert "'zeros' is 0.2" in warning(result, "constant-differs")
    assert not mentions(result.warnings, "should not be quoted")
