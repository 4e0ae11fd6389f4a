"""The firm model at a tiny size, against its equations in levels."""

import shutil
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from firms import TABLE_1, TINY, TINY_GRID, payout, technology
from hypothesis import given
from hypothesis import strategies as st
from known import quietly
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator
from stored import FOLDER

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at
from simulators import _firm_panel, _firm_problem
from simulators._firm_dynamics import SIZES, Version
from simulators._firm_problem import Calibration

pytestmark = pytest.mark.slow

# The fixed cost leaves little equity, so debt is risky.
RISKY = TABLE_1 | {"c_f": 0.16, "chi": 0.4, "w": 1.0}
OTHER = Calibration(tax=0.35, interest=0.04, fixed_fee=0.02, proportional_fee=0.1, debt_limit=1.2)
ON_GRID = Version(TINY_GRID, general_equilibrium=True)


@jax.jit
def best_cash(s, c, p, insolvent):
    plan = _firm_problem.plan_of(s, c, p)
    cash, dividend = _firm_problem.best_cash(plan, c["net_debt"], insolvent, p)
    return cash / plan.k_next, dividend


@given(
    st.floats(-0.9, 1.9),
    st.floats(-0.3, 0.3),
    st.sampled_from([0, 0.02, 0.5]),
    st.booleans(),
    st.sampled_from([Calibration(), OTHER]),
)
def test_no_amount_of_cash_pays_more_than_the_closed_form(b, change, insolvent, invests, constants):
    p, limit, growth = RISKY | {"w": 0.8}, constants.debt_limit, 0.1 * invests
    net_debt = np.clip(b + change, -1, limit)
    s, c = {"log_z": 0.1, "k": 1.3, "b": b}, {"growth": growth, "net_debt": net_debt}
    cash, dividend = map(float, best_cash(s, c, constants.added_to(p), insolvent))
    unit = technology(p, constants)[2]
    k, k1 = 1.3 * unit, 1.3 * unit * (1 - p["delta"]) * np.exp(growth)
    tried = np.append(np.linspace(max(-net_debt, 0), min(1, limit - net_debt), 2001), cash)
    paid = payout(np.exp(0.1), k, b, k1, net_debt + tried, tried, insolvent, p, constants) / unit
    assert paid[-1] == pytest.approx(dividend, abs=1e-9) and paid.max() < dividend + 1e-9


@pytest.fixture(scope="module")
def searched():
    solver = replace(ON_GRID.solver, tolerance=1e-9, iterations=60)
    return quietly(solver.solve, ON_GRID.problem, RISKY)


def test_the_grid_satisfies_the_bellman_equation_with_three_controls(searched):
    p, unit, axes = RISKY, technology(RISKY)[2], ON_GRID.points(RISKY)
    log_z, chances = map(np.asarray, ss.solvers.tauchen(p["rho"], p["sigma"], 3, width=2.5))
    k, b = unit * np.asarray(axes["k"]), np.asarray(axes["b"])
    states = {"log_z": log_z[:, None, None], "k": k[:, None] / unit, "b": b}
    values = unit * np.asarray(searched.value(states))
    assert 0.05 < np.mean(values < 0) < 0.8
    later = RegularGridInterpolator(
        (k, b), np.moveaxis(values, 0, -1), bounds_error=False, fill_value=None
    )
    net = np.linspace(-1, 2, TINY_GRID.choices[1])[:, None]
    least, most = np.maximum(-net, 0), np.minimum(1, 2 - net)
    cash = least + (most - least) * np.linspace(0, 1, 201)
    for i, j, n in np.ndindex(values.shape):
        k1 = np.append(
            np.geomspace(k[0], k[-1], TINY_GRID.choices[0]), max((1 - p["delta"]) * k[j], k[0])
        )
        k1 = k1[:, None, None]
        v1 = later(np.stack(np.broadcast_arrays(k1, net), -1))
        paid = payout(np.exp(log_z[i]), k[j], b[n], k1, net + cash, cash, (v1 < 0) @ chances[i], p)
        best = np.max(paid + np.maximum(v1, 0) @ chances[i] / 1.02)
        assert -1e-6 < (values[i, j, n] - best) / k[j] < 2e-3  # what the grid of cash loses


