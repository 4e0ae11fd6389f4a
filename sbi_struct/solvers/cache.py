"""Policies in the user's cache folder, keyed by everything that determines them."""

import contextlib
import hashlib
import os
import re
from pathlib import Path

import jax
import numpy as np
import platformdirs

from sbi_struct.solvers import storage
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import smoothing
from sbi_struct.solvers.problems.problem import Problem

_TRAINING_CODE = ("core", "numerics", "networks", "solvers")  # folders, with their subfolders


def cache_file(options: object, problem: Problem) -> Path:
    """Where the solution of this problem belongs.

    The key covers the equations as JAX traces them, so a changed constant or line of code gives
    a new file, and it covers the code that trains the net, with the compiler's settings.
    """
    with smoothing.temperature(1.0):  # or the stand-ins' scales would not show
        program = jax.make_jaxpr(problem.probe)(storage.probe_inputs(problem)[0])
    text = f"{options!r}{storage.outline(problem)}{program}{jax.__version__}"
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    for folder in _TRAINING_CODE:
        for source in sorted((Path(__file__).parents[1] / folder).rglob("*.py")):
            digest.update(source.read_bytes())
    home = os.environ.get("SBI_STRUCT_CACHE") or platformdirs.user_cache_dir("sbi_struct")
    return Path(home) / f"policy-{digest.hexdigest()[:24]}.zip"


def read(file: Path, problem: Problem) -> Policy | None:
    """None if the file is absent or damaged."""
    try:
        return Policy(problem, *storage.load(file, problem))
    except (OSError, ValueError):
        return None


def write(file: Path, policy: Policy) -> None:
    """A folder that cannot be written only costs a retraining."""
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        policy.save(file)
