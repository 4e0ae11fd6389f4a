"""SMM against closed-form GMM, and on awkward models and data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from codes import codes, warning
from known import LOADINGS, NOISE, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.estimators.smm import moments

LINEAR = known.linear()
Y = np.array([0.45, -0.1, 0.2, 1.0])
OWN = np.diag([1.0, 5, 2, 0.5]) + 0.3
NAMES = [f"y[{j}]" for j in range(4)]


def estimate(model, data, covariance=None, **options):
    return quietly(quietly(ss.SMM(**options).fit, model).infer, data, covariance=covariance)


def located(simulate, summarize=lambda y: {"y": y}, **options):
    return ss.Model({"a": dist.Uniform(-1, 1)}, simulate, summarize, **options)


@pytest.mark.parametrize(
    ("weighting", "weights"),
    [
        ("optimal", np.linalg.inv(NOISE)),
        ("diagonal", np.diag(1 / np.diag(NOISE))),
        ("identity", np.eye(4)),
        (pd.DataFrame(OWN, NAMES, NAMES).iloc[::-1], OWN),
        ({"y": [1, 0, 3, 2]}, np.diag([1, 0, 3, 2])),
    ],
)
def test_closed_form_gmm(weighting, weights):
    result = estimate(LINEAR, Y, NOISE, weighting=weighting, replicates=10)
    tables, theta = result.diagnostics, result.summary()["estimate"].to_numpy()
    shocks = tables["moments"]["model"].to_numpy() - LOADINGS @ theta  # their simulated mean
    sensitivity = np.linalg.solve(LOADINGS.T @ weights @ LOADINGS, LOADINGS.T @ weights)
    assert np.abs(shocks / np.sqrt(np.diag(NOISE) / 10)).max() < 4
    assert_allclose(theta, sensitivity @ (Y - shocks), atol=1e-4)
    assert_allclose(result.covariance, 1.1 * sensitivity @ NOISE @ sensitivity.T, rtol=1e-8)
    assert_allclose(tables["sensitivity"], sensitivity, atol=1e-8)
    _, _, j = known.gls(Y - shocks, 1.1 * NOISE)
    assert_allclose(tables["j_test"].iloc[0], [j, 2, scipy.stats.chi2.sf(j, 2)], rtol=1e-6)
    assert "1 + 1/10" in repr(result) and result.warnings == []


def test_singular_values_are_of_the_whitened_jacobian_in_prior_sds():
    sizes = estimate(LINEAR, Y, NOISE).diagnostics["singular_values"].index
    white = np.linalg.solve(np.linalg.cholesky(1.02 * NOISE), LOADINGS) * [4 / 12**0.5, 1]
    assert_allclose(sizes, np.linalg.svd(white)[1], rtol=0.02)


@pytest.mark.parametrize("derivatives", ["automatic", "secant"])
def test_cue_minimizes_its_own_criterion(derivatives):
    """With sds in proportion to a, CUE has a closed form that differs from two-step's."""
    model = ss.Model(
        {"a": dist.Uniform(0.5, 3)},
        lambda key, p: p["a"] * (1 + 0.2 * jax.random.normal(key, (2,))),
        lambda y: {"y": y},
    )
    y, options = np.array([1.0, 1.6]), {"derivatives": derivatives, "replicates": 20_000}
    options["covariance_simulations"] = 20_000
    cue, two_step = (estimate(model, y, weighting=w, **options) for w in ("cue", "optimal"))
    assert cue.summary().loc["a", "estimate"] == pytest.approx(y @ y / y.sum(), abs=0.015)
    assert two_step.summary().loc["a", "estimate"] == pytest.approx(y.mean(), abs=0.015)
    with pytest.raises(ValueError, match="Leave covariance out"):
        estimate(model, y, np.eye(2), weighting="cue", **options)


def test_intervals_cover_and_the_j_test_has_its_size():
    fit = quietly(ss.SMM(replicates=3).fit, LINEAR)  # so few that the simulation factor matters
    study = ss.coverage(fit, {"a": 0.3, "b": -0.2}, 1000, progress=False)
    assert study.table["coverage_95"].between(0.93, 0.97).all()
    assert 0.03 < np.mean(study.p_values < 0.05) < 0.07 and "J test rejects" in repr(study)
    again = quietly(fit.infer, statistics=study.statistics.loc[7], seed=study.seeds[7])
    assert_allclose(again.summary()["estimate"], study.estimates.loc[7], atol=1e-9)


