from dataclasses import replace

import income_saving
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import quantecon
from codes import codes, warns
from hypothesis import given
from hypothesis import strategies as st
from known import quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.solvers import (
    BellmanProblem,
    BellmanSolver,
    EulerSolver,
    GridSolver,
    MarkovChain,
    indicator,
    tauchen,
)
from simulators._brock_mirman import bellman_problem

pytestmark = pytest.mark.slow

QUICK = BellmanSolver(hidden=(12,), steps=2500, finish_steps=60, finish_points=500)
ASSETS = np.linspace(0, 3, 31)


def household(**changes):
    """Next period's assets are the control, so a grid of choices is the grid of states."""

    def reward(s, c, p):
        return jnp.log(1.02 * s["a"] + jnp.exp(s["y"]) - c["kept"]) - p["cost"]

    stated = {
        "parameters": {"cost": (0, 0.3)},
        "states": {"a": (0, 3), "y": tauchen(0.7, 0.2, 5)},
        "controls": {"kept": (0, 3)},
        "transition": lambda s, c, e, p: {"a": c["kept"]},
        "reward": reward,
        "discount": 0.95,
    }
    return BellmanProblem(**stated | changes)


# A firm pays a fixed cost to move its price toward a drifting ideal, and may quit. Its reward has
# a bonus that depends on next period's value, as a bond's price would.
FIRM = BellmanProblem(
    parameters={"cost": (0.02, 0.06)},
    states={"gap": (-1, 1)},
    controls={"closed": (0, 1)},
    binding={"closed": "both"},
    shocks=["drift"],
    transition=lambda s, c, e, p: {"gap": 0.7 * (1 - c["closed"]) * s["gap"] + 0.2 * e["drift"]},
    prices=lambda s, c, s1, v1, p: {"survival": indicator(v1, scale=5)},
    reward=lambda s, c, p, prices: (
        0.1
        - s["gap"] ** 2
        - (c["closed"] * s["gap"]) ** 2
        - p["cost"] * indicator(jnp.abs(s["gap"]) - 0.5)
        + 0.02 * prices["survival"]
    ),
    discount=0.7,
    exit_value=0,
)


@given(st.floats(-0.95, 0.95), st.floats(0.01, 3), st.integers(2, 12))
def test_tauchen_is_quantecons(rho, sigma, n):
    ours, theirs = tauchen(rho, sigma, n), quantecon.tauchen(n, rho, sigma)
    assert_allclose(ours.values, theirs.state_values, atol=1e-12)
    assert_allclose(ours.probabilities, theirs.P, atol=1e-12)


@pytest.mark.parametrize("exit_value", [None, -2.0])
def test_the_grid_is_quantecons_discrete_program(exit_value):
    chain, n = quantecon.tauchen(5, 0.7, 0.2), len(ASSETS)
    spent = (1.02 * ASSETS[:, None] + np.exp(chain.state_values)).reshape(-1, 1) - ASSETS
    rewards = np.where(spent > 0, np.log(spent.clip(1e-300)) - 0.1, -np.inf)
    moves = np.einsum("kj,yz,a->aykjz", np.eye(n), chain.P, np.ones(n)).reshape(5 * n, n, 5 * n)
    if exit_value is not None:  # one more choice, which leads to a state that pays nothing
        rewards = np.pad(rewards, (0, 1), constant_values=-np.inf)
        rewards[:, -1] = [exit_value] * (5 * n) + [0]
        moves = np.pad(moves, (0, 1))
        moves[:, -1, -1] = moves[-1, :, -1] = 1
    theirs = quantecon.markov.DiscreteDP(rewards, moves, 0.95).solve("policy_iteration")
    stays = theirs.sigma[: 5 * n] < n
    assert stays.any() and stays.all() == (exit_value is None)

    solver = GridSolver(points=n, choices=n, zoom=0)
    ours = quietly(solver.solve, household(exit_value=exit_value), {"cost": 0.1})
    s = {"a": ASSETS[:, None], "y": chain.state_values}
    assert_allclose(np.maximum(ours.value(s), exit_value or -np.inf).ravel(), theirs.v[: 5 * n])
    assert_allclose(ours(s)["kept"].ravel()[stays], ASSETS[theirs.sigma[: 5 * n][stays]], atol=1e-9)


def test_brock_mirman_with_full_depreciation_saves_alpha_times_beta():
    narrower = replace(bellman_problem(1.0), parameters={"beta": (0.92, 0.98), "rho": (0.5, 0.9)})
    policy = replace(QUICK, nodes=3).solve(narrower, progress=False)
    for beta, rho in [(0.92, 0.5), (0.98, 0.5), (0.92, 0.9), (0.98, 0.9)]:
        path = policy.simulate(jax.random.key(0), {"beta": beta, "rho": rho}, 100)
        assert_allclose(path["kept"], 0.36 * beta, rtol=1e-3)


