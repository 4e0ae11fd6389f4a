from dataclasses import replace

import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from analytic import Linear, NormalSample
from codes import warning, warns
from known import BACKENDS, assert_close, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss


def located(noise):
    """With noise 0.3 the posterior mean is y / 1.09, and its sd 0.3 / sqrt(1.09)."""
    return ss.Model(
        {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)},
        lambda key, p: jnp.stack([p["a"], p["b"]]) + noise * jax.random.normal(key, (2,)),
        lambda y: {"y": y},
    )


def exact_coverage(truth, noise, level):
    half = scipy.stats.norm.ppf(0.5 + level / 2) * 0.3 / 1.09**0.5
    error = scipy.stats.norm(truth / 1.09 - truth, noise / 1.09)
    return error.cdf(half) - error.cdf(-half)


def exact(noise):
    """The fit of `located(0.3)` that takes its noise for this."""
    return Linear(loadings=np.eye(2), covariance=noise**2 * np.eye(2)).of(located(0.3))


@pytest.fixture(scope="module")
def fit():
    return exact(0.3)


def test_coverage_on_a_grid_matches_the_closed_form(fit):
    grid = pd.DataFrame({"b": [0.0, 1.0], "a": [0.5, -2.0]})
    study = ss.coverage(fit, grid, replications=500, verify=False, progress=False)
    table, truth = study.table, np.array([0.5, 0, -2, 1])
    assert table.index.names == ["point", "parameter"]
    assert (study.replications, study.failed) == (1000, 0)
    assert_allclose(table["bias"], truth / 1.09 - truth, atol=0.05)
    assert_allclose(table["rmse"], np.hypot(truth / 1.09 - truth, 0.3 / 1.09), rtol=0.1)
    assert_allclose(table["width_95"], 2 * 1.96 * 0.3 / 1.09**0.5, rtol=0.06)
    assert_allclose(table["coverage_90"], exact_coverage(truth, 0.3, 0.9), atol=0.05)
    # The bands that Creel (2021) gives for 500 replications.
    assert_allclose(study.bands.iloc[0], [0.864, 0.932, 0.924, 0.974, 0.976, 1], atol=0.0021)


def test_another_generating_model_shows_undercoverage_and_failures_are_counted(fit):
    def simulate(key, p):
        y = located(0.6).simulate(key, p)
        return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 0.2, jnp.nan, y)

    other = replace(located(0.6), simulate=simulate, summarize=lambda y: {"unrelated": y.sum()})
    with warns("failed-replications"):
        study = ss.coverage(fit, {"a": 0, "b": 0}, model=other, verify=False, progress=False)
    assert study.failed == study.estimates["a"].isna().sum() == pytest.approx(100, abs=30)
    assert (study.table["answered"] == 500 - study.failed).all()
    assert_allclose(study.table["coverage_95"], exact_coverage(0, 0.6, 0.95), atol=0.07)
    assert "too low at 90, 95, 99" in warning(study.alarms(), "coverage-off")


def test_bad_truths_and_generating_models_are_explained(fit):
    for truth, message in [({"a": 0}, "no entry 'b'"), ({"a": 0, "b": 0, "c": 0}, "'c'")]:
        with pytest.raises(ss.DataError, match=message):
            ss.coverage(fit, truth)
    with pytest.raises(ss.ModelError, match=r"\(100,\).*\(2,\)"):
        ss.coverage(fit, {"mu": 0, "sigma": 1}, model=known.normal())
    with pytest.raises(TypeError, match="Expected a fit"):
        ss.coverage(ss.NNE(), {"a": 0, "b": 0})


