import os
import time
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import pytest
from known import quietly
from numpy.testing import assert_allclose
from stored import FOLDER, MODEL

import sbi_struct as ss

pytestmark = [pytest.mark.slow, pytest.mark.threads]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def tasks_of(client, function, *arguments, **options):
    with distributed.get_task_stream(client) as stream:
        found = quietly(function, *arguments, executor=client, **options)
    return found, sum("task-" in task["key"] for task in stream.data)


def test_a_jax_model_gives_the_same_simulations_into_a_store(client, tmp_path):
    local = quietly(ss.simulate, MODEL, 5000, 2)
    remote, tasks = tasks_of(client, ss.simulate, MODEL, 5000, 2, tmp_path)
    assert tasks > 1 and remote.statistics.equals(local.statistics)
    again, _ = tasks_of(client, ss.simulate, MODEL, 5000, 2, tmp_path)
    assert again.statistics.equals(local.statistics)


def test_a_worker_that_is_killed_changes_nothing(client, tmp_path):
    victim, marker = next(iter(client.run(os.getpid).values())), tmp_path / "killed"

    def simulate(rng, p):
        if os.getppid() == victim and p["a"] > 0:
            marker.touch()
            os.kill(victim, 9)
        time.sleep(0.005)
        return rng.normal(p["a"], 1, 2) if p["a"] > -0.9 else 1 / 0

    model = ss.BlackBoxModel(MODEL.prior, simulate, MODEL.summarize)
    remote, local = (quietly(ss.simulate, model, 400, executor=on) for on in (client, None))
    assert marker.exists() and remote.statistics.equals(local.statistics)
    assert remote.failures.equals(local.failures) and len(local.failures)


@pytest.mark.parametrize("name", ["NNE", "SMM"])
def test_replications_and_inference_run_on_the_cluster(name, client):
    fit = ss.load(FOLDER / f"fit-1-{name}.zip", MODEL)
    study, tasks = tasks_of(client, ss.coverage, fit, {"a": 0.3}, 40)
    assert tasks >= 1 + 3
    assert_allclose(study.estimates, quietly(ss.coverage, fit, {"a": 0.3}, 40).estimates, atol=1e-6)
    if name == "SMM":
        result, tasks = tasks_of(client, fit.infer, [0.2, 0.4])
        assert tasks and result.summary().equals(quietly(fit.infer, [0.2, 0.4]).summary())
    else:
        remote, local = (quietly(ss.calibration, fit, 100, executor=on) for on in (client, None))
        assert np.abs(remote.ranks - local.ranks).max(axis=None) < 1e-3


def test_another_kind_of_executor_is_refused():
    with ThreadPoolExecutor() as pool, pytest.raises(TypeError, match=r"distributed\.Client"):
        ss.simulate(MODEL, 10, executor=pool)
