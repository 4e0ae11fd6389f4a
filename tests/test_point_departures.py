"""Cases in which a point estimator would give a wrong number without one of its departures."""

import hard_points as hard
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import codes, warning
from hard_points import noisy
from known import assert_close, mentions, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.inference.warnings import prior_warnings
from sbi_struct.results.answer import Answer

pytestmark = pytest.mark.slow

SMALL_NETS = {"folds": 3, "starts": 4}


def test_the_standard_error_is_that_of_the_estimate_and_not_of_the_first_step():
    result = quietly(quietly(ss.SMM(replicates=400).fit, hard.FANNING).infer, [0.5, 0.0])
    assert_close(result, 0, 0.002)


def test_the_search_finds_the_best_of_ten_basins():
    truths = np.linspace(-0.75, 0.75, 20)
    rows = np.array(hard.waves(truths)).T
    results = quietly(quietly(ss.SMM().fit, hard.WAVES).infer_many, list(rows))
    estimates = np.array([result.summary()["estimate"].item() for result in results])
    assert_allclose((estimates - truths) / hard.waves_sd(truths), 0, atol=1)


def test_the_j_test_is_centred_with_many_statistics_and_few_simulations():
    model = noisy(lambda a: jnp.full(30, a), lambda _: 0.5)
    fit = quietly(ss.SMM(starts=1, covariance_simulations=130).fit, model, 200)
    assert 0.42 < quietly(ss.coverage, fit, {"a": 0.3}, 200).p_values.mean() < 0.58


def test_few_replicates_of_a_share_give_steady_standard_errors():
    fit = quietly(ss.SMM(replicates=1, starts=2).fit, hard.SHARE, 500)
    sds = [quietly(fit.infer, hard.SHARE_DATA, k).summary()["sd"].item() for k in range(20)]
    assert_allclose(sds, 2**0.5 * hard.SHARE_SD, rtol=0.15)


def test_a_minimum_between_the_points_of_the_grid_is_found():
    fit = quietly(ss.SMM(replicates=400).fit, noisy(lambda a: [a], lambda _: 0.001))
    table = quietly(ss.identification, quietly(fit.infer, [0.3])).table
    ends = table[["lower", "minimum", "upper"]].to_numpy(float)[0]
    assert_allclose(ends, 0.3 + 0.00196 * np.array([-1, 0, 1]), atol=3e-4)


def test_shrinking_again_and_again_keeps_five_standard_errors():
    fit = quietly(ss.SMM(replicates=400).fit, noisy(lambda a: [a], lambda _: 0.1))
    for _ in range(3):
        fit = quietly(fit.refine, [0.0])
    lower, upper = fit.diagnostics["bounds"].loc["a", ["lower", "upper"]]
    assert -0.7 < lower < -0.45 and 0.45 < upper < 0.7


def test_nets_alone_resolve_a_precise_linear_moment():
    estimator = ss.MomentNetworks(check_simulations=0, **SMALL_NETS)
    fit = quietly(estimator.fit, noisy(lambda a: [a], lambda _: 1e-4), 5000)
    for a in (-0.5, 0.1, 0.7):
        assert_close(quietly(fit.infer, [a], covariance=1e-8), a, 1e-4)


def test_noisy_moments_do_not_drown_a_precise_one():
    model = noisy(
        lambda a: jnp.full(9, a).at[0].add(jnp.sin(5 * a) / 6), lambda _: [1e-3, *[1] * 8]
    )
    fit = quietly(ss.MomentNetworks(**SMALL_NETS).fit, model, 5000)
    assert fit.diagnostics["accuracy"].loc["y[0]", "rmse"] < 1.5e-3


def test_simulations_at_the_estimate_correct_rough_nets():
    model = noisy(lambda a: [a + a**3 / 10], lambda _: 0.001)
    fit = quietly(ss.MomentNetworks(hidden=(8,), steps=200, **SMALL_NETS).fit, model, 2000)
    for a in (-0.5, 0.1, 0.7):
        estimate = quietly(fit.infer, [a + a**3 / 10]).summary()["estimate"].item()
        assert estimate == pytest.approx(a, abs=0.25 * 0.001 / (1 + 0.3 * a**2))


def test_without_those_simulations_the_folds_widen_the_intervals():
    """The data is far more precise than the nets, which saw few and noisy simulations."""
    model, truths = noisy(lambda a: [a], lambda _: 0.1), np.linspace(-0.8, 0.8, 5)
    estimator = ss.MomentNetworks(hidden=(8,), steps=200, starts=4, check_simulations=0)
    fits = [quietly(estimator.fit, model, 500, seed) for seed in range(6)]
    table = pd.concat(
        quietly(fit.infer, [a], covariance=1e-6).summary() for fit in fits for a in truths
    )
    errors = (table["estimate"] - np.tile(truths, len(fits))) / table["sd"]
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 2


def rippled(a):
    return [a + 0.01 * jnp.sin(900 * a), 2 * a + 0.08 * jnp.cos(700 * a)]


