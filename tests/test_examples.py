"""Every example runs as a script, most on small budgets, and gets its known answer."""

import runpy
import sys

import numpy as np
import pytest
from known import assert_close, mentions, normal_posterior
from manual import OPTIONS, ROOT, near
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = pytest.mark.slow


@pytest.fixture
def run(request, small, monkeypatch):
    """Runs the example that the test is named for, and gives its globals."""
    path = str(ROOT / "examples" / f"{request.node.name.removeprefix('test_')}.py")
    monkeypatch.setattr(sys, "argv", [path])
    return lambda: runpy.run_path(path, run_name="__main__")


def test_none_is_left_out():
    assert all(f"test_{file.stem}" in globals() for file in (ROOT / "examples").glob("*.py"))


@pytest.mark.full_size
def test_demo(run, small, tmp_path, monkeypatch):
    monkeypatch.setenv("SBI_STRUCT_CACHE", str(tmp_path / "empty cache"))
    run()
    assert all(near(result, {"beta": 0.96, "rho": 0.9}) for result in small.results[3:])
    # From the full likelihood.
    assert all(near(result, {"rho": 0.938, "sigma": 0.444}) for result in small.results[:3])
    for name in ("volatility", "brock_mirman"):
        assert "NeuralMSM(" in (tmp_path / "output" / f"{name}.html").read_text("utf-8")


def test_identification(run, small):
    run()
    two, four = (ss.identification(result).table for result in small.results)
    assert two.loc["beta", "verdict"] == "flat"
    assert (four["verdict"] == "identified").all()
    assert four.loc["beta", "upper"] - four.loc["beta", "lower"] < 0.01


def test_black_scholes(run, monkeypatch):
    monkeypatch.setattr("manual.SIMULATIONS", 20_000)
    monkeypatch.setattr("manual.OPTIONS", {ss.MomentNetworks: {"folds": 2, "steps": 2000}})
    found = run()
    errors = found["gaps"]["rms"]  # as shares of each quantity's own sd
    assert errors["price"] < 0.005 and errors["gamma"] < 0.2
    assert (errors[["delta", "vega", "theta", "implied volatility"]] < 0.05).all()
    with pytest.raises(ss.ModelError, match="fewer usable statistics"):
        found["fit"].infer(0.1)


def test_cake_eating(run, small):
    run()
    policy, _, grid, _ = small.policies
    cakes, beta = {"log_cake": np.log([0.01, 0.1, 1])}, np.linspace(0.85, 0.97, 7)[:, None]
    assert_allclose(policy(cakes, {"beta": beta})["eaten"] / (1 - beta), 1, rtol=1e-3)
    exact = (cakes["log_cake"] + np.log(0.1) + 9 * np.log(0.9)) / 0.1
    assert_allclose(grid(cakes)["eaten"], 0.1, rtol=1e-3)
    assert_allclose(grid.value(cakes), exact, rtol=1e-6)
    assert_allclose(policy.value(cakes, {"beta": 0.9}), exact, rtol=1e-3)
    assert mentions(grid.warnings, "outside the region")
    with pytest.raises(ss.ModelError, match="'beta' differs from the one value"):
        grid(cakes, {"beta": 0.91})


def test_income_saving(run, small):
    found, (net, grid) = run(), small.policies

    def consumption(policy, assets, income):
        s = {"assets": assets, "income": income}
        saved = policy(s, found["TRUTH"])["saved"]
        return found["cash"](s) - saved, saved

    c, saved = consumption(grid, assets := np.linspace(0, 3, 13), 0.5)
    later = consumption(grid, saved[:, None], np.array([0.5, 1.5]))[0]
    ratio = 0.92 * 1.02 * (c[:, None] / later) ** 2 @ np.array([0.8, 0.2])
    assert saved[0] == 0 and ratio[0] < 0.95
    assert_allclose(ratio[1:], 1, atol=0.02)  # the slope of a value that is linear in each cell
    assert_allclose(consumption(net, assets, 0.5)[0], c, rtol=0.03)
    assert near(small.results[0], {"beta": 0.92})


def test_indirect_inference(run, monkeypatch):
    monkeypatch.setitem(OPTIONS, ss.SMM, {"starts": 1, "replicates": 16})
    found = run()
    likelihood = found["exact"]
    table = found["result"].summary().loc["theta"]
    assert table["estimate"] == pytest.approx(likelihood.params[0], abs=likelihood.bse[0])
    assert table["sd"] == pytest.approx(likelihood.bse[0], rel=0.2)


def test_market(run):
    found = run()
    price = found["result"].summary().loc["price"]
    assert price["estimate"] == pytest.approx(found["price"], abs=price["sd"] / 2)


def test_outside_program(run, small, monkeypatch):
    monkeypatch.setattr("manual.SIMULATIONS", 600)
    run()
    assert near(small.results[0], {"arrival": 0.6, "service": 1.3})
    assert small.results[0].summary().loc["arrival", "sd"] < 0.04


@pytest.mark.full_size
def test_search_costs(run, small, capsys):
    run()
    assert near(small.results[0], {"eta": 3, "delta0": -4, "delta1": 0.1})
    rise = capsys.readouterr().out.split("the rise is ")[1].split(". ")[0]
    assert float(rise) == pytest.approx(0.141, abs=0.005)  # the paper's


def test_us_growth(run, small, capsys):
    run()
    # On impact, output moves one for one with technology.
    first = small.results[0]
    sigma = first.summary().loc["sigma", "estimate"]
    assert sigma == pytest.approx(first.statistics["output_sd"], rel=0.05)
    assert "The model cannot match the data" in capsys.readouterr().out


@pytest.mark.full_size
def test_rejection_abc(run, tmp_path):
    found = run()
    assert_close(found["result"], *normal_posterior(np.asarray(found["data"])), rough=True)
    assert found["study"].table["coverage_90"].between(0.864, 0.95).all()
    # The gap between the accepted statistics and the data's widens the posterior a little.
    assert found["ranks"].table["z_rms"].between(0.8, 1).all()
    assert "RejectionABC(accepted=200)" in (tmp_path / "abc.html").read_text("utf-8")


@pytest.mark.full_size
def test_model_choice(run):
    found = run()
    exact = found["exact_probability"](found["PATENTS"])
    assert 0.2 < exact < 0.8
    assert found["result"].probabilities("geometric")[1] == pytest.approx(exact, abs=0.05)
