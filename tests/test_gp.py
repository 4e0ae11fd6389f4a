import jax
import known
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from codes import codes
from known import assert_close, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.numerics import gaussian_process as process

pytestmark = pytest.mark.slow

MODEL = known.normal()
Y = np.random.default_rng(0).normal(0.5, 1.2, 100)


def test_leave_one_out_and_the_gradient_match_brute_force():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((32, 2)), rng.uniform(0.01, 0.04, (32, 1))
    x[1] = x[0]  # a repeated point
    y = np.sin(2 * x[:, :1]) + np.sqrt(noise) * rng.standard_normal((32, 1))
    fitted = process.fit_processes(x, y, noise, capacity=32)
    hyper, spread = fitted.hyper[0], fitted.spread[0]
    assert hyper[1] > hyper[0] + 1  # the second input is idle, so its lengthscale is long

    unit, unit_noise = (y[:, 0] - y.mean()) / spread, noise[:, 0] / spread**2
    others = process._condition(hyper, x[:-1], unit[:-1], unit_noise[:-1])(x[-1:])
    assert fitted.leave_one_out(32)[0][-1, 0] == pytest.approx(spread * (unit[-1] - others.mean[0]))
    slope = jax.jit(
        jax.grad(lambda h: process._condition(h, x, unit, unit_noise).log_marginal_likelihood)
    )
    assert_allclose(process._evidence(hyper, x, unit, unit_noise)[1], slope(hyper), atol=1e-6)


def test_a_black_box_is_called_sparingly_and_near_the_posterior():
    calls = []

    def simulate(rng, p):
        calls.append(p)
        return rng.normal(p["mu"], p["sigma"], 100)

    fit = ss.GPSurrogate().fit(
        ss.BlackBoxModel(MODEL.prior, simulate, MODEL.summarize, workers=0), 600, 0, False
    )
    assert len(calls) == 600 + 1  # and one to learn the shape of the data
    design, errors = fit.diagnostics["design"], fit.diagnostics["errors"]
    assert list(design.index.unique()) == ["start", "exploration", "holdout"]
    start = design.loc["start", "mu"]
    assert sorted(((start + 2) / 4 * len(start)).astype(int)) == list(range(len(start)))
    assert (errors[["loo_rmse", "holdout_rmse"]] < 1).all(axis=None)
    assert errors["loo_z"].between(0.6, 1.5).all()

    result, (mean, sd) = fit.infer(Y, progress=False), known.normal_posterior(Y)
    assert_close(result, mean, sd, rough=True)
    added = result.diagnostics["design"].loc["criterion"]
    assert len(added) == 40 and ((added - mean).abs() / sd).median().max() < 2.5


def test_the_gps_own_uncertainty_widens_the_posterior_and_is_reported():
    fit = quietly(ss.GPSurrogate(points=12, replicates=2, infer_points=0).fit, MODEL)
    tight = pd.DataFrame(1e-8 * np.eye(2), ["mean", "sd"], ["mean", "sd"])
    result = quietly(fit.infer, Y, covariance=tight, verify=False)
    assert result.summary()["sd"].min() > 0.02
    assert "rough-gp" in codes(result)


def test_runs_without_repeats_serve_as_the_design():
    fit = quietly(ss.GPSurrogate(points=120).fit, MODEL, quietly(ss.simulate, MODEL, 1000))
    assert "gp-subset" in codes(fit)
    assert_close(fit.infer(Y, progress=False), *known.normal_posterior(Y))


def test_a_simulator_without_noise_needs_the_users_covariance():
    model = ss.Model({"a": dist.Normal(0, 1)}, lambda key, p: 2 * p["a"], lambda y: {"y": y})
    fit = quietly(ss.GPSurrogate().fit, model)
    with pytest.raises(ss.ModelError, match="ignores its key"):
        fit.infer(1.0)
    exact = scipy.stats.norm(50 / 101, 101**-0.5)
    assert_close(fit.infer(1.0, covariance=[[0.04]], progress=False), exact.mean(), exact.std())


@pytest.mark.threads
def test_datasets_side_by_side_get_the_answers_that_they_get_alone():
    """Twelve statistics, since threads that factor batches of such matrices would wait for ever."""
    model = ss.Model(
        {"a": dist.Uniform(-1, 1)},
        lambda key, p: p["a"] + 0.3 * jax.random.normal(key, (12,)),
        lambda y: {"y": y},
    )
    fit = quietly(ss.GPSurrogate(points=16, infer_points=8, draws=200).fit, model)
    study = quietly(ss.coverage, fit, {"a": 0.2}, 5)
    for i in (1, 4):
        alone = quietly(fit.infer, None, study.seeds[i], statistics=study.statistics.loc[i])
        assert_allclose(alone.summary()["estimate"], study.estimates.loc[i])
    assert_allclose(study.estimates["a"], study.statistics.mean(axis=1), atol=0.3 / 12**0.5)
