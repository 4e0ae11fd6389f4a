"""Point estimates on moment networks and on GPs."""

import jax
import known
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warning, warns
from known import NOISE, assert_close, mentions, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = pytest.mark.slow

Y = np.array([0.45, -0.1, 0.2, 1.0])
THETA, COVARIANCE, J = known.gls(Y, NOISE)
SD = np.sqrt(np.diag(COVARIANCE))


@pytest.fixture(scope="module")
def nets():
    return ss.MomentNetworks(folds=3).fit(known.linear(), 10_000, progress=False)


def test_moment_networks_agree_with_gls(nets):
    result = nets.infer(Y, progress=False)
    assert_close(result, THETA, SD)
    assert result.diagnostics["j_test"].loc["J", "statistic"] == pytest.approx(J, abs=0.7)
    folds = result.diagnostics["folds"]
    assert folds.shape == (3, 2) and (folds.std() > 0).all() and "3 folds" in repr(result)
    assert_allclose((folds - THETA) / SD, 0, atol=0.4)
    assert (ss.identification(result, progress=False).table["verdict"] == "identified").all()
    assert list(ss.identification(result, ["b"], progress=False).table.index) == ["b"]
    with pytest.raises(ValueError, match="parameters names 'c'"):
        ss.identification(result, ["c"])


def test_held_out_r_squared_is_the_share_that_parameters_explain(nets):
    explained = known.LOADINGS**2 @ [16 / 12, 1]
    expected = 1 - explained / (explained + np.diag(NOISE))
    assert_allclose(1 - nets.diagnostics["accuracy"]["r_squared"], expected, rtol=0.12)


def test_the_map_is_differentiable_and_warns_outside_its_prior(nets):
    slopes = jax.jacfwd(nets.moments)({"a": 0.3, "b": -0.2})["y"]
    assert_allclose(np.stack([slopes["a"], slopes["b"]], 1), known.LOADINGS, atol=0.05)
    with warns("outside-prior"):
        nets.moments({"a": 3.0, "b": 0.0})
    with pytest.raises(ss.DataError, match="vmap"):
        nets.moments({"a": np.zeros(3), "b": 0.0})


def test_nets_cope_with_nine_orders_of_magnitude_and_flag_an_idle_parameter():
    model = ss.Model(
        {"a": dist.Uniform(-1, 1), "idle": dist.Uniform(0, 1)},
        lambda key, p: p["a"] + 0.1 * jax.random.normal(key, (2,)),
        lambda y: {"wide": 10 ** (4.5 * y[0]), "plain": y[1]},
    )
    fit = quietly(ss.MomentNetworks(folds=3, check_simulations=0).fit, model, 10_000)
    with pytest.raises(ss.ModelError, match="covariance="):
        fit.infer([0.3, 0.4])
    slopes = np.array([4.5 * np.log(10) * 10 ** (4.5 * 0.3), 1])
    result = quietly(fit.infer, [0.3, 0.4], covariance=np.diag((0.1 * slopes) ** 2))
    assert_allclose(result.summary().loc["a", ["estimate", "sd"]], [0.35, 0.1 / 2**0.5], atol=0.015)
    assert "'idle'" in warning(result, "not-identified")


def test_nearly_collinear_statistics_do_not_turn_the_nets_error_into_information():
    def simulate(key, p):
        e = jax.random.normal(key, (3,))
        first, second = p["a"] ** 3 + p["a"] + 0.1 * e[0], p["a"] + 0.1 * e[1]
        return jax.numpy.stack([first, second, first - 2 * second + 1e-4 * e[2]])

    model = ss.Model({"a": dist.Uniform(-1, 1)}, simulate, lambda y: {"y": y})
    fit = quietly(ss.MomentNetworks(folds=3, starts=4).fit, model, 10_000)
    for a in (-0.5, 0.1):
        result = quietly(fit.infer, [a**3 + a, a, a**3 - a])
        assert_close(result, a, 0.1 / np.hypot(1 + 3 * a**2, 1))
    assert_close(fit.infer([0.625, 0.5, -0.375], progress=False), 0.5, 0.1 / np.hypot(1.75, 1))


def test_a_gp_gives_point_estimates_and_a_bootstrap_without_simulating(monkeypatch):
    fit = quietly(ss.GPSurrogate().fit, known.linear()).to_smm()
    result = fit.infer(Y, progress=False)
    assert_close(result, THETA, SD, rough=True)
    monkeypatch.setattr(ss.Model, "run_batch", None)
    assert_close(ss.bootstrap(result, 400, progress=False), THETA, SD, rough=True)


def test_nets_cope_with_failures_units_useless_statistics_and_a_constraint():
    def simulate(key, p):
        y = p["b"] / 1e6 + 0.1 * jax.random.normal(key, (2,))
        return jax.numpy.where(p["b"][0] < -1.5e6, np.nan, y)

    model = ss.Model(
        {"b": dist.Normal(np.zeros(2), 1e6)},
        simulate,
        lambda y: {"one": 1.0, "m": 1e6 * y[0], "2m": 2e6 * y[0], "count": (50 * y[1]).round()},
        constraint=lambda p: p["b"][0] < p["b"][1],
    )
    fit = quietly(ss.MomentNetworks(folds=3).fit, model, 10_000)
    beyond = quietly(fit.infer, [-2.0, 0.6], covariance=0.01 * np.diag([1, 1e12, 4e12, 2500]))
    assert not beyond.summary().loc["b[0]", "estimate"] < -1.6e6  # where the nets saw nothing
    assert mentions(beyond.warnings, "most simulations fail")
    result = quietly(fit.infer, [-0.2, 0.6])
    for words in (["'one'", "constant"], ["'2m' is redundant"], ["is NaN", "b[0] < -1.5"]):
        assert mentions(result.warnings, *words)
    assert_close(result, [-2e5, 6e5], [1e5, 1e5])
    assert result.diagnostics["j_test"].loc["J", "degrees"] == 0
