"""The firm's refinement with continuous choices, against a search by brute force."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from firms import AS_IN_THE_MODEL, TABLE_1, in_levels, payout, technology
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators
from simulators import _firm_panel, _firm_problem
from simulators._firm_dynamics import SIZES, Version
from simulators._firm_problem import Calibration

SIZE = replace(SIZES["cpu", "continuous"], panel=(500, 40, 40))
LUMPY = TABLE_1 | {"theta": 0.7, "delta": 0.1, "gamma0": 0.12, "gamma1": 0.3, "sigma": 0.08}
CASES = {
    "at the limit on debt": (TABLE_1, Calibration()),
    "held back by default": (TABLE_1 | {"c_f": 0.125, "chi": 0.4}, Calibration()),
    "defaulting": (TABLE_1 | {"c_f": 0.16, "chi": 0.4}, Calibration()),
    "below the frictionless range": (LUMPY, Calibration()),
    "without the wedge": (TABLE_1, Calibration(tax=0)),
    "other constants": (LUMPY, Calibration(0.35, 0.04, 0.02, 0.1, 1.2)),
}


@cache
def compiled(calibration):
    version = Version(SIZE, calibration)
    problem = version.problem  # which cannot be stated within traced code

    @jax.jit
    def run(p):
        policy = version.solver.solve_traced(problem, p)
        return policy.solution, version.panel(jax.random.key(0), p, policy)

    return version, run


def solved(p, calibration):
    version, run = compiled(calibration)
    solution, data = run({name: float(x) for name, x in p.items()})  # other types compile again
    return ss.solvers.Policy(version.problem, solution, None, []), jax.device_get(data)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_no_choice_of_the_three_controls_is_better_where_firms_go(case):
    (p, constants), rng = CASES[case], np.random.default_rng(0)
    policy, data = solved(p, constants)
    assert (not data["observed"].all()) == (case == "defaulting")
    path = policy.simulate(
        jax.random.key(1), p, 30, agents=20, initial={"log_z": 0, "k": 1, "b": 0}
    )
    low, high = map(float, _firm_problem.capital_range(constants.added_to(p)))
    assert 1.02 * low < np.quantile(path["k"], 0.02) and path["k"].max() < 0.98 * high
    log_z, chances = map(np.asarray, ss.solvers.tauchen(p["rho"], p["sigma"], 7, width=2.5))
    unit, limit, gaps = technology(p, constants)[2], constants.debt_limit, []

    def worth(s, growth, net):
        k1 = ((1 - p["delta"]) * s["k"] * np.exp(growth)).clip(low, high)
        later = np.asarray(policy.value({"log_z": log_z, "k": k1[..., None], "b": net[..., None]}))
        row, least = chances[np.abs(log_z - s["log_z"]).argmin()], np.maximum(-net, 0)
        cash = least + (np.minimum(1, limit - net) - least) * np.linspace(0, 1, 201)[:, None, None]
        given = np.exp(s["log_z"]), unit * s["k"], s["b"], unit * k1, net + cash, cash
        paid = payout(*given, (later < 0) @ row, p, constants).max(0) / unit
        return paid + np.maximum(later, 0) @ row / (1 + constants.interest)

    for firm, year in zip(range(12), rng.integers(30, size=12), strict=True):
        s = {name: float(series[firm, year]) for name, series in path.items()}
        growth = np.append(np.linspace(-0.6, 1, 41), [0, s["growth"]])[:, None]
        found = worth(s, growth, np.append(np.linspace(-1, limit, 151), s["net_debt"])[None])
        # The grid of cash misses the exact amount, which may cost a fee. So compare with the value.
        gaps.append((found.max() - policy.value(s)) / s["k"])
    assert np.max(np.abs(gaps)) < 0.01 and np.median(np.abs(gaps)) < 0.002


@pytest.mark.slow
def test_the_moments_move_smoothly_with_the_adjustment_costs():
    for name, values in {
        "gamma0": np.linspace(0.1, 0.14, 9),
        "gamma1": np.linspace(0.25, 0.35, 9),
    }.items():
        found = [_firm_panel.moments(solved(LUMPY | {name: x}, Calibration())[1]) for x in values]
        steps = np.diff([float(one["investment_sd"]) for one in found])
        assert_allclose(steps, steps.mean(), rtol=0.75)


@pytest.mark.slow
def test_without_the_wedge_debt_is_idle_and_the_firm_holds_the_least():
    policy, data = solved(TABLE_1, Calibration(tax=0))
    assert np.mean(data["debt"]) < 0.05
    # Each unit that is owed costs 1 + r whenever it is repaid, so nothing rests on when that is.
    values = policy.value({"log_z": 0.0, "k": 1.0, "b": np.array([0.1, 0.3, 0.5])})
    assert_allclose(np.diff(values) / 0.2, -1.02, atol=1e-3)


@pytest.mark.slow
def test_without_the_wedge_no_error_in_the_values_sends_a_healthy_firm_to_the_limit():
    """A solver that stops at the usual tolerance has put mean debt at 1.5 and 0.9 here."""
    for values in (
        [0.805, 0.674, 0.06, 0.106, 0.003, 0.696, 0.573, 0.051],
        [0.806, 0.729, 0.101, 0.083, 0.015, 0.575, 0.723, 0.059],
    ):
        data = solved(dict(zip(TABLE_1, values, strict=True)), Calibration(tax=0))[1]
        assert np.mean(data["debt"]) < 0.1


@pytest.mark.slow
def test_a_simulated_table_gives_the_models_moments_through_firm_moments():
    data = solved(LUMPY, Calibration())[1]
    statistics, covariance = simulators.firm_moments(in_levels(data, 0.1), **AS_IN_THE_MODEL)
    exact = np.array(list(_firm_panel.moments(data).values()))
    assert_allclose(statistics, exact, rtol=0.01, atol=0.003)
    assert (np.diag(covariance) > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tax": 20}, "tax must be a number of at least 0 and below 1, as in 0.02 for 2%; got 20"),
        ({"interest": 0}, "interest must be a number above 0"),
        ({"debt_limit": np.inf}, "debt_limit must be a number above 0; got inf"),
        ({"fixed_fee": "0.1"}, "fixed_fee must be a number"),
        ({"proportional_fee": np.nan}, "proportional_fee must be a number"),
        ({"choices": "smooth"}, "choices must be 'continuous' or 'grid'"),
        ({"size": "gpu"}, "size must be 'cpu' or 'paper'"),
    ],
)
def test_bad_options_are_refused_before_any_training(options, message):
    with pytest.raises(ValueError, match=message):
        simulators.firm_dynamics(**options)
    with pytest.raises(ValueError, match=message):
        simulators.estimate_firm_dynamics({}, None, **options)
