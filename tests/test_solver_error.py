"""A solution's error reaches every estimate that rests on it, and its effect can be measured."""

from dataclasses import replace

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import codes, warns
from known import ESTIMATORS, mentions, quietly
from numpy.testing import assert_allclose
from small_fits import OPTIONS
from stored import BELLMAN, EULER, FOLDER

import sbi_struct as ss
from sbi_struct.solvers import EulerProblem, EulerSolver, GridSolver

PRIOR, NOISE, STATE = {"beta": dist.Uniform(0.6, 0.9)}, 0.002, {"log_y": -1.0, "mood": 0}
QUICK = EulerSolver(hidden=(12,), steps=1000, finish_steps=60, finish_points=400)


def observed_with_noise(rate):
    """The true savings rate is 0.4 beta, so an exact solution gives beta an sd of NOISE / 0.4."""
    return ss.Model(PRIOR, lambda key, p: rate(p) + NOISE * jax.random.normal(key), named)


def named(rate):
    return {"rate": rate}


def using(policy):
    return observed_with_noise(lambda p: policy(STATE, p)["kept"])


@pytest.fixture(scope="module")
def poor():
    return quietly(EulerSolver(hidden=(2,), steps=80, finish_steps=0).solve, EULER)


@pytest.fixture(scope="module")
def model(poor):
    return using(poor)


@pytest.fixture(scope="module")
def result(model, poor):
    rate = poor(STATE, {"beta": 0.8})["kept"]
    return quietly(quietly(ss.SMM(replicates=500).fit, model).infer, rate, verify=False)


def doubts(messages):
    return codes(messages).count("inaccurate-policy")


@pytest.mark.parametrize(
    "name",
    [one if one == "NNE" else pytest.param(one, marks=pytest.mark.slow) for one in ESTIMATORS],
)
def test_a_poor_policy_is_warned_of_in_every_fit_result_and_file(name, model, poor, tmp_path):
    with pytest.warns(ss.InferenceWarning) as caught:
        fit = getattr(ss, name)(**OPTIONS[name]).fit(model, 300, progress=False)
        fit.save(tmp_path / "fit")
        loaded = ss.load(tmp_path / "fit", None if name in ("NNE", "NPE") else model)
    assert doubts(one.message for one in caught) == 2
    for one in fit, loaded:
        result = quietly(one.infer, statistics={"rate": 0.3}, verify=name == "SMM")
        assert doubts(result.warnings) == 1 and mentions(result.warnings, poor.warnings[0])
        assert (
            result.diagnostics["solver"].iloc[1:].to_numpy().tolist() == poor.errors.values.tolist()
        )


def test_it_reaches_studies_checks_reports_and_netcdf(result, model, tmp_path):
    fit = quietly(ss.SMM().fit, model)
    assert doubts(quietly(ss.coverage, fit, {"beta": 0.8}, 5).warnings) == 1
    assert quietly(ss.check, model, 30).table.loc["solution", "status"] == "warning"
    ss.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "not an accurate solution" in page and "<summary>Solver</summary>" in page
    result.to_netcdf(tmp_path / "result.nc")
    attributes = arviz.from_netcdf(tmp_path / "result.nc")["constant_data"].attrs
    assert "not an accurate" in attributes["warnings"] and "visited" in attributes["solver_errors"]


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_loaded_policy_is_found_however_it_is_called(poor, workers, tmp_path):
    poor.save(tmp_path / "policy")
    with warns("inaccurate-policy"):
        policy = ss.load(tmp_path / "policy", EULER)

    @jax.jit
    def path(key, p):
        def advance(y, _):
            kept = jax.vmap(lambda y: policy({"log_y": y, "mood": 0}, p)["kept"])(y)
            return 0.4 * (y + jnp.log(kept)), kept

        return jax.lax.scan(advance, -jax.random.uniform(key, (5,)), length=4)[1].mean()

    def black_box(rng, p):
        return float(policy(STATE, p)["kept"]) + rng.normal()

    path(jax.random.key(0), {"beta": np.float64(0.8)})  # so that JAX has traced it already
    for model in (
        ss.Model(PRIOR, path, named),
        ss.BlackBoxModel(PRIOR, black_box, named, workers=workers),
    ):
        assert doubts(quietly(ss.simulate, model, 4).warnings) == 1
    assert not ss.simulate(observed_with_noise(lambda p: p["beta"]), 4, progress=False).warnings


def test_the_shift_and_sd_are_those_of_the_exact_solution(result, tmp_path):
    exact, table = result.statistics["rate"] / 0.4, result.summary().loc["beta"]
    assert abs(table["estimate"] - exact) > 2 * NOISE / 0.4  # so there is something to find
    with warns("solver-error", "moves 'beta'"):
        found = ss.solver_error(result, observed_with_noise(lambda p: 0.4 * p["beta"]))
    row = found.table.loc["beta"]
    assert row["second_estimate"] == pytest.approx(exact, abs=0.25 * NOISE / 0.4)
    assert row["second_sd"] == pytest.approx(NOISE / 0.4, rel=0.1)
    assert row["shift"] == pytest.approx((row["second_estimate"] - table["estimate"]) / table["sd"])
    ss.report({"SMM": result, "Solver": found}, tmp_path / "report.html")
    assert "Shift in SDs" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, ss.SMM()])
def test_by_default_the_interval_holds_the_exact_solution_s_estimate(result, model, estimator):
    exact, alone = result.statistics["rate"] / 0.4, result.summary().loc["beta"]
    assert abs(alone["estimate"] - exact) > 2 * alone["sd"]
    found = quietly(ss.estimate, model, result.statistics["rate"], estimator)
    row = found.summary().loc["beta"]
    assert abs(row["estimate"] - exact) < 1.2 * row["sd"]
    assert found.diagnostics["solver_shift"].loc["beta", "shift"] > 2
    assert "solver-error" in codes(found)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [QUICK, None])