def test_units_and_redundant_statistics_change_nothing():
    def summarize(y):
        return {"y": y * np.array([1e6, 1, 1e-6, 1]), "twice": 2 * y[1], "one": 1.0}

    model = ss.Model(
        {"a": dist.Uniform(-2e6, 2e6), "b": dist.Normal(0, 1)},
        lambda key, p: LINEAR.simulate(key, {"a": p["a"] / 1e6, "b": p["b"]}),
        summarize,
    )
    plain, scaled = estimate(LINEAR, Y), estimate(model, Y)
    assert_allclose(scaled.summary().div([1e6, 1], axis=0), plain.summary(), atol=1e-4)
    assert_allclose(scaled.diagnostics["j_test"], plain.diagnostics["j_test"], rtol=1e-4)
    assert any("'twice' is redundant" in one for one in scaled.warnings)


@pytest.mark.parametrize("slope", [0, 0.1])
def test_step_moments_take_the_path_without_derivatives(slope):
    """With a slope as well, the automatic derivative is not zero but still wrong."""
    model = located(
        lambda key, p: (p["a"] + jax.random.normal(key, (400,)) > 0) + slope * p["a"],
        lambda y: {"share": y.mean()},
    )
    result = estimate(model, np.full(400, scipy.stats.norm.cdf(0.3) + slope * 0.3))
    share, density = scipy.stats.norm.cdf(0.3), scipy.stats.norm.pdf(0.3)
    sd = np.sqrt(1.02 * share * (1 - share) / 400) / (density + slope)
    assert "'share' moves in jumps" in result.method and result.warnings == []
    assert result.summary().loc["a", "estimate"] == pytest.approx(0.3, abs=3 * sd / 50**0.5)
    assert result.summary().loc["a", "sd"] == pytest.approx(sd, rel=0.08)
    assert abs(result.diagnostics["moments"].eval("(observed - model) / se").item()) < 0.03
    with pytest.raises(ValueError, match="moves in jumps"):
        quietly(ss.SMM(derivatives="automatic").fit, model)


def test_kinks_keep_their_derivatives():
    model = located(
        lambda key, p: jnp.maximum(p["a"] + jax.random.normal(key, (50,)), 0),
        lambda y: {"mean": y.mean(), "top": y.max()},
    )
    assert "no derivatives" not in repr(quietly(ss.SMM().fit, model))


def test_a_black_box_works_and_is_never_run_outside_its_bounds():
    seen = []

    def simulate(rng, p):
        seen.append(p["a"])
        return p["a"] + 0.1 * rng.normal()

    model = ss.BlackBoxModel({"a": dist.Uniform(-1, 1)}, simulate, lambda y: {"y": y}, workers=0)
    fit = quietly(ss.SMM().fit, model)
    assert_allclose(quietly(fit.infer, 0.3).summary().iloc[0, :2], [0.3, 0.1], atol=0.04)
    with pytest.raises(ss.DataError, match="No parameter value comes near"):
        fit.infer(50.0, progress=False)
    far = quietly(fit.infer, 1.45)
    assert_allclose(far.summary().loc["a", ["estimate", "upper"]], 1)
    assert "'y'" in warning(far, "outside-simulations")
    assert "upper" in warning(far, "prior-edge") and "misfit" in codes(far)
    assert np.abs(seen).max() <= 1
    with pytest.raises(ss.ModelError, match="unseeded"):
        ss.SMM().fit(replace(model, simulate=lambda _, p: np.random.default_rng().normal()))


def test_infer_does_not_change_the_fit():
    fit = quietly(ss.SMM().fit, LINEAR)
    first, _, again = (quietly(fit.infer, y) for y in (Y, -Y, Y))
    assert repr(first) == repr(again) and first.summary().equals(again.summary())


def test_failures_at_the_estimate_are_counted():
    def simulate(key, p):
        e = jax.random.normal(key, (2,))
        return jnp.where((e[1] > 1.3) | (p["a"] > 0.7), jnp.nan, p["a"] + 0.1 * e[0])

    result = estimate(located(simulate), 0.3)
    assert any(
        "of 500 simulations" in one for one in result.warnings if one.code == "failed-simulations"
    )
    assert_allclose(result.summary().iloc[0, :2], [0.3, 0.1], atol=0.04)
    assert estimate(located(simulate), 0.9).summary().loc["a", "estimate"] <= 0.7


