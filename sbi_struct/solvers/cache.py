"""Trained weights in the user's cache folder, keyed by everything that determines them."""

import contextlib
import hashlib
import os
import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

_TRAINING_CODE = ("solvers", "networks")


def cache_file(options: object, equations: Callable[..., Any], *arguments: Any) -> Path:
    """Where the solution of these equations belongs.

    The key covers the equations as JAX traces them, so a changed constant or line of code gives
    a new file, and it covers the code that trains the net.
    """
    program = jax.make_jaxpr(equations)(*arguments)
    text = re.sub(r" at 0x[0-9a-f]+", "", f"{options!r}{program}{jax.__version__}")
    digest = hashlib.sha256(text.encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    for folder in _TRAINING_CODE:
        for source in sorted((Path(__file__).parents[1] / folder).glob("*.py")):
            digest.update(source.read_bytes())
    home = os.environ.get("SBI_STRUCT_CACHE") or platformdirs.user_cache_dir("sbi_struct")
    return Path(home) / f"policy-{digest.hexdigest()[:24]}.npz"


def read(file: Path) -> dict[str, np.ndarray] | None:
    """The stored arrays, or None if the file is absent or damaged."""
    try:
        with file.open("rb") as handle, np.load(handle, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def write(file: Path, arrays: dict[str, Any]) -> None:
    """Store the arrays atomically. A folder that cannot be written only costs a retraining."""
    with contextlib.suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
            np.savez(Path(scratch) / file.name, **arrays)
            os.replace(Path(scratch) / file.name, file)
