"""Types, lengths, shared shocks and aggregates in simulated panels."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codes import codes
from known import quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.solvers import Discrete, EulerProblem, EulerSolver, GridSolver, MarkovChain

KEY = jax.random.key(0)
# The control is the state plus the agent's type, which is 1 for a quarter of them.
TYPES = EulerProblem(
    parameters={"gain": (0.5, 2)},
    ages=range(20, 24),
    states={"type": Discrete([0, 1]), "x": (-5, 5)},
    permanent=["type"],
    controls={"y": (-np.inf, np.inf)},
    shocks=["own", "shared"],
    common=["shared"],
    transition=lambda s, c, e, p: {"x": 0.1 * e["own"] + e["shared"]},
    residual=lambda s, c, s1, c1, p: c["y"] - s["x"] - p["gain"] * s["type"],
    terminal_controls=lambda s, p: {"y": 9},
    initial=lambda key, p: {"type": jax.random.uniform(key) < 0.25},
)
# A beauty contest: each chooses half of what the mean will be, and then gets shocks. With
# X' = mean(y) + the mean of the own shocks, the forecast that comes true is X' = 2 (rho X + z).
CONTEST = EulerProblem(
    parameters={"rho": (0.1, 0.3)},
    states={"z": MarkovChain([-0.1, 0.1], [[0.8, 0.2], [0.2, 0.8]]), "X": (-1, 1), "x": (-2, 2)},
    controls={"y": (-np.inf, np.inf)},
    shocks=["own"],
    common=["z", "X"],
    aggregates=lambda panel, p: {"X": panel["x"].mean()},
    transition=lambda s, c, e, p: {"x": c["y"] + 0.01 * e["own"]},
    residual=lambda s, c, s1, c1, p: p["rho"] * s["x"] + s["z"] + 0.5 * s1["X"] - c["y"],
)


@pytest.fixture(scope="module")
def typed():
    return quietly(GridSolver(points=3, nodes=1).solve, TYPES, {"gain": 2})


def test_types_are_drawn_once_and_shocks_are_shared(typed):
    panel = jax.device_get(typed.simulate(KEY, None, 4, agents=4000, shocks=True))
    assert not typed.warnings and (np.ptp(panel["type"], axis=1) == 0).all()
    assert panel["type"].mean() == pytest.approx(0.25, abs=0.025)
    assert_allclose(panel["y"][:, :3], (panel["x"] + 2 * panel["type"])[:, :3], atol=1e-8)
    assert (panel["shared"] == panel["shared"][0]).all() and np.ptp(panel["shared"]) > 0
    assert_allclose(panel["x"][:, 1:].std(0), 0.1, rtol=0.05)
    assert (panel["age"] == np.arange(20, 24)).all() and (panel["y"][:, 3] == 9).all()


def test_agents_start_as_given_and_are_seen_for_their_own_lengths(typed):
    initial = {"age": np.array([20, 22, 21]), "x": np.array([1.0, 2, 3]), "type": 1}
    panel = typed.simulate(KEY, None, 3, agents=3, initial=initial, lengths=[3, 3, 1])
    nan = np.nan
    assert_allclose(panel["age"], [[20, 21, 22], [22, 23, nan], [21, nan, nan]])
    assert_allclose(panel["y"][:, 0], [3, 4, 5])
    assert (panel["observed"] == np.isfinite(panel["y"])).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lengths": [1, 2, 7]}, "from 0 to n"),
        ({"lengths": [1, 2]}, "'lengths' in simulate has the shape"),
        ({"initial": {"types": 1}}, "'type' .is it 'types'"),
        ({"params": {"gain": np.ones(3)}}, "must share the parameters"),
    ],
)
def test_faulty_panels_are_explained(typed, options, message):
    with pytest.raises(ss.ModelError, match=message):
        typed.simulate(KEY, **{"params": None, "n": 3, "agents": 3} | options)


def test_a_type_needs_a_value():
    policy = GridSolver(points=3, nodes=1).solve_traced(replace(TYPES, initial=None), {"gain": 1})
    with pytest.raises(ss.ModelError, match="'type' has no initial value"):
        policy.simulate(KEY, {"gain": 1}, 2, agents=3)


@pytest.mark.slow
def test_a_net_serves_agents_with_parameters_of_their_own():
    solver = EulerSolver(hidden=(8,), nodes=1, steps=200, finish_points=200)
    policy, gain = quietly(solver.solve, replace(TYPES, common=())), np.array([0.6, 1, 1.9])
    panel = policy.simulate(KEY, {"gain": gain}, 3, agents=3, initial={"type": 1})
    assert_allclose(panel["y"], panel["x"] + gain[:, None], atol=0.01)


def test_chances_may_depend_on_an_earlier_chain():
    def job(s, c, e, p):
        return jnp.where(e["boom"] > 0, jnp.array([0.1, 0.9]), jnp.array([0.4, 0.6]))

    problem = EulerProblem(
        parameters={},
        states={
            "boom": MarkovChain([0, 1], [[0.7, 0.3], [0.5, 0.5]]),
            "job": MarkovChain([0, 1], job),
        },
        controls={"chance": (0, 1)},
        common=["boom"],
        transition=lambda *_: {},
        residual=lambda s, c, s1, c1, p: s1["job"] * s1["boom"] - c["chance"],
    )
    policy = GridSolver().solve(problem, progress=False)
    assert_allclose(policy({"boom": np.arange(2), "job": 0})["chance"], [0.27, 0.45])
    panel = policy.simulate(KEY, None, 20, agents=5000)
    assert_allclose(panel["job"].mean(0), 0.6 + 0.3 * panel["boom"][0], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [True, False])
def test_the_forecast_of_an_aggregate_comes_true(on_grid, tmp_path):
    p = {"rho": 0.25}
    if on_grid:
        solved = GridSolver(points=3, nodes=1).solve(CONTEST, p, progress=False)
    else:
        solver = EulerSolver(hidden=(8,), nodes=1, steps=400, finish_points=300)
        solved = solver.solve(CONTEST, progress=False)
    solved.save(tmp_path / "p")
    policy = ss.load(tmp_path / "p", CONTEST)
    panel = policy.simulate(KEY, p, 30, agents=2000)
    X, z = panel["X"][0], panel["z"][0]
    assert_allclose(panel["x"].mean(0), X)
    assert_allclose(X[1:], 2 * (0.25 * X + z)[:-1], atol=3e-3)
    assert_allclose(policy.forecast_path(panel, p)["X"], X, atol=5e-3)
    assert "forecast alone" in repr(policy)


@pytest.mark.slow
def test_a_forecast_that_cannot_come_true_is_reported():
    """The mean follows a shock that all share, and that no state records."""
    hidden = replace(
        CONTEST, common=["z", "X", "own"], transition=lambda s, c, e, p: {"x": 0.1 * e["own"]}
    )
    policy = quietly(GridSolver(points=3, nodes=1).solve, hidden, {"rho": 0.2})
    assert "wrong-beliefs" in codes(policy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"common": ["z"]}, "list it in common"),
        ({"common": ["zz"]}, "common names 'zz'"),
        ({"permanent": ["z"]}, "permanent names 'z'"),
        ({"aggregates": lambda panel, p: {"X": panel["x"]}}, "sum or average"),
    ],
)
def test_faulty_aggregates_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        replace(CONTEST, **change)