def test_a_constraint_holds_and_its_edge_is_reported():
    model = replace(LINEAR, constraint=lambda p: p["a"] < p["b"])
    result = estimate(model, LOADINGS @ [0.5, 0.2], NOISE, replicates=2000)
    a, b = result.summary()["estimate"]
    both = LOADINGS.sum(1)
    on_edge = (
        both @ np.linalg.solve(NOISE, LOADINGS @ [0.5, 0.2]) / (both @ np.linalg.solve(NOISE, both))
    )
    assert a < b and "constraint-edge" in codes(result)
    assert_allclose([a, b], on_edge, atol=0.015)


def test_an_estimate_on_a_single_bound_keeps_its_standard_error():
    model = ss.Model(
        {"a": dist.HalfCauchy(1)},
        lambda key, p: p["a"] + 0.1 * jax.random.normal(key),
        lambda y: {"y": y},
    )
    fit = quietly(ss.SMM().fit, model)
    low, high = (quietly(fit.infer, y, covariance=0.01) for y in (-0.1, 30.0))
    assert_allclose(low.summary().iloc[0, :3], [0, 0.1 * 1.02**0.5, 0], atol=1e-6)
    assert codes(low) == ["prior-edge"] and "lower" in low.warnings[0]
    assert_allclose(high.summary().iloc[0, :2], [30, 0.1], atol=0.05)
    precise = quietly(fit.infer, 1.0, covariance=1e-4)
    assert precise.summary()["sd"].item() == pytest.approx((1e-4 + 0.01 / 50) ** 0.5, rel=0.05)


@pytest.mark.parametrize(("noise", "counts"), [(1, {50}), (9, {50}), (2500, {50, 500})])
def test_a_given_covariance_takes_few_simulations_unless_their_noise_matters(
    noise, counts, monkeypatch
):
    """`noise` is a simulated dataset's variance over the data's. The mean of 50 has a fiftieth."""
    asked, usual = set(), moments.simulate_at_estimates

    def counted(map, positions, seeds, count, stage):
        asked.add(count)
        return usual(map, positions, seeds, count, stage)

    monkeypatch.setattr(moments, "simulate_at_estimates", counted)
    result = estimate(LINEAR, LOADINGS @ [0.3, -0.2], NOISE / noise)
    exact = known.gls(Y, NOISE / noise + NOISE / 50)[1]
    assert asked == counts
    assert_allclose(result.summary()["sd"], np.sqrt(np.diag(exact)), rtol=0.06)


def test_joint_priors_give_standard_errors_in_the_users_units():
    model = ss.Model(
        {"w": dist.Dirichlet(np.full(3, 2.0))},
        lambda key, p: p["w"][:2] + 0.01 * jax.random.normal(key, (2,)),
        lambda y: {"y": y},
    )
    table = estimate(model, [0.2, 0.5], 1e-4 * np.eye(2)).summary()
    assert_allclose(table["estimate"], [0.2, 0.5, 0.3], atol=0.006)
    assert_allclose(table["sd"], 0.01 * np.sqrt(1.02 * np.array([1, 1, 2])), rtol=0.01)


def test_a_simulator_without_noise_is_gmm_and_needs_a_covariance():
    fit = quietly(ss.SMM().fit, replace(LINEAR, simulate=lambda _, p: known.linear_mean(p)))
    with pytest.raises(ss.ModelError, match="ignores its key"):
        fit.infer(Y)
    result, (theta, covariance, _) = quietly(fit.infer, Y, covariance=NOISE), known.gls(Y, NOISE)
    assert_allclose(result.summary()["estimate"], theta, atol=1e-4)
    assert_allclose(result.covariance, covariance)
    assert codes(result) == ["no-noise"]


def test_a_statistic_with_cauchy_tails_is_reported():
    model = located(
        lambda key, p: (
            p["a"] + 0.1 * jnp.append(jax.random.cauchy(key) ** 3, jax.random.normal(key))
        ),
        reuses_key=True,
    )
    assert "'y[0]'" in warning(estimate(model, [0.3, 0.3]), "heavy-tails")


def test_fewer_statistics_than_parameters_are_refused():
    with pytest.raises(ss.ModelError, match="fewer usable statistics"):
        quietly(ss.SMM().fit, replace(LINEAR, summarize=lambda y: {"y": y[0]}), 500)


