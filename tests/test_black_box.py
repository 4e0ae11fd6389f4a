import os
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import outside_program
import pandas as pd
import psutil
import pytest
from codes import codes
from known import mentions, quietly
from pandas.testing import assert_frame_equal

import sbi_struct as ss

PRIOR = {"a": dist.Uniform(0, 1)}
MODEL = ss.BlackBoxModel(PRIOR, lambda rng, p: p["a"] + rng.normal(), lambda y: {"y": y})


def gone(pid):
    try:
        process = psutil.Process(pid)
        return process.status() == psutil.STATUS_ZOMBIE or process.wait(10) is None
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.threads
def test_any_number_of_workers_gives_the_same_simulations():
    runs = [quietly(ss.simulate, replace(MODEL, workers=n), 200).statistics for n in (0, 1, 3)]
    assert runs[0].equals(runs[1]) and runs[0].equals(runs[2])


def test_workers_are_new_processes_and_may_print(capfd):
    def simulate(rng, p):
        print("chatter")
        time.sleep(0.02)
        return np.array([os.getpid(), "jax" in sys.modules])

    runs = quietly(ss.simulate, replace(MODEL, simulate=simulate, workers=2), 100).statistics
    assert len(set(runs["y[0]"]) - {os.getpid()}) == 2 and not runs["y[1]"].any()
    assert "chatter" in capfd.readouterr().err


def test_calls_that_raise_hang_or_crash_are_recorded_and_the_rest_kept(tmp_path):
    whole = quietly(ss.simulate, MODEL, 100)
    a = whole.parameters["a"]
    middle, highest = a.sort_values().iloc[[50, -1]]

    def simulate(rng, p):
        if p["a"] < 0.05:
            raise RuntimeError("no equilibrium")
        if p["a"] == middle:
            os._exit(3)
        if p["a"] == highest:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            (tmp_path / str(program.pid)).touch()
            program.wait()
        return p["a"] + rng.normal()

    runs = quietly(ss.simulate, replace(MODEL, simulate=simulate, timeout=2), 100)
    kinds = {
        "RuntimeError('no equilibrium')": a < 0.05,
        "exit code 3": a == middle,
        "no answer within 2 s": a == highest,
    }
    for cause, hit in kinds.items():
        assert runs.failures.query("cause == @cause")["a"].equals(a[hit]) and hit.any()
        assert mentions(runs.warnings, f"In {hit.sum()} of 100", cause.partition("(")[0])
    assert codes(runs) == ["failed-calls"] * 3
    assert_frame_equal(runs.statistics.dropna(), whole.statistics.drop(runs.failures.index))
    assert all(gone(int(file.name)) for file in tmp_path.iterdir())


def test_a_worker_that_is_killed_from_outside_costs_nothing(tmp_path):
    def simulate(rng, p):
        if p["a"] > 0.99 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return p["a"] + rng.normal()

    runs = ss.simulate(replace(MODEL, simulate=simulate), 500, progress=False)
    assert runs.statistics.equals(quietly(ss.simulate, MODEL, 500).statistics)
    assert (tmp_path / "killed").exists()


def test_code_that_cannot_be_sent_says_how_to_run_it():
    lock = threading.Lock()
    model = replace(MODEL, simulate=lambda rng, p: rng.normal() + lock.locked())
    with pytest.raises(ss.ModelError, match=r"cannot be sent.*workers=0"):
        ss.simulate(model, 10)
    assert len(quietly(ss.simulate, replace(model, workers=0), 10)) == 10
    for options in ({"workers": -1}, {"timeout": 0}, {"workers": 0, "timeout": 1}):
        with pytest.raises(ValueError, match=r"workers|timeout"):
            replace(MODEL, **options)


def test_pandas_in_and_out():
    model = ss.BlackBoxModel(
        {"a": dist.Uniform(0, 1)},
        lambda rng, p: pd.DataFrame({"y": [p["a"], 3 * p["a"]]}),
        lambda d: d.y.agg(["min", "mean"]),
        workers=0,
    )
    runs = quietly(ss.simulate, model, 3)
    assert np.allclose(runs.statistics[["min", "mean"]], runs.parameters.to_numpy() * [1, 2])
    with pytest.raises(ValueError, match="Observed data goes to infer"):
        ss.NNE().fit(model, pd.DataFrame({"y": [1, 2]}))
    with pytest.raises(ss.ModelError, match="returns 'min' more than once"):
        ss.simulate(replace(model, summarize=lambda d: pd.Series([1, 2], ["min"] * 2)), 3)


def test_the_outside_program_gives_the_queues_known_wait():
    model = outside_program.model(customers=20_000).fix(arrival=0.5)
    runs = quietly(ss.simulate, model, 10)
    assert runs.statistics["log_mean_gap"].is_unique  # each call has shocks of its own
    expected = 1 / (runs.parameters["service"] - 0.5)
    assert np.abs(np.exp(runs.statistics["log_mean_stay"]) / expected - 1).max() < 0.1
