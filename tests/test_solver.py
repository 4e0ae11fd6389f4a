from dataclasses import replace
from itertools import product

import classical
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import codes, warns
from known import quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators
from sbi_struct.solvers import EulerProblem, EulerSolver
from simulators import _consumption_saving as saving
from simulators import _dsge, _neogrowth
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
WILD = replace(PRICING, transition=lambda s, c, e, p: {"d": 0.5 * s["d"] + e["u"]})


@pytest.fixture(scope="module")
def pricing():
    return QUICK.solve(PRICING, progress=False, cache=True)


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_weights_settle_equations_that_conflict():
    conflict = replace(
        PRICING,
        controls=lambda s, p: {"x": (0, 1 + p["beta"])},
        residual=lambda s, c, *_: {"low": c["x"] - 0.4, "high": c["x"] - 0.8},
        weights={"high": 3},
    )
    policy = quietly(replace(QUICK, steps=200, finish_steps=10).solve, conflict)
    assert policy({"d": 0.3}, {"beta": 0.4})["x"] == pytest.approx(0.7, abs=1e-3)
    assert "inaccurate-policy" in codes(policy)


@pytest.mark.slow
def test_a_markov_chain_that_depends_on_parameters_prices_as_a_linear_system_does():
    def chain(p):
        return ss.solvers.tauchen(p["rho"], 0.1, 3, width=1.0)

    tree = EulerProblem(
        parameters={"rho": (0.3, 0.8)},
        states=lambda p: {"d": chain(p)},
        controls={"price": (0, np.inf)},
        transition=lambda s, c, e, p: {},
        residual=lambda s, c, s1, c1, p: 1 - 0.8 * (c1["price"] + jnp.exp(s1["d"])) / c["price"],
    )
    policy = replace(QUICK, conditioning="film").solve(tree, progress=False)
    p = {"rho": 0.6}
    values, chances = chain(p)
    exact = np.linalg.solve(np.eye(3) - 0.8 * chances, 0.8 * chances @ np.exp(values))
    assert_allclose(policy({"d": values}, p)["price"], exact, rtol=1e-3)
    d = np.asarray(policy.simulate(jax.random.key(0), p, 100, agents=200)["d"])
    index = np.abs(d[..., None] - np.asarray(values)).argmin(-1)
    counts = np.zeros((3, 3))
    np.add.at(counts, (index[:, :-1], index[:, 1:]), 1)
    assert_allclose(counts / counts.sum(1, keepdims=True), chances, atol=0.025)
    with warns("outside-region", "Markov chain"):
        policy({"d": 0.05}, p)


@pytest.mark.slow
def test_controls_rest_exactly_on_the_bounds_that_bind():
    wish = replace(
        PRICING,
        controls=lambda s, p: {"floor": (0, np.inf), "cap": (-2, p["beta"]), "band": (-0.2, 0.1)},
        binding={"floor": "lower", "cap": "upper", "band": "both"},
        residual=lambda s, c, s1, c1, p: {name: 2 * s1["d"] - c[name] for name in c},
    )
    d = np.linspace(-0.95, 0.95, 20)
    c = replace(QUICK, simulated=0, nodes=2).solve(wish, progress=False)({"d": d}, {"beta": 0.5})
    for name, low, high in (("floor", 0, 9), ("cap", -9, 0.5), ("band", -0.2, 0.1)):
        assert_allclose(c[name], d.clip(low, high), atol=5e-3)
        beyond = np.abs(d - d.clip(low, high)) > 0.02
        assert_allclose(c[name][beyond], d.clip(low, high)[beyond], atol=1e-15)


@pytest.mark.slow
def test_neogrowth_consumes_one_minus_alpha_beta_at_both_shock_sizes():
    model = _neogrowth.model(QUICK.solve(_neogrowth.problem(), progress=False), 100)
    for alpha, beta, sigma in product([0.2, 0.5], [0.9, 0.99], [0.5, 1.5]):
        data = model.simulate(jax.random.key(0), {"alpha": alpha, "beta": beta, "sigma": sigma})
        assert_allclose(data["c"], (1 - alpha * beta) * data["y"], rtol=1e-3)
    assert model.summarize(data)["savings_rate"] == pytest.approx(0.5 * 0.99, abs=1e-3)


@pytest.mark.slow
def test_saving_by_monte_carlo_agrees_with_an_endogenous_grid():
    solver = replace(saving.SOLVER, steps=1500, batch_size=16)
    policy, p = quietly(solver.solve, saving.problem(1)), {"beta": 0.9, "gamma": 2.0}
    s = jax.tree.map(np.asarray, policy.simulate(jax.random.key(0), p, 2000))
    w, exogenous = np.exp(s["log_w"]), np.column_stack([s["r"], s["delta"], s["income"]])
    exact = classical.saving_consumption(0.9, 2.0, *saving.income_process(1))(w, exogenous)
    assert np.abs(s["c"] / exact - 1).mean() < 0.005
    assert np.mean(exact == w) > 0.1  # the limit matters
    assert np.mean(np.isclose(s["c"], w, rtol=1e-12)) == pytest.approx(
        np.mean(exact == w), abs=0.03
    )
    statistics = quietly(ss.simulate, saving.model(policy, 20, 5), 8).statistics
    assert statistics["constrained"].between(0, 1).all() and statistics.notna().all(axis=None)