@pytest.mark.parametrize("trained", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_calibration_passes_a_right_posterior(fit, trained):
    fit = ss.NNE().fit(fit.model, 40_000, progress=False) if trained else fit
    study = ss.calibration(fit, 500, verify=trained, progress=False)
    assert (study.table["verdict"] == "ok").all() and study.joint_verdict == "ok"
    assert_allclose(study.table["r_squared"], 1 / 1.09, atol=0.03)
    assert_allclose(study.joint, study.joint.index, atol=0.07)


@pytest.mark.parametrize(("noise", "verdict"), [(0.2, "overconfident"), (0.45, "underconfident")])
def test_each_calibration_check_flags_a_wrong_spread(noise, verdict):
    study = ss.calibration(exact(noise), 500, progress=False, verify=False)
    assert (study.table["rank_p"] < 0.001).all()
    assert (study.table["z_p"] < 0.001).all()
    assert study.joint_p < 0.001 and study.joint_verdict == verdict
    assert (study.table["verdict"] == verdict).all() and verdict in str(study)


def summarize(y):
    moments = zip(["mean", "sd", "skewness", "kurtosis"], ss.stats.moments(y), strict=True)
    return {**dict(moments), "acf": ss.stats.autocorrelation(y, 2)}


MOMENTS = replace(known.normal(), summarize=summarize)


@pytest.fixture(scope="module")
def moments_fit():
    return NormalSample(draws=4000).of(MOMENTS)


@pytest.mark.slow
def test_the_misspecification_test_has_its_size(moments_fit):
    rng, p_values = np.random.default_rng(0), []
    for seed in range(200):
        result = quietly(moments_fit.infer, rng.normal(0.5, 1.2, 100), seed, verify=False)
        p_values.append(quietly(ss.predictive_check, result, 1000, seed).p_value)
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01
    assert 3 <= np.sum(np.array(p_values) <= 0.05) <= 19  # the 99% binomial band


def test_the_statistics_that_the_model_cannot_match_are_named(moments_fit):
    e = np.random.default_rng(0).standard_normal(102)
    result = quietly(moments_fit.infer, e[2:] + 0.9 * e[:-2], verify=False)
    with warns("misfit", r"'acf\[1\]'"):
        check = ss.predictive_check(result, progress=False)
    assert check.p_value < 0.01 and check.unmatched == ["acf[1]"]
    assert check.table.loc["acf[1]", "below"] > 0.99
    assert check.table.loc["mean", "below"] == pytest.approx(0.5, abs=0.15)
    converted = check.to_arviz()
    assert converted["posterior_predictive"]["acf"].shape == (1, 4000, 2)
    pairs = converted["posterior"]["mu"][0], converted["posterior_predictive"]["mean"][0]
    assert np.corrcoef(*pairs)[0, 1] == pytest.approx(0.5**0.5, abs=0.1)


def test_an_exactly_identified_model_is_not_declared_right(fit):
    check = ss.predictive_check(fit.infer([0.1, 0.2], verify=False), progress=False)
    assert np.isnan(check.p_value) and "cannot be tested" in str(check)


def test_a_statistic_that_no_parameter_value_reaches_is_named_even_then():
    model = replace(located(0.3), prior={"a": dist.Uniform(-1, 1), "b": dist.Normal(0, 1)})
    fit = Linear(loadings=np.eye(2), covariance=0.09 * np.eye(2), draws=1_000_000).of(model)
    check = quietly(ss.predictive_check, quietly(fit.infer, [2.2, 0.2], verify=False), 2000)
    assert check.p_value < 0.01 and check.unmatched == ["y[0]"]


@pytest.mark.slow
def test_importance_matches_the_closed_form():
    def simulate(key, p):
        return jnp.stack([p["a"], p["b"], p["b"], 0]) + 0.5 * jax.random.normal(key, (4,))

    found = ss.importance(replace(located(0.5), simulate=simulate), 30_000, progress=False)
    rises = [[5**0.5 - 1, 0], [0, 1.8**0.5 - 1], [0, 1.8**0.5 - 1], [0, 0]]
    assert_allclose(found.without, rises, atol=0.07)
    assert_allclose(found.alone, [[0.8, 0], [0, 0.8], [0, 0.8], [0, 0]], atol=0.02)
    assert "y[3]" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", BACKENDS)
def test_refining_keeps_the_prior_and_serves_only_its_own_data(name):
    """`a` is pinned to a thousandth of its prior; `b` is pulled halfway to its prior's mean."""
    model = located(np.array([0.001, 1.0]))
    first = known.small_fit(name, model)
    fit = quietly(first.refine, [1.0, 2.0], known.SMALL_BUDGETS[name])
    result = fit.infer([1.0, 2.0], progress=False)
    assert_close(result, [1, 1], [0.001, 0.5**0.5])
    assert np.ptp(quietly(ss.simulate, fit.model, 100).parameters["a"]) < 0.1
    assert np.ptp(quietly(ss.simulate, first.model, 100).parameters["a"]) > 2
    assert float(result.to_arviz()["prior"]["a"].std()) == pytest.approx(1, rel=0.05)
    with pytest.raises(ss.DataError, match="refine the first fit"):
        quietly(fit.infer, [1.2, 2.0])
