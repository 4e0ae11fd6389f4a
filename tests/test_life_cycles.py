"""Finite horizons and time iteration, against closed forms and an endogenous grid."""

from dataclasses import replace

import classical
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import quietly
from numpy.testing import assert_allclose
from workhorses import RETIREMENT, RETIREMENT_PARAMS, life_cycle_consumption

import sbi_struct as ss
from sbi_struct.solvers import (
    BellmanProblem,
    BellmanSolver,
    EulerProblem,
    EulerSolver,
    GridSolver,
    LogRange,
)
from simulators import _brock_mirman, _life_cycle
from simulators._life_cycle_profile import smooth_profile

AGES, SURVIVAL = np.arange(60, 65), np.array([1, 0.9, 0.95, 0.5, 0.7])
SHARED = {
    "parameters": {"beta": (0.8, 1.1)},
    "ages": AGES,
    "profiles": {"survival": SURVIVAL},
    "states": {"log_w": (-9, 2)},
    "controls": {"eaten": (0, 1)},
    "shocks": ["r"],
    "transition": lambda s, c, e, p: {"log_w": s["log_w"] + jnp.log(1 - c["eaten"]) + 0.1 * e["r"]},
    "initial": {"log_w": 0},
}
# A cake with a risky return and log utility. What is left at the end is worth 0.5 log w.
BEQUEST = BellmanProblem(
    **SHARED,
    reward=lambda s, c, p: s["log_w"] + jnp.log(c["eaten"]),
    discount=lambda s, p: p["beta"] * s["survival"],
    terminal_value=lambda s, p: 0.5 * s["log_w"],
)


def _cake_residual(s, c, s_next, c_next, p, e):
    growth = c_next["eaten"] / c["eaten"] * jnp.exp(s_next["log_w"] - s["log_w"])
    return 1 - p["beta"] * s["survival"] * jnp.exp(0.1 * e["r"]) / growth


CAKE = EulerProblem(
    **SHARED,
    residual=_cake_residual,
    terminal_controls=lambda s, p: {"eaten": 1 / (1 + 0.5 * p["beta"] * s["survival"])},
)
LIFE = _life_cycle.problem(smooth_profile())


def eaten(beta):
    slope, shares = 0.5, []
    for survival in SURVIVAL[::-1]:
        slope = 1 + beta * survival * slope
        shares.insert(0, 1 / slope)
    return np.array(shares)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [CAKE, BEQUEST], ids=["Euler", "Bellman"])
def test_the_grid_eats_a_cake_by_age_with_derivatives(problem):
    def shares(beta):
        policy = GridSolver(points=9, nodes=3).solve_traced(problem, {"beta": beta})
        return (policy({"age": AGES, "log_w": -1.0}, {"beta": beta})["eaten"],) * 2

    slope, found = jax.jit(jax.jacrev(shares, has_aux=True))(1.05)
    assert_allclose(found, eaten(1.05), rtol=2e-4)
    assert_allclose(slope, (eaten(1.0501) - eaten(1.0499)) / 2e-4, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "problem"), [(EulerSolver, CAKE), (BellmanSolver, BEQUEST)])
def test_nets_eat_a_cake_by_age(solver, problem, tmp_path):
    solver(hidden=(8,), nodes=3, finish_points=300).solve(problem, progress=False).save(
        tmp_path / "p"
    )
    policy = ss.load(tmp_path / "p", problem)
    for beta in (0.82, 1.08):
        lives = policy.simulate(jax.random.key(0), {"beta": beta}, 5, agents=3)
        assert_allclose(lives["eaten"], [eaten(beta)] * 3, rtol=5e-3)
    with pytest.raises(ss.ModelError, match="another problem"):
        ss.load(tmp_path / "p", replace(problem, profiles={"survival": SURVIVAL[::-1]}))


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "rho"), [(0.9, 2), (1.05, 8)])
def test_time_iteration_agrees_with_an_endogenous_grid(beta, rho):
    policy = _life_cycle.SOLVER.solve(LIFE, {"beta": beta, "rho": rho}, progress=False)
    lives = jax.device_get(policy.simulate(jax.random.key(0), None, 66, agents=200))
    exact = life_cycle_consumption(smooth_profile(), beta, rho)
    true = np.transpose([exact(t, m) for t, m in enumerate(lives["m"].T)])
    errors = np.abs((lives["m"] - lives["a"]) / true - 1)
    assert errors.mean() < 1e-3 and errors.max() < 0.01 and (lives["a"][:, -1] == 0).all()