@pytest.mark.slow
def test_the_dsge_finds_the_stable_solution_of_its_equations_in_levels():
    p = {"beta": 0.99, "gamma": 2, "rho_z": 0.9, "sigma_z": 0.02, "rho_eta": 0.7}
    p |= {"sigma_eta": 0.01, "n_ss": 1 / 3}
    near = replace(_dsge.problem(), parameters={k: (0.995 * v, 1.005 * v) for k, v in p.items()})
    solver = replace(_dsge.SOLVER, hidden=(12,), steps=3000, finish_steps=60, finish_points=1000)
    policy = solver.solve(near, progress=False)
    path, model = policy.simulate(jax.random.key(0), p, 160, burn_in=200), _dsge.model(policy, 160)
    data = model.simulate(jax.random.key(0), p)
    k = 0.33 / 0.67 * data["n"] * data["w"] / data["r"]
    exact = classical.dsge_consumption(p, np.exp(path["log_z"]), np.exp(path["log_eta"]), k)
    assert_allclose(data["c"], exact, rtol=1e-3)
    assert_allclose(k[1:], (0.975 * k + data["y"] - data["c"])[:-1])
    statistics = model.summarize(data)
    assert sum(np.size(value) for value in statistics.values()) == 45
    assert_allclose(statistics["technology"], [0.9, 0.02], rtol=0.15)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda s, c, *_: jnp.sqrt(0.5 - c["x"]) + 1, "diverged: the loss was NaN"),
        (lambda s, c, *_: 1 + c["x"] ** 2, "diverged: the median Euler error"),
    ],
)
def test_training_that_diverges_stops(residual, message):
    hopeless = replace(PRICING, controls={"x": (-np.inf, np.inf)}, residual=residual)
    with pytest.raises(ss.ModelError, match=message):
        EulerSolver(hidden=(4,), nodes=1, steps=400, finish_steps=0).solve(hopeless, progress=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expectation": "montecarlo"}, "expectation must be one of"),
        ({"simulated": 1.5}, "simulated, unless"),
        ({"draws": 1}, "at least 2"),
        ({"draws": 4, "expectation": "monomial"}, "draws is for"),
        ({"draws": 4, "finish_steps": 5}, "would fit the noise"),
        ({"nodes": 100}, "10,000 points"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        EulerSolver(**options).solve(PRICING, progress=False)


def test_leaving_the_trained_region_is_reported_however_the_policy_is_run(pricing):
    def simulate(key, p):
        return pricing.simulate(key, p, 5)["price"]

    def panel(key, p):
        return jax.vmap(simulate, (0, None))(jax.random.split(key, 3), p)

    def model(simulate):
        return ss.Model({"beta": dist.Uniform(0.3, 0.8)}, simulate, lambda y: {"sd": y.std()})

    with warns("outside-region", "State 'd'"):
        pricing.simulate(jax.random.key(0), {"beta": 0.5}, 5, burn_in=0, initial={"d": 3})
    with warns("outside-region", r"of 500 simulations, all with beta > 0.7.*'beta'"):
        ss.simulate(model(simulate), 500, progress=False)
    with warns("outside-region", "Parameter 'beta'"):
        ss.simulate(model(panel), 100, progress=False)
        jax.effects_barrier()


def test_the_cache_is_keyed_by_the_equations_and_survives_damage(pricing, tmp_path, monkeypatch):
    monkeypatch.setenv("SBI_STRUCT_CACHE", str(tmp_path))
    trained = []
    monkeypatch.setattr(EulerSolver, "train", lambda *given: trained.append(given[1]) or pricing)
    for _ in range(2):
        assert QUICK.solve(PRICING, progress=False, cache=True).errors.equals(pricing.errors)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    for stated in (PRICING, WILD):
        QUICK.solve(stated, progress=False, cache=True)
    assert trained == [PRICING, PRICING, WILD]


@pytest.mark.slow
def test_training_repeats_itself_and_reports_states_outside_the_region(pricing):
    assert QUICK.solve(PRICING, progress=False).errors.equals(pricing.errors)
    assert "outside-region" in codes(quietly(QUICK.solve, WILD))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": {"d": (1, -1)}}, "range of 'd' in states"),
        ({"transition": lambda s, c, e, p: {"dd": s["d"]}}, "lacks 'd' .is it 'dd'"),
        ({"residual": lambda s, c, s1, c1, p: c["price"]}, "1 equation.* 2 controls"),
        ({"residual": lambda s, *_: jnp.log(s["d"]) * jnp.ones(2)}, "NaN or infinite at"),
        ({"residual": lambda s, *_: np.exp(s["d"])}, "cannot trace residual"),
        ({"weights": {"prise": 2}}, "weights names 'prise' .is it 'price'"),
        ({"binding": {"price": "lower"}}, "lower bound of 'price' is infinite"),
        ({"binding": {"square": "below"}}, "'lower', 'upper' or 'both'"),
        ({"controls": lambda s, p: {"price": (0, s["d"])}}, "range of 'price' in controls.*d=-1"),
        ({"transition": lambda s, c, e, p: {"d": jnp.ones(2)}}, "gives 'd' the shape"),
        ({"states": {"d": (-1, 1), "price": (0, 1)}}, "both a state and a control"),
    ],
)
def test_faulty_problems_are_explained(change, message):
    with pytest.raises(ss.ModelError, match=message):
        QUICK.solve(replace(PRICING, **change), progress=False)
