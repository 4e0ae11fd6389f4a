import gc
import hashlib
import os
import pickle
import tempfile
import warnings
from pathlib import Path

import departures
import jax
import manual
import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import sbi_struct as ss
from sbi_struct.networks import training

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000, 20, 20)  # tracing makes many objects, and collecting them is slow

os.environ["MPLBACKEND"] = "agg"
LONGEST = ["built_in_defaults", "examples", "hard_models", "known_posteriors", "every_estimator"]
LONGEST += ["firm", "manual", "bellman", "solver", "solver_error", "report", "smm", "calibrated"]
LONGEST += ["learned_statistics", "discrete_priors", "sizes"]
TRAINED = {}


def pytest_addoption(parser):
    parser.addoption("--without", metavar="NAME", help="turn off a departure from a paper")
    parser.addoption("--own-core", action="store_true", help="keep each worker to one core")


def pytest_sessionstart(session):
    if name := session.config.getoption("without"):
        departures.by_name()[name].turn_off(pytest.MonkeyPatch())


def keep_to_one_core(worker):
    """Workers that each spread their threads over all cores spend much time waiting on them."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    threadpool_limits(1)  # BLAS has started its threads by now, and they spin on the other cores


def pytest_configure(config):
    """Keep caches out of the user's folder, and share them among the workers of one run."""
    if not hasattr(config, "workerinput"):
        scratch = tempfile.TemporaryDirectory()
        config.add_cleanup(scratch.cleanup)
        os.environ["SBI_STRUCT_CACHE"] = scratch.name
    elif config.getoption("own_core"):
        keep_to_one_core(config.workerinput["workerid"])
    # Many tests compile the same programs. JAX_COMPILATION_CACHE_DIR keeps them between runs.
    for name, value in {
        "jax_compilation_cache_dir": jax.config.jax_compilation_cache_dir
        or os.environ["SBI_STRUCT_CACHE"] + "/compiled",
        "jax_persistent_cache_min_compile_time_secs": 0,
        "jax_traceback_in_locations_limit": 0,
        "jax_include_full_tracebacks_in_locations": False,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)  # for the processes that tests start
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, config.getini("pythonpath")))


def pytest_collection_modifyitems(items):
    """Long files first, so that the workers finish together.

    Before them go the tests that collect all garbage, which takes seconds in an old process.
    """
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONGEST)
    items.sort(key=lambda item: item.path.stem != "test_resources")


def pytest_collection_finish():
    gc.collect()
    gc.freeze()  # what was imported stays, so later collections need not look through it


@pytest.fixture
def small(request, monkeypatch, tmp_path):
    """Small budgets unless the test is marked `full_size`, any warnings, and a scratch folder."""
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.InferenceWarning)
        yield manual.shrink(monkeypatch, not request.node.get_closest_marker("full_size"))


@pytest.fixture
def trained_once(monkeypatch):
    """A net that was trained before, from the very same inputs, is not trained again."""

    def train(loss, weights, context, data, validation, schedule, rng, **display):
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves((weights, context, data))]
        digest = hashlib.sha256(pickle.dumps((arrays, rng.bit_generator.state))).digest()
        if (key := (loss, validation, schedule, digest)) not in TRAINED:
            given = loss, weights, context, data, validation, schedule, rng
            TRAINED[key] = training.train(*given, **display), rng.bit_generator.state
        found, rng.bit_generator.state = TRAINED[key]
        return found

    for module in ("net_options", "confidence.learning"):
        monkeypatch.setattr(f"sbi_struct.inference.{module}.train", train)


@pytest.fixture
def data_folder():
    if "SBI_STRUCT_DATA" not in os.environ:
        pytest.skip("SBI_STRUCT_DATA does not name the folder of reference data")
    return Path(os.environ["SBI_STRUCT_DATA"])