def test_bad_options_and_requests():
    for options, message in [
        ({"weighting": "optimum"}, "must be one of"),
        ({"replicates": 0}, "replicates"),
        ({"weighting": "cue", "replicates": 10}, "at least 26"),
        ({"weighting": np.eye(3)}, "has shape"),
        ({"weighting": -np.eye(4)}, "positive semi-definite"),
        ({"weighting": {"x": [1] * 4}}, "no entry"),
        ({"replicates": 10**12}, "The limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            quietly(ss.SMM(**options).fit, LINEAR)
    assert codes(quietly(ss.SMM().fit, LINEAR, 50)) == ["pilots-raised"]
    result = estimate(LINEAR, Y)
    assert not hasattr(result, "draws")
    with pytest.raises(ValueError, match="J test"):
        ss.predictive_check(result)


@pytest.mark.parametrize("interval", ["percentile", "studentized"])
@pytest.mark.parametrize("covariance", [None, 4 * NOISE])
def test_the_bootstrap_of_a_linear_model_is_normal(interval, covariance):
    result = estimate(LINEAR, Y, covariance)
    again = ss.bootstrap(result, 400, interval=interval, progress=False)
    table, sd = again.summary(0.8), np.sqrt(1.02 * np.diag(known.gls(Y, NOISE)[1]))
    sd *= 1 if covariance is None else 2
    assert table["estimate"].equals(result.summary()["estimate"]) and interval in repr(again)
    assert_allclose(table["sd"], sd, rtol=0.12)
    assert_allclose((table["upper"] - table["estimate"]) / sd, 1.28, atol=0.3)
    assert_allclose((table["estimate"] - table["lower"]) / sd, 1.28, atol=0.3)


@pytest.mark.parametrize("lags", [1, 2])
def test_identity_weights_in_mixed_units_find_the_minimum(lags):
    def simulate(key, p):
        e = p["sigma"] * jax.random.normal(key, (300,))
        return p["mu"] + jax.lax.scan(lambda y, e: (p["rho"] * y + e,) * 2, 0.0, e)[1]

    def summarize(y):
        acf = ss.stats.autocorrelation(y, lags)
        return {"mean": 1e6 * y.mean(), "variance": 1e12 * y.var(), "acf": acf}

    prior = {"mu": dist.Uniform(0, 5), "sigma": dist.Uniform(0.2, 3), "rho": dist.Uniform(0, 0.95)}
    y = simulate(jax.random.key(1), {"mu": 2.0, "sigma": 1.0, "rho": 0.6})
    result = estimate(ss.Model(prior, simulate, summarize), y, weighting="identity")
    # The two large moments hold exactly, and the correlations are as near as those allow.
    table = result.diagnostics["moments"]
    gaps = (table["model"] - table["observed"]).to_numpy()
    rho = result.summary().loc["rho", "estimate"]
    assert_allclose(gaps[:2] / table["se"].iloc[:2], 0, atol=0.01)
    assert gaps[2:] @ [1, 2 * rho][:lags] == pytest.approx(0, abs=0.002)
    assert not result.warnings and result.summary().loc["rho", "sd"] < 0.07


@pytest.mark.parametrize("n", [100, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("jumps", [0, 1])
def test_a_ratio_of_quantiles_has_derivatives_unless_a_share_is_added(n, jumps):
    def simulate(key, p):
        e = jax.random.normal(key, (2, n))
        return p["a"] + e[0] + p["b"] * e[1] ** 2

    def summarize(y):
        low, middle, high = ss.stats.quantile(y, [0.1, 0.5, 0.9])
        return {"mean": y.mean(), "skew": (high - middle) / (middle - low) + jumps * (y > 0).mean()}

    model = ss.Model({"a": dist.Uniform(-1, 1), "b": dist.Uniform(0, 1)}, simulate, summarize)
    assert ("'skew' moves in jumps" in quietly(ss.SMM().fit, model, 200).title) == jumps


@pytest.mark.slow
def test_the_noisy_derivative_of_a_quantile_stays_out_of_the_standard_errors(tmp_path):
    def simulate(key, p):
        e = jax.random.normal(key, (2, 2000))
        return e[0] + p["b"] * e[1]

    model = ss.Model(
        {"b": dist.Uniform(0.2, 1)}, simulate, lambda y: {"q": ss.stats.quantile(y, 0.9)}
    )
    quietly(ss.SMM(starts=2).fit, model, 200).save(tmp_path / "fit")
    fit, z, density = ss.load(tmp_path / "fit", model), 1.2816, 0.1755  # at a normal's 90% point
    assert "no derivatives" not in fit.title
    for seed in range(6):
        table = quietly(fit.infer, None, seed, statistics={"q": z * 1.25**0.5}).summary()
        b, sd = table.loc["b", ["estimate", "sd"]]
        exact = (1.02 * 0.09 / 2000) ** 0.5 / density * (1 + b**2) / (z * b)
        assert sd == pytest.approx(exact, rel=0.12)  # derivatives would have a noise of 22%
