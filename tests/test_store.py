import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest
from codes import warns
from known import quietly
from numpy.testing import assert_allclose
from stored import FOLDER, MODEL
from test_black_box import gone

import sbi_struct as ss
from sbi_struct.core import archive

SCRIPT = """
import sys, time, numpyro.distributions as dist, sbi_struct as ss

def simulate(rng, p):
    time.sleep(PAUSE)
    if p["a"] > 0.95:
        raise ValueError("too large")
    return p["a"] + rng.normal()

model = ss.BlackBoxModel({"a": dist.Uniform(0, 1)}, simulate, lambda y: {"y": y})
"""


def same(first, second):
    return first.parameters.equals(second.parameters) and first.statistics.equals(second.statistics)


def rows_in(folder):
    return sorted(np.concatenate([archive.read(f)[1]["rows"] for f in folder.glob("rows-*")]))


@pytest.mark.slow
def test_a_run_that_is_killed_resumes_to_the_same_simulations(tmp_path):
    script, store = tmp_path / "script.py", tmp_path / "store"
    script.write_text(f"PAUSE = 0.1\n{SCRIPT}\nss.simulate(model, 1000, store=sys.argv[1])")
    process = subprocess.Popen([sys.executable, script, store])
    while not any(store.glob("rows-*")):
        assert process.poll() is None
        time.sleep(0.05)
    workers = psutil.Process(process.pid).children()
    process.kill()
    assert process.wait() == -signal.SIGKILL and 0 < len(rows_in(store)) < 1000
    assert workers and all(gone(worker.pid) for worker in workers)

    exec(SCRIPT, namespace := {"__name__": "__main__", "PAUSE": 0})
    resumed = quietly(ss.simulate, namespace["model"], 1000, store=store)
    undisturbed = quietly(ss.simulate, namespace["model"], 1000)
    assert same(resumed, undisturbed) and resumed.failures.equals(undisturbed.failures)
    assert resumed.warnings == undisturbed.warnings
    assert rows_in(store) == list(range(1000))  # none was made twice


def test_a_store_is_read_extended_and_mended(tmp_path):
    whole = quietly(ss.simulate, MODEL, 3000, 5)
    for n in (700, 3000, 100):
        runs = ss.simulate(MODEL, n, 5, tmp_path, progress=False)
        assert runs.statistics.equals(whole.statistics[:n])
    first, *others = sorted(tmp_path.glob("rows-*"))
    assert same(ss.simulate(MODEL, 3000, 5, tmp_path, progress=False), whole)
    assert sorted(tmp_path.glob("rows-*")) == [first, *others]
    first.write_bytes(first.read_bytes()[:200])
    with warns("damaged-store"):
        assert same(ss.simulate(MODEL, 3000, 5, tmp_path, progress=False), whole)


@pytest.mark.slow
@pytest.mark.threads
def test_several_writers_leave_one_sound_store(tmp_path):
    def write(job):
        try:
            return ss.simulate(MODEL, job[0], job[1], tmp_path / "new", progress=False)
        except ss.ModelError:
            return None

    jobs = [(5000, 0), (5000, 1), (9000, 0), (9000, 1)]
    with ThreadPoolExecutor(4) as pool:
        written = list(pool.map(write, jobs))
    (seed,) = {job[1] for job, runs in zip(jobs, written, strict=True) if runs is not None}
    assert set(rows_in(tmp_path / "new")) == set(range(9000))
    assert same(write((9000, seed)), quietly(ss.simulate, MODEL, 9000, seed))


def test_the_stored_store_opens_and_refuses_another_seed_or_model(tmp_path):
    store = shutil.copytree(FOLDER / "store-1", tmp_path / "store")
    files = {file: file.read_bytes() for file in store.iterdir()}
    runs = ss.simulate(MODEL, 300, store=store, progress=False)
    assert_allclose(runs.statistics.sub(runs.parameters["a"], axis=0).std(), 0.14, rtol=0.15)
    with pytest.raises(ss.ModelError, match="from seed 0, not 1"):
        ss.simulate(MODEL, 400, 1, store)
    with pytest.raises(ss.ModelError, match="another model"):
        ss.simulate(replace(MODEL, summarize=lambda y: {"y": 2 * y}), 400, store=store)
    assert {file: file.read_bytes() for file in store.iterdir()} == files
    for taken in (tmp_path, store / "store.zip"):
        with pytest.raises(ValueError, match="is not a store"):
            ss.simulate(MODEL, 10, store=taken)
    quietly(ss.simulate, MODEL, 10, 1, tmp_path / "other")
    shutil.copy(next((tmp_path / "other").glob("rows-*")), store)
    with pytest.raises(ss.DataError, match="belongs to another store"):
        ss.simulate(MODEL, 300, store=store)


def test_a_simulator_that_cannot_repeat_itself_resumes_only_on_request(tmp_path):
    model = ss.BlackBoxModel(
        MODEL.prior, lambda *_: np.random.default_rng().normal(), MODEL.summarize
    )
    first = ss.simulate(model, 20, store=tmp_path, progress=False)
    with pytest.raises(ss.ModelError, match="trust_runs=True"):
        ss.simulate(model, 30, store=tmp_path)
    again = ss.simulate(replace(model, trust_runs=True), 30, store=tmp_path, progress=False)
    assert again.statistics[:20].equals(first.statistics)
