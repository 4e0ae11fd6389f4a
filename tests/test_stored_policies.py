"""A fit and a store hold the policies that they rest on, and run the model with those."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from codes import codes, warns
from known import quietly
from numpy.testing import assert_allclose
from stored import EULER, saving, shifted

import sbi_struct as ss

STATE = {"log_y": -1.0, "mood": 0}
SMM = ss.SMM(replicates=50, starts=1)


@pytest.fixture(scope="module")
def first():
    return saving(shifted(0))


@pytest.fixture(scope="module")
def again():
    """Its savings rate is higher by one sd of the noise."""
    return saving(shifted(0.02))


@pytest.fixture(scope="module")
def fit(first):
    return SMM.fit(first, 200, progress=False)


@pytest.fixture(scope="module")
def file(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("fit") / "fit.zip")
    return path


def statistics(model, n=20, **options):
    return quietly(ss.simulate, model, n, **options).statistics


def test_a_fit_opens_with_its_own_policy_and_leaves_the_users_model_alone(fit, file, first, again):
    loaded = ss.load(file, again)
    then, now = (one.infer(0.3, verify=False, progress=False).summary() for one in (fit, loaded))
    assert_allclose(now, then, rtol=1e-6)
    assert not loaded.warnings and loaded.diagnostics["solver"].equals(fit.diagnostics["solver"])
    assert (statistics(again) - statistics(first)).min(axis=None) > 0.003


def test_the_users_new_policy_can_be_the_second_solution(file):
    newer = shifted(0.02)
    result = ss.load(file, saving(newer)).infer(0.3, verify=False, progress=False)
    p = result.summary()["estimate"].to_dict()
    gap = float(newer(STATE, p)["kept"] - shifted(0)(STATE, p)["kept"])
    found = quietly(ss.solver_error, result, newer, 4)
    assert found.statistics.loc["rate", "gap"] == pytest.approx(gap, rel=1e-3)


def test_another_problem_or_simulator_is_still_refused(file, again):
    other = replace(EULER, residual=lambda *given: EULER.residual(*given) + 0.01)
    doubled = replace(again, simulate=lambda key, p: 2 * again.simulate(key, p))
    for model in (saving(shifted(0.02, other)), doubled):
        with pytest.raises(ss.ModelError, match="another model"):
            ss.load(file, model)


def test_a_store_goes_on_with_its_own_policy_and_says_so(first, again, tmp_path):
    statistics(first, 100, store=tmp_path)
    with warns("stored-policy"):
        runs = ss.simulate(again, 600, store=tmp_path, progress=False)
    assert_allclose(runs.statistics, statistics(first, 600))
    with warns("stored-policy"):
        fits = [SMM.fit(again, 200, progress=False, store=tmp_path), quietly(SMM.fit, again, runs)]
    for fit in fits:
        assert_allclose(statistics(fit.model), statistics(first))
    with pytest.raises(ss.ModelError, match="rests on another solution"):
        quietly(SMM.fit, again, 200).infer(0.3, store=tmp_path)


def black_box(policy):
    def simulate(rng, p):
        return float(policy(STATE, p)["kept"]) + 0.004 * rng.normal()

    plain = saving(policy)
    return ss.BlackBoxModel(plain.prior, simulate, plain.summarize, workers=1)


def over_sizes(policy):
    def build(n):
        def simulate(key, p):
            return policy(STATE, p)["kept"] + 0.004 * jax.random.normal(key, (n,))

        return replace(saving(policy), simulate=simulate, summarize=lambda y: {"rate": y.mean()})

    return ss.over_sizes(build, 2, 3)


def as_a_start(policy):
    class OneStep(ss.solvers.TracedSolver):
        def tables(self, problem, p, start):
            return (start({"log_y": np.float64(-1), "mood": np.float64(0)})[0]["kept"], True)

        def controls(self, tables, s, p):
            return {"kept": tables}

    return saving(lambda s, p: OneStep().solve_traced(EULER, p, start=policy)(s, p))


@pytest.mark.slow
@pytest.mark.parametrize("build", [black_box, over_sizes, as_a_start])
def test_however_the_model_uses_the_policy(build, tmp_path):
    first = build(shifted(0))
    statistics(first, 4, store=tmp_path)
    with warns("stored-policy"):
        runs = ss.simulate(build(shifted(0.02)), 2000 if first.traced else 12, 0, tmp_path)
    assert_allclose(runs.statistics, statistics(first, len(runs)))
    assert "earlier-solution" not in codes(runs)


@pytest.mark.slow
def test_a_grid_for_other_parameters_is_another_model(tmp_path):
    def model(beta):
        policy = quietly(ss.solvers.GridSolver(points=5, nodes=1).solve, EULER, {"beta": beta})
        return saving(lambda s, p: {"kept": policy(s)["kept"] * p["beta"]})

    statistics(model(0.8), store=tmp_path)
    with pytest.raises(ss.ModelError, match="another model"):
        ss.simulate(model(0.7), 20, store=tmp_path)
