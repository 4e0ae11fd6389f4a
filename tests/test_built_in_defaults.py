"""Every built-in model, built as a user first builds it, gives a value that is known otherwise."""

import inspect
import os
import shutil

import classical
import jax
import numpy as np
import pytest
from firms import TABLE_1
from numpy.testing import assert_allclose
from scipy import stats
from workhorses import RUST, bus_hazards, life_cycle_consumption

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at
from simulators._consumption_saving import income_process
from simulators._life_cycle_profile import smooth_profile

pytestmark = pytest.mark.slow


@pytest.fixture
def model(request, monkeypatch, tmp_path):
    """The one that the test is named for, with an empty cache. Later tests may use its policy."""
    shared = os.environ["SBI_STRUCT_CACHE"]
    monkeypatch.setenv("SBI_STRUCT_CACHE", str(tmp_path))
    yield getattr(simulators, request.node.name.removeprefix("test_"))()
    shutil.copytree(tmp_path, shared, dirs_exist_ok=True)


def means(model, truth, count=2000):
    """Of each statistic, from the compiled batches that the estimators use."""
    values = np.hstack([truth[name] for name in model.prior])
    runs = simulate_at(model, np.tile(values, (count, 1)), 0, "test")
    assert not runs.warnings and not any("compiled" in one for one in model.warnings)
    return model.signature.statistics.split(runs.statistics.mean(0))


def test_none_is_left_out():
    functions = (getattr(simulators, name) for name in simulators.__all__)
    built = [one for one in functions if inspect.signature(one).return_annotation is ss.Model]
    assert len(built) == 14 and all(f"test_{one.__name__}" in globals() for one in built)


def test_ar1(model):
    assert means(model, {"beta": 0.6})["product"] == pytest.approx(0.6 / 0.64, rel=0.03)


def test_arma(model):
    found = means(model, {"alpha": 0.7, "beta": 0.3, "sigma2": 2.0})
    variance = (1 + 0.09 - 0.42) / 0.51
    assert found["sd"] == pytest.approx(np.sqrt(2 * variance), rel=0.02)
    assert found["ar_slope"] == pytest.approx(0.79 * 0.4 / 0.51 / variance, abs=0.01)


def test_normal_mixture(model):
    found = means(model, {"mu1": 1.0, "mu2": 1.0, "sigma1": 0.2, "sigma2": 1.8, "p": 0.4})
    assert_allclose([found["mean"], found["sd"]], [0.4, np.sqrt(0.416 + 2.4 - 0.16)], rtol=0.01)


def test_stochastic_volatility(model):
    found = means(model, {"phi": 0.692, "rho": 0.9, "sigma": 0.363})
    exact = 0.692 * np.sqrt(2 / np.pi) * np.exp(0.363**2 / (1 - 0.9**2) / 8)
    assert found["abs_mean"] == pytest.approx(exact, rel=0.01)


def test_jump_diffusion(model):
    truth = {"mu": 0.05, "kappa": 0.15, "alpha": -1.0, "sigma": 0.5, "rho": -0.8}
    found = means(model, truth | {"lambda0": -0.01, "lambda1": 3.0, "tau": -0.01}, 400)
    assert found["mean_return"] == pytest.approx(1.4 * 0.05, abs=0.006)  # seven days in five
    assert found["rv_level"] == pytest.approx(-1 + np.log(39 / 144) - 1 / 39, abs=0.03)


def test_consumer_search(model):
    # Search is so dear that each consumer makes only the free one, and buys if it beats eta.
    found = means(model, {"beta": np.zeros(6), "eta": 2, "delta0": 3, "delta1": 0}, 200)
    assert found["searches"] == 1
    assert found["buy_rate"] == pytest.approx(stats.norm.sf(2 / np.sqrt(2)), rel=0.03)


def test_brock_mirman(model):
    truth = {"beta": 0.96, "rho": 0.9}
    data = jax.device_get(model.simulate(jax.random.key(0), truth))
    assert_allclose(data["c"], classical.consumption(0.96, 0.9, 0.1, data["z"], data["k"]), 5e-4)
    steady = 0.36 * 0.1 / (1 / 0.96 - 0.9)
    assert means(model, truth)["savings_rate"] == pytest.approx(steady, rel=0.01)
    assert not model.warnings


