"""Choices with logit taste shocks, against closed forms and a plain nested fixed point."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codes import codes
from hypothesis import given
from hypothesis import strategies as st
from known import quietly
from numpy.testing import assert_allclose
from scipy import special
from workhorses import RUST, RUST_RISES, bus_hazards

import sbi_struct as ss
from sbi_struct.numerics.linear_algebra import solve_dense, solve_small
from sbi_struct.solvers import (
    BellmanProblem,
    BellmanSolver,
    Choice,
    Discrete,
    GridSolver,
    MarkovChain,
)
from sbi_struct.solvers.problems.logit import log_sum
from simulators import _bus_replacement

BUSES, BINS = _bus_replacement.problem(RUST_RISES), {"mileage_bin": np.arange(90)}
# Option d yields the share 1 + d of what is saved, and costs d. Log utility gives a closed form.
FARM = BellmanProblem(
    parameters={"cost": (0.2, 0.5), "beta": (0.4, 0.6)},
    states={"log_k": (-5, 1)},
    controls=lambda s, p: {"d": Choice([0, 1], 0.5), "saved": lambda d: (0, 1 + d)},
    transition=lambda s, c, e, p: {"log_k": 0.5 * s["log_k"] + jnp.log(c["saved"])},
    reward=lambda s, c, p: (
        0.5 * s["log_k"] + jnp.log(1 - c["saved"] / (1 + c["d"])) - p["cost"] * c["d"]
    ),
    discount=lambda p: p["beta"],
)


def farm(cost, beta):
    """What each option saves, and the chance of the second."""
    slope = 0.5 / (1 - 0.5 * beta)
    return 0.5 * beta * np.array([1, 2]), special.expit((beta * slope * np.log(2) - cost) / 0.5)


@pytest.fixture(scope="module")
def buses():
    return GridSolver().solve(BUSES, RUST, progress=False)


@given(st.lists(st.floats(-1e4, 1e4), min_size=2, max_size=20), st.floats(1e-3, 100))
def test_the_log_sum_is_scipys(values, scale):
    v = np.append(values, [np.nan, 1e9])
    V, P = log_sum(v, np.arange(len(v)) < len(v) - 1, np.array(scale))
    assert pytest.approx(scale * special.logsumexp(v[:-2] / scale), abs=1e-9) == V
    assert_allclose(P, [*special.softmax(v[:-2] / scale), 0, 0], atol=1e-8)


@pytest.mark.parametrize("solve", [solve_small, solve_dense])
def test_linear_solvers_pivot_where_they_must(solve):
    for matrix in ([[0.0, 2, 1], [1, 0, 3], [4, 1, 0]], np.eye(3) - 0.33 * np.ones((3, 3))):
        found = jax.jit(solve)(jnp.array(matrix), jnp.arange(3.0))
        assert_allclose(found, np.linalg.solve(matrix, np.arange(3)))


def test_rusts_hazards(buses):
    hazards = buses.probabilities(BINS)[:, 1]
    assert_allclose(hazards, bus_hazards(*RUST.values()), rtol=1e-7)
    assert_allclose(hazards[np.array([10, 30, 50, 89])], [281e-6, 435e-5, 0.0210, 0.0727], 1e-3)
    assert buses.errors.max(axis=None) < 1e-9 and buses(BINS) == {}


@pytest.mark.slow
def test_traced_hazards_are_batched_and_differentiated():
    def hazards(values):
        p = dict(zip(RUST, values, strict=True))
        return GridSolver().solve_traced(BUSES, p).probabilities(BINS, p)[:, 1]

    values = np.array([[5, 6], [18, 0.5], [10, 2.3]])
    slopes, found = jax.jit(jax.vmap(jax.jacrev(lambda v: (hazards(v),) * 2, has_aux=True)))(values)
    for at, own, slope in zip(values, found, slopes, strict=True):
        assert_allclose(own, bus_hazards(*at), rtol=1e-6)
        rises = [bus_hazards(*at + step) - bus_hazards(*at - step) for step in 1e-4 * np.eye(2)]
        assert_allclose(slope, np.transpose(rises) / 2e-4, rtol=1e-4, atol=1e-9)


@pytest.mark.slow
def test_a_matrix_for_each_option_is_the_same_model(buses):
    keep = sum(q * np.eye(90)[np.minimum(np.arange(90) + k, 89)] for k, q in enumerate(RUST_RISES))
    chain = MarkovChain(range(90), [keep, np.tile(keep[0], (90, 1))])
    problem = replace(BUSES, states={"mileage_bin": chain}, shocks=(), transition=lambda *_: {})
    policy = GridSolver().solve(problem, RUST, progress=False)
    assert_allclose(policy.probabilities(BINS), buses.probabilities(BINS), rtol=1e-7)
    panel = policy.simulate(jax.random.key(0), None, 50, agents=400)
    assert (panel["mileage_bin"][:, 1:][panel["replaced"][:, :-1] == 1] <= 2).all()


def test_simulated_buses_follow_the_hazards_and_the_rises(buses):
    panel = jax.device_get(buses.simulate(jax.random.key(0), None, 200, agents=1000, shocks=True))
    bins, replaced = panel["mileage_bin"].astype(int), panel["replaced"]
    expected = bus_hazards(*RUST.values())[bins]
    for rows in (bins < 40, bins >= 40):
        assert abs(replaced[rows].sum() - expected[rows].sum()) < 4 * expected[rows].sum() ** 0.5
    assert_allclose(np.bincount(panel["rise"].astype(int).ravel()) / bins.size, RUST_RISES, 0.06)
    moved = np.minimum(bins * (1 - replaced) + panel["rise"], 89)
    assert (bins[:, 1:] == moved[:, :-1]).all()


@pytest.mark.parametrize("scale", [0, 50])
def test_any_scale_and_a_feasible_set(scale):
    """A tree is left or felled, which must wait until it has grown. Felling starts a new one."""
    problem = BellmanProblem(
        parameters={},
        states={"size": Discrete([0, 1, 4])},
        controls=lambda s, p: {"fell": Choice([0, 1], scale, [True, s["size"] > 0])},
        transition=lambda s, c, e, p: {"size": (1 - c["fell"]) * jnp.minimum(3 * s["size"] + 1, 4)},
        reward=lambda s, c, p: jnp.where(
            c["fell"], 1 + jnp.log(s["size"] + 9 * (s["size"] == 0)), 0
        ),
        discount=lambda s, p: 0.9 - 0.1 * s["size"],
    )
    V, beta, sigma = np.zeros(3), np.array([0.9, 0.8, 0.5]), max(scale, 1e-9)
    for _ in range(500):
        v = np.array([beta * V[[1, 2, 2]], [-np.inf, 1, 1 + np.log(4)] + beta * V[0]])
        V = sigma * special.logsumexp(v / sigma, 0)
    policy, s = GridSolver().solve(problem, progress=False), {"size": np.array([0, 1, 4])}
    assert_allclose(policy.value(s), V)
    assert_allclose(policy.probabilities(s), special.softmax(v / sigma, 0).T, atol=1e-9)


@pytest.mark.slow
def test_a_choice_beside_a_control_whose_bounds_depend_on_it(tmp_path):
    p, s = {"cost": 0.3, "beta": 0.5}, {"log_k": np.array([-3, -1.0])}
    solver = GridSolver(points=21)
    solver.solve(FARM, p, progress=False).save(tmp_path / "farm.zip")
    policy, (saved, chance) = ss.load(tmp_path / "farm.zip", FARM), farm(**p)
    assert_allclose(policy(s)["saved"], [saved, saved], rtol=1e-3)
    assert_allclose(policy.probabilities(s)[:, 1], chance, rtol=1e-6)
    assert len(ss.plots.policy(policy).axes) == 2

    def outcomes(beta):
        own = p | {"beta": beta}
        traced, at = solver.solve_traced(FARM, own), {"log_k": -2.0}
        return jnp.append(traced(at, own)["saved"], traced.probabilities(at, own)[1])

    slope = (np.hstack(farm(0.3, 0.5001)) - np.hstack(farm(0.3, 0.4999))) / 2e-4
    assert_allclose(jax.jit(jax.jacfwd(outcomes))(0.5), slope, rtol=0.01)


@pytest.mark.slow
def test_nets_learn_a_choice_beside_a_control():
    solver = BellmanSolver(hidden=(12,), steps=2500, finish_steps=100, finish_points=500)
    policy, s = solver.solve(FARM, progress=False), {"log_k": -2.0}
    for p in ({"cost": 0.2, "beta": 0.6}, {"cost": 0.45, "beta": 0.42}):
        assert_allclose(policy(s, p)["saved"], farm(**p)[0], rtol=5e-3)
        assert policy.probabilities(s, p)[1] == pytest.approx(farm(**p)[1], rel=5e-3)


@pytest.mark.slow
def test_a_net_learns_rusts_hazards_at_a_discount_factor_of_almost_one():
    near = replace(BUSES, parameters={"replacement_cost": (9, 11), "maintenance_cost": (2, 3)})
    solver = BellmanSolver(hidden=(12,), steps=2500, finish_points=600)
    policy, exact = quietly(solver.solve, near), bus_hazards(*RUST.values())
    assert_allclose(policy.probabilities(BINS, RUST)[exact > 1e-3, 1], exact[exact > 1e-3], 0.02)


def test_a_state_that_leaves_its_values_is_reported():
    unbounded = replace(
        BUSES, transition=lambda s, c, e, p: {"mileage_bin": s["mileage_bin"] + 0.7}
    )
    assert "outside-region" in codes(quietly(GridSolver().solve, unbounded, RUST))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"controls": {"a": Choice([0, 1]), "b": Choice([0, 1])}}, "Join them into one"),
        ({"controls": {"replaced": Choice(["keep", "replace"])}}, "two or more finite numbers"),
        ({"controls": {"replaced": Choice([0, 1], -1)}}, "scale of the choice"),
        ({"controls": {"replaced": Choice([0, 1], 1, [0, 0])}}, "leave one open"),
        ({"controls": lambda s, p: {"replaced": Choice([-1, s["mileage_bin"]])}}, "vary with"),
        ({"shocks": {"rise": Discrete([0, 1, 2], [0.4, 0.5, 0.2])}}, "sum to 1"),
        ({"shocks": {"rise": Discrete([0, 1, 2])}}, "needs probabilities"),
        ({"states": {"mileage_bin": Discrete([0, 1], [0.5, 0.5])}}, "takes no probabilities"),
        ({"states": {"mileage_bin": MarkovChain([0, 1], [np.eye(2)] * 3)}}, "3 matrices, for 2"),
        ({"exit_value": 0}, "Make exit an option"),
        ({"discount": lambda s, p: 0.9 + s["mileage_bin"] / 100}, "discount factor is 1.35"),
    ],
)
def test_faulty_choices_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        replace(BUSES, **change)
