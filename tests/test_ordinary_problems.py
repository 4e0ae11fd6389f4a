"""Dynamic models that are stated in an ordinary way get the right solution, or a refusal."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import quantecon
from hypothesis import given
from hypothesis import strategies as st
from known import quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.solvers import (
    BellmanProblem,
    Choice,
    Discrete,
    EulerProblem,
    GridSolver,
    MarkovChain,
    rouwenhorst,
    tauchen,
)

KEY = jax.random.key(0)


def solved(problem, params=None, **options):
    return quietly(GridSolver(**options).solve, problem, params)


@pytest.mark.parametrize(("rho", "value"), [(0.98, 2.17), (0.99, 2.76), (0.995, 3.19)])
def test_a_persistent_chain_has_its_variance_or_is_refused(rho, value):
    with pytest.raises(ss.ModelError, match="rouwenhorst"):
        tauchen(rho, 0.1)
    for x, chances in (rouwenhorst(rho, 0.1), tauchen(rho, 0.1, 201, width=4)):
        found = np.linalg.solve(np.eye(len(x)) - 0.95 * chances, x**2)[len(x) // 2]
        assert found == pytest.approx(value, rel=0.02)


@pytest.mark.filterwarnings("ignore:The API of rouwenhorst")
@given(st.floats(-0.999, 0.999), st.integers(2, 9))
def test_rouwenhorst_is_quantecons(rho, n):
    ours, theirs = rouwenhorst(rho, 0.3, n), quantecon.rouwenhorst(n, rho, 0.3)
    assert_allclose(ours.values, theirs.state_values, atol=1e-9)
    assert_allclose(ours.probabilities, theirs.P, atol=1e-12)


def working(total):
    """One row of chances, at one age and for one option, sums to `total`."""
    table = np.full((30, 2, 2), 0.5)
    table[7, 1] *= total

    def chances(s, c, e, p):
        return jnp.asarray(table)[s["age"].astype(int), c["work"].astype(int)]

    return BellmanProblem(
        parameters={},
        ages=30,
        discount=0.9,
        states={"z": MarkovChain([0, 1], chances)},
        controls={"work": Choice([0, 1])},
        transition=lambda s, c, e, p: {},
        reward=lambda s, c, p: 0.2 * c["work"] + s["z"],
    )


def test_chances_are_rescaled_if_rounded_and_otherwise_refused():
    found = solved(working(0.999)).probabilities({"age": 7, "z": 0})[1]
    assert found == pytest.approx(jax.nn.sigmoid(0.2))
    with pytest.raises(ss.ModelError, match=r"probabilities of 'z'.*age=7.*work=1"):
        working(0.9)


def test_an_initial_state_that_is_nan_is_refused():
    policy, first = solved(working(1)), np.array([1, np.nan, 0])
    with pytest.raises(ss.ModelError, match="initial state 'z' is NaN"):
        policy.simulate(KEY, None, 5, agents=3, initial={"z": first})
    model = ss.Model(
        {"a": dist.Uniform(0, 1)},
        lambda key, p: (
            p["a"] + policy.simulate(key, None, 5, agents=3, initial={"z": first})["work"]
        ),
        lambda y: {"mean": y.mean()},
    )
    with pytest.raises(ss.ModelError, match="initial state 'z' is NaN"):
        ss.simulate(model, 50)


def test_profiles_are_matched_to_the_ages_by_label():
    table = pd.DataFrame({"survival": np.linspace(1, 0.5, 60)}, pd.RangeIndex(20, 80))

    def survival(profiles):
        problem = replace(
            working(1), ages=range(25, 30), profiles=profiles, states={"z": Discrete([0, 1])}
        )
        return problem.horizon.profiles["survival"]

    for profiles in (
        table[::-1],
        dict(table[::-1]),
        table.to_dict(),
        table[::-1].reset_index(names="age"),
    ):
        assert_allclose(survival(profiles), table.loc[25:29, "survival"])
    with pytest.raises(ss.ModelError, match="one row for each age from 25 to 29"):
        survival(table.loc[26:30])


def settling(persistence):
    """Each agent's x tends to a mean of 1 and an sd of 0.5, from the centre of the region at 0."""
    return EulerProblem(
        parameters={},
        states={"x": (-6, 6)},
        controls={"c": (0, 1)},
        shocks=["e"],
        transition=lambda s, c, e, p: {
            "x": 1 + persistence * (s["x"] - 1) + 0.5 * (1 - persistence**2) ** 0.5 * e["e"]
        },
        residual=lambda s, c, *_: c["c"] - 0.5,
    )


def test_a_panel_that_has_not_settled_in_the_default_burn_in_gets_more_or_is_refused():
    quick, slow = (solved(settling(rho), points=5) for rho in (0.9, 0.97))
    assert quick.simulate(KEY, None, 1, agents=4000)["x"].mean() == pytest.approx(1, abs=0.02)
    model = ss.Model(
        {"a": dist.Uniform(0, 1)},
        lambda key, p: p["a"] + slow.simulate(key, None, 1, agents=500)["x"],
        lambda y: {"mean": y.mean()},
    )
    with pytest.raises(ss.ModelError, match=r"'x' over the agents is still moving.*burn_in=1000"):
        ss.simulate(model, 50)
    assert slow.simulate(KEY, None, 1, agents=4000)["x"].mean() == pytest.approx(1, abs=0.02)


def saving(utility, interest=1.02):
    return BellmanProblem(
        parameters={"gamma": (0.5, 3)},
        states={"w": (0.1, 10)},
        controls={"eaten": (0, 1)},
        transition=lambda s, c, e, p: {"w": interest * (1 - c["eaten"]) * s["w"] + 0.1},
        reward=lambda s, c, p: utility(c["eaten"] * s["w"], s, p),
        discount=0.95,
    )


def crra(c, s, p):
    return c ** (1 - p["gamma"]) / (1 - p["gamma"])


def test_an_infinite_value_is_refused_and_a_finite_one_is_not():
    with pytest.raises(ss.ModelError, match="value is infinite"):
        solved(saving(crra, 1.15), {"gamma": 0.5}, points=100)
    assert solved(saving(crra, 1.08), {"gamma": 0.5}, points=20).warnings


def test_mistakes_in_a_reward_are_named():
    with pytest.raises(ss.ModelError, match=r"every state and choice at gamma=1.*CRRA"):
        solved(saving(crra), {"gamma": 1}, points=20)
    with pytest.raises(ss.ModelError, match=r"reward looks up 'taste'.*A shock reaches only"):
        solved(replace(saving(lambda c, s, p: c * s["taste"]), shocks=["taste"]), {"gamma": 2})
