from dataclasses import replace

import classical
import identification
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import mentions, quietly
from numpy.testing import assert_allclose
from scipy.special import factorial2

import sbi_struct as ss
import simulators
from sbi_struct.solvers import EulerProblem, EulerSolver
from sbi_struct.solvers.expectations import gauss_hermite
from simulators._brock_mirman import problem

CORNERS = [(0.92, 0.5), (0.99, 0.5), (0.96, 0.9), (0.92, 0.99), (0.99, 0.99)]
QUICK = EulerSolver(hidden=(12,), steps=1000, finish_steps=60, finish_points=400)

# A price and its second moment under two shocks, both with closed forms.
PRICING = EulerProblem(
    parameters={"beta": (0.3, 0.7)},
    states={"d": (-1, 1)},
    controls={"price": (-np.inf, np.inf), "square": (0, np.inf)},
    shocks=["u", "v"],
    transition=lambda s, c, e, p: {"d": 0.5 * s["d"] + 0.06 * e["u"] + 0.08 * e["v"]},
    residual=lambda s, c, s1, c1, p: {
        "price": p["beta"] * (c1["price"] + s1["d"]) - c["price"],
        "square": 1 + s1["d"] ** 2 - c["square"],
    },
)


@pytest.fixture(scope="module")
def pricing():
    return QUICK.solve(PRICING, progress=False, cache=True)


@given(st.integers(1, 8), st.integers(1, 3))
def test_quadrature_is_exact_for_polynomials(nodes, shocks):
    points, weights = gauss_hermite(shocks, nodes)
    power = 2 * nodes - 2
    expected = factorial2(power - 1) ** shocks if power else 1
    assert weights @ (points**power).prod(1) == pytest.approx(expected)


def test_brock_mirman_agrees_with_a_classical_solution():
    model = simulators.brock_mirman(progress=False)
    errors = EulerSolver().solve(problem(0.1), cache=True).errors
    assert errors.loc["simulated", "mean"] <= 2e-5
    for index, (beta, rho) in enumerate(CORNERS):
        data = jax.tree.map(
            np.asarray, model.simulate(jax.random.key(index), {"beta": beta, "rho": rho})
        )
        assert_allclose(
            data["c"], classical.consumption(beta, rho, 0.1, data["z"], data["k"]), 5e-4
        )
        assert_allclose(data["k"][1:], 0.9 * data["k"][:-1] + data["i"][:-1])


@pytest.mark.filterwarnings("ignore::sbi_struct.InferenceWarning")
def test_brock_mirman_has_a_ridge_in_beta_with_two_moments_and_none_with_four():
    two, four = (
        ss.identification(one, points=9).table for one in identification.results().values()
    )
    assert two.loc["beta", "verdict"] == "flat"
    assert (four["verdict"] == "identified").all()
    assert four.loc["beta", "upper"] - four.loc["beta", "lower"] < 0.01


def test_full_depreciation_saves_alpha_times_beta():
    policy = QUICK.solve(problem(1.0), progress=False)
    for beta, rho in CORNERS:
        path = policy.simulate(jax.random.key(0), {"beta": beta, "rho": rho}, 50)
        assert_allclose(path["kept"], 0.36 * beta, rtol=1e-4)
        z, k = np.exp(path["log_z"]), np.exp(path["log_k"])
        by_grid = classical.consumption(beta, rho, 1.0, z, k)
        assert_allclose(by_grid / (z * k**0.36), 1 - 0.36 * beta, rtol=1e-6)


def test_several_equations_and_shocks_with_derivatives(pricing):
    d, beta = np.linspace(-1, 1, 9), np.array([[0.3], [0.7]])
    controls = pricing({"d": d}, {"beta": beta})
    assert_allclose(controls["price"], d * beta / (2 - beta), atol=2e-3)
    assert_allclose(controls["square"][0], 1.01 + d**2 / 4, atol=2e-3)
    slope = jax.grad(lambda d: pricing({"d": d}, {"beta": 0.5})["price"])(0.2)
    assert slope == pytest.approx(1 / 3, abs=3e-3)


def test_leaving_the_trained_region_is_reported_however_the_policy_is_run(pricing):
    def simulate(key, p):
        return pricing.simulate(key, p, 5)["price"]

    def panel(key, p):
        return jax.vmap(simulate, (0, None))(jax.random.split(key, 3), p)

    def model(simulate):
        return ss.Model({"beta": dist.Uniform(0.3, 0.8)}, simulate, lambda y: {"sd": y.std()})

    with pytest.warns(ss.InferenceWarning, match="State 'd' left the region"):
        pricing.simulate(jax.random.key(0), {"beta": 0.5}, 5, burn_in=0, initial={"d": 3})
    with pytest.warns(
        ss.InferenceWarning, match=r"of 500 simulations, all with beta > 0.7.*'beta'"
    ):
        ss.simulate(model(simulate), 500, progress=False)
    with pytest.warns(ss.InferenceWarning, match="Parameter 'beta' left the region"):
        ss.simulate(model(panel), 100, progress=False)
        jax.effects_barrier()


def test_the_cache_is_keyed_by_the_equations_and_survives_damage(pricing, tmp_path, monkeypatch):
    monkeypatch.setenv("SBI_STRUCT_CACHE", str(tmp_path))
    trained, train = [], EulerSolver._adam
    monkeypatch.setattr(EulerSolver, "_adam", lambda *args: trained.append(1) or train(*args))
    for _ in range(2):
        assert QUICK.solve(PRICING, progress=False, cache=True).errors.equals(pricing.errors)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert QUICK.solve(PRICING, progress=False, cache=True).errors.equals(pricing.errors)
    assert len(trained) == 2
    wild = replace(PRICING, transition=lambda s, c, e, p: {"d": 0.5 * s["d"] + e["u"]})
    assert mentions(quietly(QUICK.solve, wild, cache=True).warnings, "outside the region")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": {"d": (1, -1)}}, "range of 'd' in states"),
        ({"transition": lambda s, c, e, p: {"dd": s["d"]}}, "lacks 'd' .is it 'dd'"),
        ({"residual": lambda s, c, s1, c1, p: c["price"]}, "1 equation.* 2 controls"),
        ({"residual": lambda s, *_: jnp.log(s["d"]) * jnp.ones(2)}, "NaN or infinite at"),
        ({"residual": lambda s, *_: np.exp(s["d"])}, "cannot trace residual"),
    ],
)
def test_faulty_problems_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        QUICK.solve(replace(PRICING, **change), progress=False)