def short_life():
    """Three years of work, with a chance of no income, and then five of a pension."""
    profile = {name: values[36:44] for name, values in smooth_profile().items()}
    return replace(LIFE, ages=8, profiles=profile, initial={"m": 1.0})


@pytest.mark.slow
def test_a_net_stays_off_a_limit_at_which_marginal_utility_may_be_infinite():
    problem, p = short_life(), {"beta": 0.95, "rho": 6}
    policy = quietly(EulerSolver(hidden=(12, 12), nodes=3, finish_points=1000).solve, problem)
    s = {"age": np.arange(8)[:, None], "m": np.geomspace(0.3, 5, 20)}
    exact = GridSolver(nodes=3).solve(problem, p, progress=False)
    assert_allclose(s["m"] - policy(s, p)["a"], s["m"] - exact(s)["a"], rtol=0.02)


@pytest.mark.slow
def test_a_net_learns_a_limit_beyond_which_the_equation_is_vast():
    problem = EulerProblem(
        parameters={},
        states={"s": (0.2, 2)},
        controls={"x": (0, 1)},
        binding={"x": "upper"},
        transition=lambda s, c, e, p: s,
        residual=lambda s, c, *_: {"x": (s["s"] / c["x"]) ** 20 - 1},
    )
    solver = EulerSolver(hidden=(8,), steps=1000, finish_steps=50, finish_points=300)
    s = np.linspace(0.25, 1.95, 35)
    assert_allclose(quietly(solver.solve, problem)({"s": s})["x"], np.minimum(s, 1), atol=0.01)


@pytest.mark.slow
def test_an_age_that_is_wholly_unlike_the_next_gets_new_nets():
    problem = EulerProblem(
        parameters={},
        ages=3,
        states={"s": (-1, 1)},
        controls={"x": (-np.inf, np.inf)},
        transition=lambda s, c, e, p: {"s": s["s"]},
        residual=lambda s, c, *_: 3 * jnp.sin(6 * s["s"]) * (s["age"] == 0) - c["x"],
        terminal_controls=lambda s, p: {"x": 0},
    )
    solver = EulerSolver(hidden=(16, 16), finish_points=300, simulated=0)
    s = np.linspace(-0.9, 0.9, 19)
    found = quietly(solver.solve, problem)({"age": 0, "s": s})["x"]
    assert_allclose(found, 3 * np.sin(6 * s), atol=0.005)


def test_a_kink_between_grid_points_is_found():
    """With one period left and a sure income of 1, a = max(0, m - 1) / 2."""
    problem = EulerProblem(
        parameters={},
        ages=2,
        states={"m": (0.2, 3.2)},
        controls=lambda s, p: {"a": (0, s["m"])},
        binding={"a": "lower"},
        transition=lambda s, c, e, p: {"m": c["a"] + 1},
        residual=lambda s, c, s1, c1, p: {"a": (s["m"] - c["a"]) / (s1["m"] - c1["a"]) - 1},
        terminal_controls=lambda s, p: {"a": 0},
    )
    m = np.linspace(0.2, 3, 57)
    found = GridSolver(points=7).solve_traced(problem, {})({"age": 0, "m": m})["a"]
    assert_allclose(found, np.maximum(m - 1, 0) / 2, atol=0.02)


def test_a_root_far_up_a_steep_equation_is_found():
    problem = EulerProblem(
        parameters={},
        ages=2,
        terminal_controls=lambda s, p: {"x": 1},
        states={"s": (0, 1)},
        controls={"x": (0, np.inf)},
        transition=lambda s, c, e, p: {"s": s["s"]},
        residual=lambda s, c, *_: (1e4 * c["x"]) ** 10 - 1,
    )
    policy = GridSolver(points=2).solve_traced(problem, {})
    assert policy({"age": 0, "s": 0.5})["x"] == pytest.approx(1e-4)


@pytest.mark.slow
def test_time_iteration_without_ages_agrees_with_a_classical_solution(tmp_path):
    problem, p = _brock_mirman.problem(0.1), {"beta": 0.96, "rho": 0.9}
    solver = GridSolver(points=25, nodes=5)
    solver.solve(problem, p, progress=False).save(tmp_path / "p")
    path = ss.load(tmp_path / "p", problem).simulate(jax.random.key(0), p, 50)
    z, k = np.exp(path["log_z"]), np.exp(path["log_k"])
    c = (1 - path["kept"]) * (z * k**0.36 + 0.9 * k)
    assert_allclose(c, classical.consumption(0.96, 0.9, 0.1, z, k), rtol=1e-3)

    def saved(beta):
        own = p | {"beta": beta}
        policy = solver.solve_traced(_brock_mirman.problem(1.0), own)
        return policy({"log_z": 0.1, "log_k": -1.6}, own)["kept"]

    assert jax.grad(saved)(0.96) == pytest.approx(0.36, rel=1e-5)