def test_jumps_exit_and_prices_agree_between_net_grid_and_refinement():
    net = quietly(replace(QUICK, finish_steps=0, nodes=15, simulated=0).solve, FIRM)
    solver, p = GridSolver(points=201, nodes=15), {"cost": 0.04}
    grid, refined = quietly(solver.solve, FIRM, p), quietly(solver.solve, FIRM, p, start=net)
    s = {"gap": np.linspace(-0.9, 0.9, 10) * 0.85}
    assert grid.value(s).min() < 0 < grid.value(s).max()
    assert_allclose(net.value(s, p), grid.value(s), atol=0.02)
    assert_allclose(refined.value(s), grid.value(s), atol=1e-3)
    path = grid.simulate(jax.random.key(0), p, 2000)
    assert 0 < path["exited"].mean() < 0.1
    assert (path["gap"][path["exited"]] == 0).all()
    assert grid.value(path).min() >= 0
    with pytest.raises(ss.ModelError, match="entrants names 'gaps'"):
        grid.simulate(jax.random.key(0), p, 10, entrants={"gaps": 0.1})


def test_prices_that_are_linear_in_the_value_act_as_a_discount_factor():
    plain = household()
    priced = household(
        discount=0.9,
        prices=lambda s, c, s1, v1, p: {"later": v1},
        reward=lambda s, c, p, prices: plain.reward(s, c, p) + 0.05 * prices["later"],
    )
    solver, s = GridSolver(points=31, choices=31, zoom=0), {"a": ASSETS, "y": 0.0}
    values = [quietly(solver.solve, one, {"cost": 0.1}).value(s) for one in (plain, priced)]
    assert_allclose(*values, atol=1e-6)


def test_a_large_uneven_grid_satisfies_the_euler_equation_and_the_limit():
    solver = GridSolver(points={"assets": 8 * np.linspace(0, 1, 1601) ** 2}, choices=41)
    policy = solver.solve(income_saving.PROBLEM, income_saving.TRUTH, progress=False)

    def consumption(assets, income):
        s = {"assets": assets, "income": income}
        saved = policy(s)["saved"]
        return income_saving.cash(s) - saved, saved

    c, saved = consumption(np.linspace(0, 3, 13), 0.5)
    later = consumption(saved[:, None], np.array([0.5, 1.5]))[0]
    ratio = 0.92 * 1.02 * (c[:, None] / later) ** 2 @ np.array([0.8, 0.2])
    assert saved[0] == 0 and ratio[0] < 0.95
    assert_allclose(ratio[1:], 1, atol=5e-3)


def test_an_unconverged_grid_says_so():
    policy = quietly(GridSolver(points=31, iterations=2).solve, household(), {"cost": 0.1})
    assert "solver-not-converged" in codes(policy)
    with warns("solver-not-converged", "after 2 rounds"):
        GridSolver(points=5, zoom=0, iterations=2).solve_traced(household(), {"cost": 0.1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"discount": lambda p: 0.9 + p["cost"]}, "discount factor is 1.2 at cost=0.3"),
        (
            {"states": {"a": (0, 3), "y": MarkovChain([0, 1], [[0.9, 0.5], [0.1, 0.5]])}},
            "transpose",
        ),
        ({"states": {"a": (0, 3), "y": MarkovChain([1, 1], np.eye(2))}}, "all different"),
        ({"states": {"a": (0, 3), "y": MarkovChain([0, 1], np.eye(3))}}, "a row and a column"),
        ({"transition": lambda s, c, e, p: dict(s)}, "chain moves by itself"),
        ({"reward": lambda s, c, p: jnp.ones(2)}, "one number"),
        ({"reward": lambda s, c, p: jnp.log(s["a"] - 1)}, "No choice has a finite reward"),
        ({"candidates": {"kepts": 0.0}}, "candidates names 'kepts'"),
        ({"controls": {"kept": (0, np.inf)}}, "finite bounds for control 'kept'"),
    ],
)
def test_faulty_problems_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        GridSolver(points=5, zoom=0).solve(household(**change), {"cost": 0.1}, progress=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QUICK.solve(household()), "reward is NaN or infinite at"),
        (lambda: EulerSolver().solve(household()), "solves a problem of class EulerProblem"),
        (lambda: BellmanSolver(draws=4).solve(FIRM), "would bias it"),
        (lambda: GridSolver().solve(FIRM), "params lacks 'cost'"),
        (lambda: GridSolver().solve(FIRM, {"cost": [0.1, 0.2]}), "one value of 'cost'"),
        (lambda: GridSolver(points={"gaps": 5}).solve(FIRM, {"cost": 0}), "is it 'gap'"),
        (lambda: GridSolver(points={"gap": [0, 1]}).solve(FIRM, {"cost": 0}), "from -1 to 1"),
        (lambda: GridSolver(choices=10**13).solve(FIRM, {"cost": 0}), "GB of memory"),
        (lambda: GridSolver(points=10**13).solve(FIRM, {"cost": 0}), "GB of memory"),
    ],
)
def test_faulty_calls_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
