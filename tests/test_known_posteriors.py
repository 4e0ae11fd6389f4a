"""Every backend, at its defaults, against posteriors computed from the likelihood."""

import jax
import known
import numpy as np
import pandas as pd
import pytest
from known import BACKENDS, assert_close, mentions
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = pytest.mark.slow

Y = np.random.default_rng(0).normal(0.5, 1.2, 100)


@pytest.fixture(scope="module", params=BACKENDS)
def fit(request):
    return getattr(ss, request.param)().fit(known.normal(), progress=False)


@pytest.fixture(scope="module")
def result(fit):
    return fit.infer(Y, progress=False)


@pytest.mark.parametrize(("mu", "sigma"), [(0.5, 1.2), (-1, 2), (1.2, 0.6)])
def test_normal_mean_and_sd(fit, mu, sigma):
    y = mu + sigma * np.random.default_rng(1).standard_normal(100)
    assert_close(fit.infer(y, progress=False), *known.normal_posterior(y))


@pytest.mark.parametrize("name", BACKENDS)
def test_autoregression(name):
    model = known.ar1()
    fit = getattr(ss, name)().fit(model, progress=False)
    for index, (rho, sigma) in enumerate([(0.3, 1.0), (0.6, 0.7), (0.85, 1.5)]):
        y = np.asarray(model.simulate(jax.random.key(index), {"rho": rho, "sigma": sigma}))
        assert_close(fit.infer(y, progress=False), *known.ar1_posterior(y), rough=name != "NNE")


def test_the_summary_describes_the_draws(fit, result):
    table, draws = result.summary(level=0.8), np.stack(list(result.draws.values()), -1)
    chains = [] if isinstance(fit.estimator, ss.NNE) else ["ess", "r_hat"]
    assert list(table) == ["estimate", "sd", "lower", "upper", *chains]
    assert list(table.index) == list(result.covariance) == ["mu", "sigma"]
    assert_allclose(table["estimate"], draws.mean((0, 1)))
    assert_allclose(table[["lower", "upper"]].T, np.quantile(draws, [0.1, 0.9], axis=(0, 1)))
    assert_allclose(result.covariance, np.cov(draws.reshape(-1, 2).T))
    assert f"{table.loc['mu', 'estimate']:.3f}" in str(result)
    with pytest.raises(ValueError, match="level"):
        result.summary(95)


def test_arviz_gets_every_group_and_agrees_on_convergence(result):
    converted, table = result.to_arviz(), result.summary()
    import arviz

    assert_allclose(converted["posterior"]["mu"], result.draws["mu"])
    assert_allclose(converted["observed_data"]["sd"], Y.std())
    assert float(converted["prior"]["mu"].std()) == pytest.approx(4 / 12**0.5, rel=0.05)
    assert converted["sample_stats"]["lp"].shape == result.draws["mu"].shape
    if "ess" in table:
        assert table["ess"].min() > 1000
        assert table.loc["mu", "ess"] == pytest.approx(float(arviz.ess(converted)["mu"]), rel=0.05)
        assert table.loc["mu", "r_hat"] == pytest.approx(float(arviz.rhat(converted)["mu"]), 1e-3)


def test_inference_leaves_no_trace_and_takes_statistics_alone(fit, result):
    assert not fit.infer(Y - 1, seed=5, progress=False).summary().equals(result.summary())
    again = fit.infer(statistics=result.statistics[::-1], progress=False)
    assert again.summary().equals(result.summary())


def test_the_users_covariance_sets_the_spread(fit, result):
    names = ["sd", "mean"]
    quarter = pd.DataFrame(np.diag([1 / 200, 1 / 100]) * Y.var() / 4, names, names)
    if isinstance(fit.estimator, ss.NNE):
        with pytest.raises(ValueError, match="cannot use a covariance"):
            fit.infer(Y, covariance=quarter, verify=False)
    halved = fit.infer(statistics=result.statistics, covariance=quarter, progress=False)
    assert_allclose(halved.summary()["sd"], known.normal_posterior(Y)[1] / 2, rtol=0.2)


@pytest.mark.parametrize("y", [Y + 50, Y * 1e6, Y * 100, Y / 100])
def test_data_far_outside_is_refused(fit, y):
    with pytest.raises(ss.DataError, match=r"near these data: '(mean|sd)' is .*units"):
        fit.infer(y, progress=False)


def test_an_estimate_at_the_edge_is_reported(fit):
    y = Y - Y.mean() + 2.02
    with pytest.warns(ss.InferenceWarning) as caught:
        result = fit.infer(y, progress=False)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert caught[0].filename == __file__ and "Warning: The estimate of 'mu'" in str(result)
    assert mentions(result.warnings, "'mu'", "upper edge")
    assert result.draws["mu"].max() <= 2
    mean, sd = known.normal_posterior(y)
    assert_allclose(result.summary()["estimate"], mean, atol=0.5 * sd.min())
    assert_allclose(result.summary()["sd"], sd, rtol=0.3)


def test_a_study_runs_the_procedure_that_infer_runs(fit):
    study = ss.coverage(fit, {"mu": 0.5, "sigma": 1.0}, replications=2, progress=False)
    again = fit.infer(statistics=study.statistics.loc[1], seed=study.seeds[1], progress=False)
    assert_allclose(study.estimates.loc[1], again.summary()["estimate"], atol=2e-3)