def test_ripples_that_no_net_learns_count_as_noise(tmp_path):
    """Against the smooth moments (a, 2a), they are errors with sds of 0.01 and 0.08 over root 2."""
    model, truths = noisy(rippled, lambda _: 1e-4), np.linspace(-0.8, 0.8, 40)
    options = {"hidden": (8,), "steps": 400, "rough": True, "weight_decay": 0}
    quietly(ss.MomentNetworks(**SMALL_NETS, **options).fit, model, 3000).save(tmp_path / "fit")
    fit = ss.load(tmp_path / "fit", model)
    results = quietly(fit.infer_many, list(np.array(rippled(truths)).T))
    table = pd.concat(result.summary() for result in results)
    assert_allclose(table["sd"], (2 / 0.01**2 + 8 / 0.08**2) ** -0.5, rtol=0.2)
    assert 0.75 < np.sqrt(np.mean(((table["estimate"] - truths) / table["sd"]) ** 2)) < 1.25
    assert all(result.answer.converged for result in results)


def test_ripples_that_the_nets_do_learn_leave_the_standard_error_alone():
    """The slope is anywhere from 0.4 to 1.6, and over the width of an interval it is about 1."""
    model = noisy(lambda a: [a + 0.04 * jnp.sin(15 * a)], lambda _: 1e-4)
    options = {"hidden": (32, 32, 32), "steps": 4000, "rough": True, "weight_decay": 0}
    fit = quietly(ss.MomentNetworks(**SMALL_NETS, **options).fit, model, 2000)
    assert fit.diagnostics["accuracy"]["rmse"].item() < 0.01
    results = [quietly(fit.infer, [y], covariance=0.2**2) for y in np.linspace(-0.4, 0.4, 9)]
    assert_allclose([result.answer.sd[0] for result in results], 0.2, rtol=0.2)


def test_where_rough_nets_are_off_the_estimate_and_its_moments_are_the_simulators():
    model = noisy(lambda a: [a, a + 0.3 * jnp.exp(-((a / 0.003) ** 2))], lambda _: 1e-4)
    estimator = ss.MomentNetworks(hidden=(16, 16), steps=1500, rough=True, **SMALL_NETS)
    fit = quietly(estimator.fit, model, 3000)
    smooth, spike = (quietly(fit.infer, [a, a], covariance=1e-8 * np.eye(2)) for a in (0.5, 0))
    assert_allclose(smooth.diagnostics["moments"]["simulated"], 0.5, atol=0.003)
    assert not mentions(smooth.warnings, "nets are off")
    a = spike.summary()["estimate"].item()
    assert 0.003 < abs(a) < 0.03  # beside the spike, which the nets do not have
    exact = [a, a + 0.3 * np.exp(-((a / 0.003) ** 2))]
    assert_allclose(spike.diagnostics["moments"]["model"], exact, atol=1e-4)
    assert "'y[1]'" in warning(spike, "rough-nets")


def test_under_misfit_the_bounds_close_in_on_the_pseudo_true_value():
    """It is 0.2 by symmetry, and far more precise than the discounted criterion is steep."""
    model = noisy(lambda a: [a, a, a], lambda _: 1e-3)
    estimator = ss.MomentNetworks(hidden=(8,), steps=200, rough=True, robust=True, **SMALL_NETS)
    fit = quietly(estimator.fit, model, 1000)
    bounds = quietly(fit.refine, [-0.1, 0.2, 0.5], 300).diagnostics["bounds"]
    assert_allclose(bounds.loc["a", ["lower", "upper"]].astype(float), [-0.05, 0.45], atol=0.04)


def test_an_undetermined_estimate_on_a_bound_is_no_sign_of_a_narrow_prior():
    space = ss.Model({"a": dist.Uniform(0, 1), "idle": dist.Uniform(0, 1)}).space
    (found,) = prior_warnings(space, Answer(np.ones(2), np.diag([0.01, np.inf]), p_value=0.5))
    assert "'a' (1) is at the upper edge" in found


def test_with_the_nets_error_measured_each_bound_closes_in():
    prior = {name: dist.Uniform(-1, 1) for name in "abcde"}

    def simulate(key, p):
        return jnp.array([p[name] for name in "abcdd"]) + 1e-3 * jax.random.normal(key, (5,))

    estimator = ss.MomentNetworks(hidden=(8,), steps=200, rough=True, **SMALL_NETS)
    fit = quietly(estimator.fit, ss.Model(prior, simulate, lambda y: {"y": y}), 1000)
    bounds = quietly(fit.refine, [0.0, 0.5, -0.95, 0.2, 0.2], 300).diagnostics["bounds"]
    expected = [[-0.25, 0.25], [0.25, 0.75], [-1, -0.5], [-0.05, 0.45], [-1, 1]]
    assert_allclose(bounds[["lower", "upper"]], expected, atol=0.02)


def test_nets_give_no_estimate_from_where_they_saw_no_simulation():
    model = noisy(lambda a: [jnp.where(a > 0.4, np.nan, a)], lambda _: 0.05)
    estimator = ss.MomentNetworks(hidden=(8,), steps=200, starts=4, check_simulations=0)
    result = quietly(quietly(estimator.fit, model, 500).infer, [0.8], covariance=0.05**2)
    assert result.summary()["estimate"].item() == pytest.approx(0.4, abs=0.05)
    assert "failure-edge" in codes(result)
