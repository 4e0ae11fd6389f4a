import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
gc.set_threshold(50_000, 20, 20)  # tracing makes many objects, and collecting them is slow


def pytest_configure(config):
    """Keep caches out of the user's folder, and share them among the workers of one run."""
    if not hasattr(config, "workerinput"):
        scratch = tempfile.TemporaryDirectory()
        config.add_cleanup(scratch.cleanup)
        os.environ["SBI_STRUCT_CACHE"] = scratch.name
    # Most of a small test is compilation, and many tests compile the same programs.
    for name, value in {
        "jax_compilation_cache_dir": os.environ["SBI_STRUCT_CACHE"] + "/compiled",
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)  # for the processes that tests start
    os.environ["PYTHONPATH"] = os.pathsep.join(map(str, config.getini("pythonpath")))


@pytest.fixture
def data_folder():
    if "SBI_STRUCT_DATA" not in os.environ:
        pytest.skip("SBI_STRUCT_DATA does not name the folder of reference data")
    return Path(os.environ["SBI_STRUCT_DATA"])
