import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """Keep caches out of the user's folder, and share them among the workers of one run."""
    if not hasattr(config, "workerinput"):
        scratch = tempfile.TemporaryDirectory()
        config.add_cleanup(scratch.cleanup)
        os.environ["SBI_STRUCT_CACHE"] = scratch.name
    # Most of a small test is compilation, and many tests compile the same programs.
    jax.config.update("jax_compilation_cache_dir", os.environ["SBI_STRUCT_CACHE"] + "/compiled")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def data_folder():
    if "SBI_STRUCT_DATA" not in os.environ:
        pytest.skip("SBI_STRUCT_DATA does not name the folder of reference data")
    return Path(os.environ["SBI_STRUCT_DATA"])
