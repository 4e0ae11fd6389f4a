import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import stored
import tqdm
from codes import warns
from known import observe, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

MODEL = known.normal(20)


def table(runs):
    return runs.parameters.join(runs.statistics).to_numpy()


def test_a_simulation_depends_on_its_seed_and_index_alone():
    whole = table(quietly(ss.simulate, MODEL, 5000, seed=3))
    assert np.array_equal(table(quietly(ss.simulate, MODEL, 300, seed=3)), whole[:300])
    other_batches = quietly(ss.simulate, MODEL, 300, seed=3, batch_size=7)
    assert_allclose(table(other_batches), whole[:300], rtol=1e-12, atol=1e-14)
    assert not np.isin(table(quietly(ss.simulate, MODEL, 300, seed=4)), whole).any()
    errors = (whole[:, 2] - whole[:, 0]) / whole[:, 1] * np.sqrt(20)
    assert abs(errors.mean()) < 0.05 and abs(errors.std() - 1) < 0.04


@pytest.mark.slow
@pytest.mark.threads
def test_several_devices_share_simulations_and_replications_and_change_neither(tmp_path):
    script = """
import sys, jax, numpy as np, known, stored, sbi_struct as ss
from sbi_struct.estimators.nne import backend

def watch(owner, name):
    function, used = getattr(owner, name), set()
    def watched(*arguments):
        found = function(*arguments)
        used.update(jax.tree.leaves(found)[0].devices())
        return found
    vars(owner)[name] = watched
    return used

model, fit = known.normal(20), ss.load(stored.FOLDER / "fit-1-NNE.zip", stored.MODEL)
simulating, inferring = watch(model, "run_batch"), watch(backend, "_predict")
runs, study = ss.simulate(model, 2000), ss.coverage(fit, {"a": 0.3}, 100)
assert len(simulating) == len(inferring) == 3
np.savez(sys.argv[1], runs.statistics, study.estimates)
"""
    command = [sys.executable, "-c", script, tmp_path / "out.npz"]
    subprocess.run(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True)
    statistics, estimates = np.load(tmp_path / "out.npz").values()
    assert_allclose(statistics, quietly(ss.simulate, MODEL, 2000).statistics)
    fit = ss.load(stored.FOLDER / "fit-1-NNE.zip", stored.MODEL)
    assert_allclose(estimates, quietly(ss.coverage, fit, {"a": 0.3}, 100).estimates)


def test_more_simulations_trace_nothing_new():
    traces = []

    def simulate(key, p):
        traces.append(1)
        return MODEL.simulate(key, p)

    model = ss.Model(MODEL.prior, simulate, MODEL.summarize)
    quietly(ss.simulate, model, 10)
    before = len(traces)
    assert len(quietly(ss.simulate, model, 10_001)) == 10_001
    assert len(traces) == before


def test_progress_can_be_shown_or_hidden(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])

    def slow(rng, p):
        now[0] += 0.3  # brief work shows no bar
        return rng.normal()

    model = ss.BlackBoxModel(MODEL.prior, slow, lambda y: {"y": y}, workers=0)
    ss.simulate(model, 5)
    assert "Simulating" in capsys.readouterr().err
    ss.simulate(model, 5, progress=False)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_poisson_draws_work_though_they_need_another_kind_of_key():
    model = ss.Model(
        {"rate": dist.Uniform(1, 5)},
        lambda key, p: jax.random.poisson(key, p["rate"], (50,)),
        lambda y: {"mean": y.mean()},
    )
    runs = quietly(ss.simulate, model, 1000)
    assert abs((runs.statistics["mean"] - runs.parameters["rate"]).mean()) < 0.03


def test_runs_made_elsewhere_are_matched_by_name_and_checked_against_the_prior():
    runs = quietly(ss.simulate, MODEL, 2000)
    parameters, statistics = runs.parameters, runs.statistics
    shuffled = ss.Simulations.from_frames(parameters.iloc[:, ::-1], statistics.iloc[::-1, ::-1])
    for ours, theirs in zip(shuffled.arrays(MODEL), runs.arrays(MODEL), strict=True):
        assert np.array_equal(ours, theirs)
    for frames, message in [
        ((parameters, statistics[:-1]), "indexes differ"),
        ((parameters, statistics.rename(columns={"mean": "Mean"})), "'mean' .is it 'Mean'"),
        ((parameters + 1, statistics), "outside the model's prior"),
        ((parameters.assign(mu=parameters["mu"] / 2), statistics), "'mu' do not follow"),
        ((parameters, statistics.assign(sd="n/a")), "'sd' is not numeric"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            quietly(ss.NNE().fit, MODEL, ss.Simulations.from_frames(*frames))


def test_a_black_box_gets_plain_numbers_and_its_exceptions_are_counted():
    def simulate(rng, p):
        assert type(p["mu"]) is float
        if p["mu"] > 1.5:
            raise RuntimeError("no equilibrium")
        return pd.DataFrame({"y": rng.normal(p["mu"], p["sigma"], 20)})

    model = ss.BlackBoxModel(MODEL.prior, simulate, lambda d: {"median": d["y"].median()})
    with warns("failed-calls", match=r"of 400 simulations, all with mu > 1.5"):
        runs = ss.simulate(model, 400, progress=False)
    assert runs.statistics["median"].isna().equals(runs.parameters["mu"] > 1.5)
    assert np.array_equal(table(quietly(ss.simulate, model, 50)), table(runs)[:50], equal_nan=True)
    assert observe(model, {"y": np.arange(20.0)}) == 9.5
    with pytest.raises(ss.ModelError, match="ZeroDivisionError"):
        ss.simulate(ss.BlackBoxModel(MODEL.prior, lambda rng, p: 1 / 0, jnp.mean), 5)
