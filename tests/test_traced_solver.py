"""A user's own method inside the simulation, on a savings problem with a closed form."""

import re
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import codes, warning
from known import quietly
from numpy.testing import assert_allclose
from stored import BELLMAN, EULER, FOLDER

import sbi_struct as ss

MOODS = np.array([[0.9, 0.1], [0.3, 0.7]])


@dataclass  # which has no hash
class Iterated(ss.solvers.TracedSolver):
    """Time iteration on the savings rate, whose limit is 0.4 beta, and that policy's value."""

    passes: int

    def tables(self, problem, p, start):
        beta, rate = p["beta"], 0.1
        if start is not None:
            rate = jax.jit(lambda start: start({"log_y": -1.0, "mood": jnp.zeros(())}))(start)
            rate = rate[0]["kept"]
        for _ in range(self.passes):
            rate = 0.4 * beta / (1 - rate + 0.4 * beta)
        slope = 1 / (1 - 0.4 * beta)
        flow = jnp.log(1 - rate) + beta * slope * (0.4 * jnp.log(rate) + 0.1 * MOODS[:, 1])
        return (rate, slope, jnp.linalg.solve(np.eye(2) - beta * MOODS, flow)), beta < 0.89

    def controls(self, tables, s, p):
        return {"kept": tables[0]}

    def value(self, tables, s, p):
        return tables[2][s["mood"].astype(int)] + tables[1] * s["log_y"]

    def finer(self):
        return replace(self, passes=self.passes + 30)


def model_of(solver, problem=EULER, start=None, most=0.88):
    def simulate(key, p):
        shocks, noise = jax.random.split(key)
        path = solver.solve_traced(problem, p, start=start).simulate(shocks, p, 20, burn_in=5)
        return path["kept"].mean() + 0.001 * jax.random.normal(noise)

    return ss.Model({"beta": dist.Uniform(0.6, most)}, simulate, lambda rate: {"rate": rate})


@pytest.mark.parametrize("problem", [EULER, BELLMAN], ids=["Euler", "Bellman"])
def test_its_errors_are_measured_against_the_problem(problem):
    rough, exact = (model_of(Iterated(passes), problem) for passes in (0, 30))
    assert codes(rough) == ["inaccurate-policy"] and not exact.warnings
    assert exact.accuracy[0].errors.loc["visited", "max"] < 1e-9


def test_the_model_counts_what_did_not_converge():
    runs = quietly(ss.simulate, model_of(Iterated(30), most=0.9), 300)
    count = (runs.parameters["beta"] >= 0.89).sum()
    assert_allclose(runs.statistics["rate"], 0.4 * runs.parameters["beta"], atol=0.005)
    assert count and re.match(f"In {count} of 300.*Iterated", warning(runs, "solver-not-converged"))


def test_a_start_is_used_and_is_not_taken_for_the_models_policy():
    nets = ss.load(FOLDER / "policy-1-euler.zip", EULER)
    started = Iterated(0).solve_traced(EULER, {"beta": 0.8}, start=nets)
    s = {"log_y": -1.0, "mood": 0}
    assert_allclose(started(s)["kept"], nets(s, {"beta": 0.8})["kept"], rtol=1e-6)
    (accuracy,) = model_of(Iterated(30), start=nets).accuracy
    assert accuracy.errors.loc["visited", "max"] < 1e-9


@pytest.mark.slow
def test_solver_error_takes_the_finer_solver_or_a_grid():
    result = quietly(
        quietly(ss.SMM().fit, model_of(Iterated(2))).infer, statistics={"rate": 0.3}, verify=False
    )
    assert result.summary().loc["beta", "estimate"] > 0.78
    for reference in (None, Iterated(40), ss.solvers.GridSolver(points=9, tolerance=1e-7)):
        table = quietly(ss.solver_error, result, reference, 4).table
        assert table.loc["beta", "second_estimate"] == pytest.approx(0.3 / 0.4, abs=0.002)


@pytest.mark.slow
def test_infer_includes_its_error_or_says_that_it_cannot(monkeypatch):
    def inferred():
        return quietly(quietly(ss.SMM().fit, model_of(Iterated(2))).infer, statistics={"rate": 0.3})

    row = inferred().summary().loc["beta"]
    assert row["estimate"] > 0.78 and row["lower"] < 0.3 / 0.4
    monkeypatch.delattr(Iterated, "finer")
    assert "does not define finer" in warning(inferred(), "solver-error-unmeasured")


def test_what_is_missing_or_misshapen_is_named(tmp_path):
    class Bare(ss.solvers.TracedSolver):
        def __init__(self, found):
            self.found = found

        def tables(self, problem, p, start):
            return self.found

        def controls(self, tables, s, p):
            return {"saved": tables}

    p, s = {"beta": 0.8}, {"log_y": -1.0, "mood": 0}
    for found in (0.3, (0.3, np.ones(2, bool))):
        with pytest.raises(ss.ModelError, match="tables must return a pair"):
            Bare(found).solve_traced(BELLMAN, p)
    policy = Bare((0.3, True)).solve_traced(BELLMAN, p)
    for call, message in (
        (lambda: policy(s), "lacks 'kept'"),
        (lambda: policy.value(s), "must define value"),
        (lambda: policy.save(tmp_path / "policy"), "cannot be saved"),
        (Bare(0).finer, "does not define finer"),
    ):
        with pytest.raises(ss.ModelError, match=message):
            call()