def test_several_controls_whose_equations_come_in_any_order():
    problem = EulerProblem(
        parameters={},
        states={"d": LogRange(0.1, 2)},
        controls={"price": (-np.inf, np.inf), "cap": (0, 1), "twice": (0, np.inf)},
        binding={"cap": "upper"},
        transition=lambda s, c, e, p: s,
        residual=lambda s, c, s1, c1, p: {
            "double": c["twice"] - 2 * c["price"],
            "value": 0.5 * (c1["price"] + s1["d"]) - c["price"],
            "cap": c["price"] - c["cap"],
        },
    )
    d = np.linspace(0.1, 2, 11)
    c = GridSolver(points=30).solve_traced(problem, {})({"d": d})
    assert_allclose([c["price"], c["twice"], c["cap"]], [d, 2 * d, d.clip(0, 1)], rtol=2e-3)


@pytest.mark.slow
def test_retirement_with_saving_agrees_with_a_fine_grid():
    """The last three ages, by brute force over what is saved."""
    problem, p = replace(RETIREMENT, ages=range(42, 45)), RETIREMENT_PARAMS
    z, chances = np.polynomial.hermite_e.hermegauss(15)
    w, saved = np.geomspace(0.01, 600, 1500), np.linspace(0, 0.995, 4000)
    V, s = np.zeros((2, len(w))), {"age": 42, "retired": 0, "wealth": w[900:1300:20]}
    for age in (44, 43, 42):
        wage = np.exp(0.75 + 0.04 * (age + 1) - 0.0002 * (age + 1) ** 2 + 0.35 * z)
        a, c = np.append(0, w), w[:, None] * (1 - saved)
        working = np.interp(1.05 * a[:, None] + wage, w, V[0]) @ chances / chances.sum() / 1.05
        later = np.interp(1.05 * a, w, V[1]) / 1.05, working - p["disutility"]
        q = np.array([(c**-0.95 - 1) / -0.95 + np.interp(w[:, None] - c, a, one) for one in later])
        v = q.max(2)
        V = np.array([0.2 * np.logaddexp(*v / 0.2), v[0]])
    policy = quietly(GridSolver(points=1000).solve, problem, p)
    spent = (w * (1 - saved[q.argmax(2)]))[:, 900:1300:20]
    assert_allclose(policy(s)["c"], spent.T, rtol=0.01)
    chance = np.exp((v[1] - V[0]) / 0.2)[900:1300:20]
    assert_allclose(policy.probabilities(s)[:, 1], chance, atol=1e-3)
    assert np.isnan(policy(s | {"retired": 1})["c"][:, 1]).all()
    lives = policy.simulate(jax.random.key(0), None, 3, agents=500)
    assert (np.diff(lives["work"]) <= 0).all() and 0 < lives["work"][:, -1].mean() < 1


def test_equations_without_a_root_are_named():
    hopeless = replace(CAKE, residual=lambda s, c, *_: 1 + c["eaten"])
    with pytest.raises(ss.ModelError, match=r"have no root.*age=63"):
        GridSolver(points=3, nodes=1).solve(hopeless, {"beta": 0.9})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ages": [3, 2, 1]}, "ages in order"),
        ({"profiles": {"survival": SURVIVAL[1:]}}, "each of the 5 ages, the last included"),
        ({"profiles": {"age": np.add(AGES, 1), "survival": SURVIVAL}}, "one row for each age"),
        ({"profiles": {"log_w": SURVIVAL}}, "both a state and a profile"),
        ({"terminal_controls": None}, "go together"),
        ({"terminal_controls": lambda s, p: {"eat": 1}}, "'eaten' .is it 'eat'"),
        ({"states": {"age": (60, 64), "log_w": (0, 1)}}, "a state already"),
        ({"states": {"log_w": LogRange(0, 1, unit=0)}}, "must be positive"),
        ({"initial": {"w": 1}}, "initial names 'w'"),
        ({"controls": {"eaten": ss.solvers.Choice([0, 1])}}, "State a BellmanProblem"),
    ],
)
def test_faulty_horizons_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        replace(CAKE, **change)