def test_prices_are_for_the_policys_choice_or_for_any_other(searched):
    s = {"log_z": 0.0, "k": 1.0, "b": np.array([0.0, 0.3])}
    own = searched.prices(s, controls=searched(s))["default"]
    assert_allclose(own, searched.prices(s)["default"])
    other = searched.prices(s, controls={"growth": 0.0, "net_debt": np.array([[-1.0], [2.0]])})
    assert_allclose(other["default"], [[0, 0], [1, 1]], atol=1e-12)


def test_the_panel_replaces_firms_that_default_and_its_gap_is_in_levels(searched):
    data = jax.jit(lambda key: ON_GRID.panel(key, RISKY, searched))(jax.random.key(0))
    data = jax.device_get(data)
    seen = pd.DataFrame({name: column.ravel() for name, column in data.items()}).query("observed")
    assert 0.5 < len(seen) / 4000 < 1
    found = _firm_panel.moments(data)
    slopes = np.linalg.lstsq(seen[["net_debt", "income"]].assign(one=1), seen["saving"])[0]
    assert_allclose([found["saving_on_net_debt"], found["saving_on_income"]], slopes[:2], atol=1e-6)
    assert found["income_ar"] == pytest.approx(
        np.polyfit(seen["income"], seen["next_income"], 1)[0]
    )
    assert found["debt_sd"] == pytest.approx(seen["debt"].std(ddof=0))

    # Income is the surplus less c_f over assets, and sales are the surplus over its share.
    assets = (data["sales"] * (1 - 0.7 * RISKY["theta"]) - RISKY["c_f"]) / data["income"]
    capital = assets[:, 1:-1] * (1 - data["cash"][:, :-2])
    spent = assets[:, 2:] - assets[:, 1:-1] + RISKY["delta"] * capital
    stayed = data["observed"][:, 1:-1]
    assert_allclose((data["sales"] - data["left"])[:, 1:-1][stayed], spent[stayed], atol=1e-8)
    gap = np.log(seen["sales"].mean() / ((seen["sales"] - seen["left"]).mean() + 1 / 1.7))
    assert _firm_panel.resource_gap(data, RISKY)["resource_gap"] == pytest.approx(gap)


def moments(model, truth):
    found = simulate_at(model, np.array([list(truth.values())]), 0, "test").statistics[0]
    return pd.Series(found, model.signature.statistics.labels)


def test_a_tiny_estimate_refines_its_nets_to_the_full_search(tmp_path):
    truth = TABLE_1 | {"theta": 0.72, "delta": 0.12, "sigma": 0.12, "c_f": 0.05, "chi": 0.5}
    full = Version(TINY).model(None)
    target = moments(full, truth)
    covariance = np.diag((0.1 * target.abs() + 0.01) ** 2)
    estimate = simulators.estimate_firm_dynamics
    rounds = quietly(estimate, target, covariance, size=TINY, store=tmp_path)
    assert rounds.result.summary().loc["delta", "estimate"] == pytest.approx(0.12, abs=0.03)
    # That is the middle of the prior, so the same fit must also find a value that is not.
    other = moments(full, truth | {"delta": 0.08})
    result = quietly(rounds.fit.infer, statistics=other, covariance=covariance)
    assert result.summary().loc["delta", "estimate"] == pytest.approx(0.08, abs=0.03)
    assert len(target) == 11
    assert_allclose(moments(rounds.fit.model, truth), target, rtol=0.05, atol=0.01)


def test_a_run_that_was_stored_on_a_grid_of_choices_resumes(tmp_path):
    folder = shutil.copytree(FOLDER / "firm-rounds-1", tmp_path / "run")
    files, labels = (
        sorted(folder.glob("*/rows-*")),
        Version(TINY).model(None).signature.statistics.labels,
    )
    target = pd.Series([0.14, 0.2, 0.25, 0.06, 0.5, 1.4, 0.1, 0.14, 0.09, 0.6, -0.1], labels)
    sizes = {("cpu", "continuous"): TINY, ("cpu", "grid"): replace(TINY_GRID, simulations=(120,))}
    with mock.patch.dict(SIZES, sizes):
        estimate = simulators.estimate_firm_dynamics
        rounds = quietly(estimate, target, 0.05**2 * np.eye(11), store=folder)
    assert rounds.simulations[0].statistics["debt_mean"].mean() == pytest.approx(1.21728821)
    assert sorted(folder.glob("*/rows-*")) == files