def test_neogrowth(model):
    found = means(model, {"alpha": 0.35, "beta": 0.95, "sigma": 0.5})
    assert found["savings_rate"] == pytest.approx(0.35 * 0.95, rel=1e-4) and not model.warnings


@pytest.mark.filterwarnings("ignore:The mean Euler error")
def test_consumption_saving(model):
    data = jax.device_get(model.simulate(jax.random.key(0), {"beta": 0.9, "gamma": 2.0}))
    # The shocks to the return and to patience are not in the data, and average out.
    w, states = data["w"].ravel(), np.outer(np.log(data["y"]), [0, 0, 1])
    exact = classical.saving_consumption(0.9, 2.0, *income_process(1))(w, states)
    assert np.mean(data["c"].ravel() / exact) == pytest.approx(1, abs=0.003)
    found = means(model, {"beta": 0.9, "gamma": 2.0}, 100)
    assert found["income_sd"] == pytest.approx(0.15 / np.sqrt(1 - 0.7**2), rel=0.02)


def test_dsge(model):
    p = {"beta": 0.99, "gamma": 2, "rho_z": 0.9, "sigma_z": 0.02, "rho_eta": 0.7}
    p |= {"sigma_eta": 0.01, "n_ss": 1 / 3}
    y, c, n, r, w = map(jax.device_get(model.simulate(jax.random.key(0), p)).get, "ycnrw")
    k, ratio = 0.33 * y / r, (0.33 / (1 / 0.99 - 0.975)) ** (1 / 0.67)  # capital over hours at rest
    psi = ((ratio**0.33 - 0.025 * ratio) / 3) ** -2 * 0.67 * ratio**0.33
    exact = classical.dsge_consumption(p, y / (k**0.33 * n**0.67), w / (psi * c**2), k)
    assert_allclose(c, exact, rtol=1e-3)
    assert_allclose(means(model, p)["technology"], [0.9, 0.02], rtol=0.02)


def test_firm_dynamics(model):
    found = means(model, TABLE_1, 2)
    # Duarte and Fonseca's Table 1, for the moments that the tax on debt leaves nearly alone.
    assert found["investment_mean"] == pytest.approx(0.068, abs=0.002)
    assert found["income_sd"] == pytest.approx(0.040, abs=0.003)
    assert found["income_mean"] == pytest.approx(0.159, abs=0.015)


def test_bus_replacement(model):
    """The share of buses in each bin, carried forward month by month."""
    rises, shares, replaced = [0.39, 0.595, 0.015], np.eye(90)[0], []
    hazards = bus_hazards(*RUST.values(), rises)
    for _ in range(120):
        replaced.append(shares @ hazards)
        moved = np.convolve(shares * (1 - hazards) + replaced[-1] * np.eye(90)[0], rises)
        shares = np.append(moved[:89], moved[89:].sum())
    assert means(model, RUST)["replacements"] == pytest.approx(np.mean(replaced), rel=0.01)
    assert not model.warnings


def test_life_cycle(model):
    profile, rng, n = smooth_profile(), np.random.default_rng(0), 100_000
    consumption, a, b = (
        life_cycle_consumption(profile, 0.98, 3),
        rng.choice([0.17, 0.5, 0.83], n),
        [],
    )
    for t in range(36):
        psi, theta = rng.lognormal(-0.005, 0.1, (2, n))
        b.append(1.03 * a / (profile["growth"][max(t - 1, 0)] * psi))
        m = b[-1] + (rng.random(n) > 0.005) * theta / 0.995
        a = m - consumption(t, m)
    found = means(model, {"beta": 0.98, "rho": 3}, 100)["median"]
    assert_allclose(found, np.median(np.reshape(b[1:], (7, -1)), 1), rtol=0.005)
    assert not ss.simulate(model, 60, progress=False).warnings  # all over the prior


def test_krusell_smith(model):
    # An endogenous grid with a histogram gives a mean log K of 3.6734. Mean log L is 0.0323.
    found = means(model, {"beta": 0.99, "delta": 0.025}, 300)
    assert found["output"] == pytest.approx(0.36 * 3.6734 + 0.64 * 0.0323, abs=0.003)
    assert found["capital_output"] == pytest.approx(np.exp(0.64 * (3.6734 - 0.0323)), rel=0.003)
    assert not model.warnings
