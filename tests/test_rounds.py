import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from known import assert_close, quietly
from stored import EULER, FOLDER

import sbi_struct as ss

pytestmark = [pytest.mark.slow, pytest.mark.threads]


def build(policy):
    """The savings rate is 0.4 beta, and is observed with an error of 0.001."""

    def simulate(key, p):
        return policy({"log_y": -1.0, "mood": 0}, p)["kept"] + 0.001 * jax.random.normal(key)

    return ss.Model({"beta": dist.Uniform(0.6, 0.9)}, simulate, lambda rate: {"rate": rate})


def estimate(store, simulations=(600, 300), rate=0.32, seed=0):
    return quietly(
        ss.solve_and_estimate,
        EULER,
        build,
        statistics={"rate": rate},
        covariance=[[0.001**2]],
        solver=ss.solvers.EulerSolver(hidden=(8,), steps=800, finish_steps=0, tolerance=0.05),
        estimator=ss.MomentNetworks(folds=2, hidden=(8,), steps=200, starts=4),
        simulations=simulations,
        store=store,
        seed=seed,
    )


def test_rounds_close_in_and_a_run_killed_on_two_devices_resumes_on_one(tmp_path):
    script = """
import os, sys, threading, jax, test_rounds
from sbi_struct.estimators.rounds import loop
from sbi_struct.model.model import Model
from sbi_struct.solvers.neural import training as neural

both, train, run = threading.Barrier(2, timeout=300), neural.train_on_fresh_data, Model.run_batch
met, trained = threading.Lock(), []

def training(*given, **options):
    if trained:
        both.wait()
    trained.append(nets := train(*given, **options))
    assert jax.tree.leaves(nets)[0].devices() == {jax.devices()[0]}
    return nets

def simulating(*given):
    if met.acquire(blocking=False):
        both.wait()  # passes only if training has begun too
    assert (found := run(*given))[0].devices() == {jax.devices()[1]}
    return found

neural.train_on_fresh_data, Model.run_batch = training, simulating
loop._pooled = lambda *_: os.kill(os.getpid(), 9)
test_rounds.estimate(sys.argv[1])
"""
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.run([sys.executable, "-c", script, tmp_path], env=devices).returncode == -9
    written = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.zip")}
    assert tmp_path / "policy-1.zip" in written

    resumed, whole = estimate(tmp_path), estimate(None)
    assert all(file.stat().st_mtime_ns == then for file, then in written.items())
    assert resumed.result.summary().equals(whole.result.summary())
    assert_close(whole.result, 0.8, 0.001 / 0.4)
    low, high = whole.bounds.loc[(1, "beta"), :]
    assert 0.7 < low < 0.79 and 0.81 < high < 0.89
    earlier = whole.simulations[0].parameters["beta"].between(low, high).sum()
    assert list(whole.history["simulations"]) == [600, 300 + earlier]
    assert np.isclose(whole.history.loc[1, "volume"], (high - low) / 0.3)
    for change, message in (({"rate": 0.3}, "its statistics"), ({"seed": 1}, "its seed")):
        with pytest.raises(ss.DataError, match=message):
            estimate(tmp_path, **change)
    with pytest.raises(ValueError, match="a count for each round"):
        estimate(None, 500)


def test_the_simulator_is_compiled_once_and_runs_with_each_rounds_own_solution(caplog):
    class Rising(ss.solvers.Solver):
        def solve_within(self, problem, bounds, previous, seed, progress):
            return jnp.array([0.4]) if previous is None else previous + 0.001

    def build(share):
        def simulate(key, p):
            return share[0] * p["beta"] + 1e-5 * jax.random.normal(key)

        return ss.Model({"beta": dist.Uniform(0.6, 0.9)}, simulate, lambda rate: {"rate": rate})

    def run(*simulations):
        caplog.clear()
        estimator = ss.MomentNetworks(folds=2, hidden=(8,), steps=200, starts=4)
        given = {"statistics": {"rate": 0.32}, "covariance": 1e-4, "simulations": simulations}
        with jax.log_compiles():
            rounds = quietly(
                ss.solve_and_estimate, EULER, build, solver=Rising(), estimator=estimator, **given
            )
        compiled = [one for one in caplog.messages if "XLA compilation of jit(run)" in one]
        return rounds, len(compiled)

    (rounds, thrice), (_, once) = run(200, 200, 200), run(200)
    shares = [
        (one.statistics["rate"] / one.parameters["beta"]).mean() for one in rounds.simulations
    ]
    assert np.allclose(shares, [0.4, 0.401, 0.402], atol=1e-5)
    assert 0 < thrice <= once + 2  # for two more models' summarize


def test_a_stored_run_resumes_without_training_or_simulating(tmp_path):
    folder = shutil.copytree(FOLDER / "rounds-1", tmp_path / "run")
    files = sorted(folder.rglob("*"))
    assert_close(estimate(folder).result, 0.8, 0.001 / 0.4)
    assert sorted(folder.rglob("*")) == files
