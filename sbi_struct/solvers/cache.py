"""Policies in the user's cache folder, keyed by everything that determines them."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
import platformdirs

from sbi_struct.core import archive
from sbi_struct.solvers import storage
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import Problem, smoothing

_PACKAGE = Path(__file__).parents[1]
_TRAINING_FOLDERS = ("core", "numerics", "model", "stats", "networks", "solvers")
_PROSE = re.compile(rb'^ *"""(?s:.*?)"""$|(^ *|  )# .*$', re.MULTILINE)


def training_code() -> list[Path]:
    """Every file that training can run. The package's `__init__` sets up JAX and the compiler."""
    files = (file for name in _TRAINING_FOLDERS for file in (_PACKAGE / name).rglob("*.py"))
    return [_PACKAGE / "__init__.py", *sorted(files)]


def without_prose(source: bytes) -> bytes:
    """Code less its docstrings, comments and empty lines, whose edits change no training."""
    return re.sub(rb"\n\s*\n", b"\n", _PROSE.sub(b"", source)).strip()


def _file(options: object, problem: Problem) -> Path:
    """Where the solution of this problem belongs.

    The key covers the equations as JAX traces them, so a changed constant or line of code gives
    a new file, and it covers the code that trains the net, with the compiler's settings.
    """

    def stated(inputs: jax.Array, key: jax.Array) -> object:
        return storage.probe(problem, inputs), problem.stated_initial(
            key, problem.unpack(inputs)[1]
        )

    with smoothing.temperature(1.0):  # or the stand-ins' scales would not show
        program = jax.make_jaxpr(stated)(storage.probe_inputs(problem)[0], jax.random.key(0))
    text = f"{options!r}{storage.outline(problem)}{program}{jax.__version__}"
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    for source in training_code():
        digest.update(without_prose(source.read_bytes()))
    home = os.environ.get("SBI_STRUCT_CACHE") or platformdirs.user_cache_dir("sbi_struct")
    return Path(home) / f"policy-{digest.hexdigest()[:24]}.zip"


def cached(options: object, problem: Problem, solve: Callable[[], Policy]) -> Policy:
    """The policy in the cache, or else from `solve`.

    A file that is damaged, or a folder that cannot be written, only costs a retraining.
    """
    file = _file(options, problem)
    with suppress(OSError, ValueError):
        return Policy(problem, *storage.unpacked(file, problem, archive.read(file)))
    policy = solve()
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        policy.save(file)
    return policy