def test_a_second_net_finds_the_same(result, reference):
    found = quietly(ss.solver_error, result, reference)
    row, exact = found.table.loc["beta"], result.statistics["rate"] / 0.4
    assert row["second_estimate"] == pytest.approx(exact, abs=0.25 * NOISE / 0.4)
    assert row["second_sd"] == pytest.approx(NOISE / 0.4, rel=0.1)
    assert found.errors["second"] < 1e-3 < found.errors["first"]


@pytest.mark.slow
def test_an_accurate_policy_moves_nothing_against_a_grid_at_the_estimate():
    model = using(ss.load(FOLDER / "policy-1-bellman.zip", BELLMAN))
    result = ss.SMM().fit(model, progress=False).infer(0.32, progress=False)
    assert not result.warnings and "solution has a mean error" in repr(result)
    table = quietly(ss.solver_error, result, GridSolver(points=101)).table
    assert abs(table.loc["beta", "shift"]) < 0.25 and table["second_sd"].isna().all()


@pytest.mark.slow
def test_a_grid_inside_the_simulator_is_judged_and_refined():
    # The choices are 0.05 apart, so the rate is 0.3 for any beta near 0.78.
    def simulate(key, p):
        coarse = GridSolver(points=9, choices=21, zoom=0, nodes=3, tolerance=1e-6)
        rate = coarse.solve_traced(BELLMAN, p)(STATE, p)["kept"]
        return rate + p["beta"] + NOISE * jax.random.normal(key)

    fit = quietly(ss.SMM(replicates=16, starts=1).fit, ss.Model(PRIOR, simulate, named), 200)
    assert 1e-5 < fit.diagnostics["solver"].loc["visited", "mean"] < 1e-2
    result = quietly(fit.infer, 0.3 + 0.795)
    assert result.summary().loc["beta", "estimate"] == pytest.approx(0.795, abs=NOISE)
    found = quietly(ss.solver_error, result, simulations=4)  # with choices 0.025 apart, 0.325
    assert_allclose(found.statistics["gap"], 0.025, atol=1e-6)


def test_references_that_cannot_serve_are_refused(result, poor):
    for reference, error, message in [
        (poor, ss.ModelError, "another policy"),
        ("grid", TypeError, "must be a solver"),
        (replace(using(poor), summarize=lambda y: {"y": y}), ss.ModelError, "'y' where"),
    ]:
        with pytest.raises(error, match=message):
            ss.solver_error(result, reference)
    plain = quietly(quietly(ss.SMM().fit, observed_with_noise(lambda p: p["beta"])).infer, 0.7)
    with pytest.raises(ss.ModelError, match="No policy was found"):
        ss.solver_error(plain)


# Age stops at 10, where the wish is 0. Before that it swings faster than a small net can follow.
AGES = EulerProblem(
    parameters={"beta": (0.6, 0.9)},
    states={"age": (0, 10)},
    controls={"x": (-np.inf, np.inf)},
    transition=lambda s, c, e, p: {"age": jnp.minimum(s["age"] + 1, 10)},
    residual=lambda s, c, s1, c1, p: c["x"] - 0.1 * jnp.sin(5 * (10 - s["age"])) ** 2,
)


@pytest.mark.slow
def test_a_state_that_comes_to_rest_does_not_hide_the_errors_before_it():
    solver = EulerSolver(hidden=(2,), steps=400, finish_steps=20, finish_points=100, simulated=1)
    with warns("inaccurate-elsewhere", "'age' comes to rest"):
        policy = solver.solve(AGES, progress=False)
    assert policy.errors.loc["simulated", "mean"] < 1e-3

    def life(key, p):
        return policy.simulate(key, p, 10, burn_in=0, initial={"age": 0})["x"].mean() + p["beta"]

    fit = quietly(ss.SMM().fit, ss.Model(PRIOR, life, named))
    ages, beta = np.arange(10.0), np.linspace(0.6, 0.9, 31)[:, None]
    exact = np.abs(policy({"age": ages}, {"beta": beta})["x"] - 0.1 * np.sin(5 * (10 - ages)) ** 2)
    assert fit.diagnostics["solver"].loc["visited", "mean"] == pytest.approx(
        float(exact.mean()), rel=0.1
    )
    assert "inaccurate-policy" in codes(fit)


def test_large_errors_over_the_region_are_reported():
    calm = replace(
        AGES,
        shocks=["e"],
        transition=lambda s, c, e, p: {"age": 5 + 0.01 * e["e"]},
        residual=lambda s, c, *_: (
            c["x"] - 0.1 * jnp.sin(5 * jnp.maximum(jnp.abs(s["age"] - 5) - 2, 0))
        ),
    )
    solver = EulerSolver(hidden=(2,), steps=400, finish_steps=20, finish_points=400, simulated=0.99)
    with warns("inaccurate-elsewhere"):
        solver.solve(calm, progress=False)


def test_a_second_estimate_that_has_not_settled_is_called_rough(result, monkeypatch):
    exact = observed_with_noise(lambda p: 0.4 * p["beta"])
    assert "poor-second-solution" not in codes(quietly(ss.solver_error, result, exact))
    monkeypatch.setattr("sbi_struct.diagnostics.solver_error._MOST_STEPS", 1)
    assert "poor-second-solution" in codes(quietly(ss.solver_error, result, exact))
