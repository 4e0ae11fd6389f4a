"""A user's own solver in `solve_and_estimate`, written with public names only."""

import shutil
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import codes, warning
from known import assert_close, quietly
from stored import BELLMAN, EULER, FOLDER

import sbi_struct as ss

PROBLEM = SimpleNamespace(parameters={"beta": (0.6, 0.9), "unused": (np.zeros(2), 1)})


class TimeIteration(ss.solvers.Solver):
    """The savings rate, which is alpha beta. It is NaN beyond the bounds that it was asked for."""

    def __init__(self, alpha=0.4):
        self.alpha, self.calls = alpha, []

    def solve_within(self, problem, bounds, previous, seed, progress):
        beta, rate = np.linspace(*bounds["beta"], 5), 0
        for _ in range(50):
            rate = self.alpha * beta / (1 - rate + self.alpha * beta)

        def savings(at):
            return jnp.interp(at, beta, rate, np.nan, np.nan)

        self.calls.append(
            SimpleNamespace(bounds=bounds, previous=previous, seed=seed, gave=savings)
        )
        return savings


def build(savings):
    def simulate(key, p):
        return savings(p["beta"]) + 0.001 * jax.random.normal(key)

    return ss.Model({"beta": dist.Uniform(0.6, 0.9)}, simulate, lambda rate: {"rate": rate})


def estimate(solver, store=None, problem=PROBLEM, simulations=(600, 300, 300)):
    return quietly(
        ss.solve_and_estimate,
        problem,
        build,
        statistics={"rate": 0.32},
        covariance=[[0.001**2]],
        solver=solver,
        estimator=ss.MomentNetworks(folds=2, hidden=(8,), steps=200, starts=4),
        simulations=simulations,
        store=store,
    )


@pytest.mark.slow
def test_it_finds_the_closed_form_within_shrinking_bounds_and_resumes(tmp_path):
    rounds = estimate(solver := TimeIteration(), tmp_path)
    assert_close(rounds.result, 0.8, 0.001 / 0.4)
    assert "outside-region" not in codes(rounds.result)
    assert all(one.statistics.notna().all(axis=None) for one in rounds.simulations)
    first, second, third = solver.calls
    assert first.bounds == PROBLEM.parameters and first.previous is None
    assert (second.previous, third.previous, rounds.policy) == (first.gave, second.gave, third.gave)
    assert list(third.bounds["beta"]) == list(rounds.bounds.loc[(1, "beta"), :])
    assert np.ptp(third.bounds["beta"]) < 0.2
    assert np.array_equal(third.bounds["unused"], [[0, 0], [1, 1]])
    assert len({call.seed for call in solver.calls}) == 3

    written = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.zip")}
    assert estimate(TimeIteration(), tmp_path).result.summary().equals(rounds.result.summary())
    with pytest.raises(ss.ModelError, match="gives another 'rate'"):
        estimate(TimeIteration(alpha=0.401), tmp_path)
    for other in (type("Other", (TimeIteration,), {})(), ss.solvers.EulerSolver()):
        with pytest.raises(ss.DataError, match="differs in its solver"):
            estimate(other, tmp_path, EULER)
    assert {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.zip")} == written


@pytest.mark.slow
def test_a_prior_beyond_the_solved_range_is_warned_of():
    class Line(ss.solvers.Solver):
        def solve_within(self, *_):
            return lambda beta: 0.4 * beta

    narrow = SimpleNamespace(parameters={"beta": (0.7, 0.9)})
    result = estimate(Line(), problem=narrow, simulations=(600,)).result
    assert "'beta'" in warning(result, "outside-region")


def test_it_is_not_given_the_nets_of_a_stored_run(tmp_path):
    with pytest.raises(ss.DataError, match="differs in its solver"):
        estimate(TimeIteration(), shutil.copytree(FOLDER / "rounds-1", tmp_path / "run"), EULER)


def with_method(method):
    return type("Mine", (ss.solvers.Solver,), {"solve_within": method})()


@pytest.mark.parametrize(
    ("solver", "problem", "message"),
    [
        (TimeIteration, PROBLEM, "an instance of your own subclass"),
        (ss.solvers.GridSolver(), PROBLEM, "subclass of ss.solvers.Solver; got GridSolver"),
        (with_method(lambda self, problem, bounds: 1), PROBLEM, r"Mine\(\) must define solve_"),
        (with_method(lambda *_: None), PROBLEM, "solve_within returned None"),
        (TimeIteration(), None, "problem.parameters must be a dict"),
        (TimeIteration(), SimpleNamespace(parameters={"beta": 0.8}), "range of 'beta'"),
        (ss.solvers.EulerSolver(), PROBLEM, "solves a problem of class EulerProblem"),
    ],
)
def test_a_broken_contract_is_explained(solver, problem, message):
    with pytest.raises(ss.ModelError, match=message):
        estimate(solver, problem=problem)


def test_nets_train_on_only_from_nets_for_the_same_problem():
    grid = ss.load(FOLDER / "policy-1-grid.zip", BELLMAN)
    for solver, problem in ((ss.solvers.EulerSolver, EULER), (ss.solvers.BellmanSolver, BELLMAN)):
        with pytest.raises(ss.ModelError, match="previous must be a Policy of nets"):
            solver().solve_within(problem, problem.parameters, grid, 0, False)
