"""The built-in models against their closed-form moments."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from known import observe
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators

JUMPS = {"mu": 0.05, "kappa": 0.15, "alpha": -1.0, "sigma": 0.5, "rho": -0.8, "lambda1": 3.0}


def datasets(model, params, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.tree.map(np.float64, jax.jit(jax.vmap(model.simulate, (0, None)))(keys, params))


@pytest.mark.parametrize(
    ("name", "count"),
    [("stochastic_volatility", 11), ("arma", 13), ("normal_mixture", 15), ("jump_diffusion", 25)],
)
def test_statistics_are_finite_over_the_prior(name, count):
    statistics = ss.simulate(getattr(simulators, name)(), 300, progress=False).statistics
    assert statistics.shape == (300, count) and np.isfinite(statistics).all(axis=None)


def test_stochastic_volatility():
    model = simulators.stochastic_volatility()
    y = datasets(model, {"phi": 0.692, "rho": 0.9, "sigma": 0.363}, 4000)
    variance, log_square = 0.363**2 / (1 - 0.9**2), np.log(y**2 + 1e-30)
    assert y.var() == pytest.approx(0.692**2 * np.exp(variance / 2), rel=0.02)
    lagged = np.cov(log_square[:, 1:].ravel(), log_square[:, :-1].ravel())[0, 1]
    assert lagged == pytest.approx(0.9 * variance, rel=0.03)

    a = pd.Series(np.abs(y[0]) / np.abs(y[0]).std())
    past = pd.concat([a.rolling(window).mean().shift() for window in (1, 4, 10)], axis=1)
    har = sm.OLS(a, sm.add_constant(past), missing="drop").fit()
    assert_allclose(model.statistics_of(y[0])[6:], [*har.params, har.scale**0.5])


def test_arma():
    x = datasets(simulators.arma(), {"alpha": 0.7, "beta": 0.3, "sigma2": 2.0}, 4000)
    covariances = [np.mean(x[:, lag:] * x[:, : 300 - lag]) for lag in range(3)]
    assert_allclose(covariances, sm.tsa.ArmaProcess([1, -0.7], [1, -0.3]).acovf(3) * 2, rtol=0.02)


def test_normal_mixture():
    truth = {"mu1": 1.0, "mu2": 1.0, "sigma1": 0.2, "sigma2": 1.8, "p": 0.4}
    y = datasets(simulators.normal_mixture(), truth, 1000)
    assert_allclose([y.mean(), np.mean(y**2)], [0.4, 0.4 * 1.04 + 0.6 * 4], rtol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "tau"), [(-0.01, -0.01), (0.05, 0.05)])
def test_jump_diffusion(rate, tau):
    data = datasets(simulators.jump_diffusion(), JUMPS | {"lambda0": rate, "tau": tau}, 200)
    rate, noise = max(rate, 0), 2 * max(tau, 0) ** 2
    daily = np.exp(-1 + 0.5**2 / (4 * 0.15)) * (1 + rate * 3**2)
    assert data["rv"].mean() == pytest.approx(39 * (daily / 144 + noise), rel=0.03)
    assert data["rets"].mean() == pytest.approx(1.4 * 0.05, abs=0.01)  # seven days in five
    assert data["rets"].var() == pytest.approx(1.4 * daily + noise, rel=0.04)
    if not rate:
        assert data["bv"].mean() / data["rv"].mean() == pytest.approx(38 / 39, rel=0.01)
    change = np.diff(np.log(data["bv"]))
    assert np.corrcoef(data["rets"][:, 1:].ravel(), change.ravel())[0, 1] < -0.2


def test_the_realized_data_is_read_by_name(data_folder):
    frame = pd.read_csv(data_folder / "sp500_realized.csv")
    model = simulators.jump_diffusion()
    found = model.signature.statistics.split(observe(model, frame, None))
    assert found["rv_level"] == pytest.approx(np.log(frame["rv"]).mean(), rel=1e-5)


@pytest.mark.slow
def test_closed_hours_have_their_share_of_the_variance_of_returns():
    model = simulators.jump_diffusion(4000, closed_hours=True)
    p = {"mu": 0, "kappa": 0.2, "alpha": -1, "sigma": 0.1, "rho": -0.5, "lambda0": 0}
    data = jax.jit(model.simulate)(jax.random.key(0), p | {"lambda1": 3, "tau": 0, "omega": 0.1})
    trading, closed = 39 / 144, 1.4 - 39 / 144  # days, for each trading day
    ratio = data["rets"].var() / data["rv"].mean()
    assert ratio == pytest.approx(1 + 0.1 * closed / trading, rel=0.08)
