"""Writing a fit to a file. `estimators/stored_fits.py` opens it."""

import hashlib
import json
import re
from typing import Any

import jax
import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.types import FilePath
from sbi_struct.core.version import __version__
from sbi_struct.model.base import BaseModel
from sbi_struct.model.priors import spelled_out


def save(path: FilePath, model: BaseModel, contents: dict[str, Any]) -> None:
    """Write a fit's contents, with as much of its model as is not code.

    The keys, there and here, are part of the file format.
    """
    values = contents | {
        "prior": spelled_out(model.prior),
        "constrained": model.constraint is not None,
        "box": model.space.box,
        "observable": model.signature.observable,
    }
    arrays: dict[str, Any] = {}
    header = {name: codec.encode(value, arrays, name) for name, value in values.items()}
    header = jax.tree.map(lambda one: without_cause(one) if isinstance(one, str) else one, header)
    archive.write(path, {"kind": "fit", "release": __version__, **header}, arrays)


def without_cause(warning: str) -> str:
    """Without the text of a black box's exception, which may hold command lines and paths."""
    return re.sub(r"(?s)( The first was at [^:]*: \w+)\(.*", r"\1.", warning)


def fingerprint(contents: dict[str, Any]) -> str:
    """A short name that any change in these contents of a fit would change."""
    arrays: dict[str, Any] = {}
    digest = hashlib.sha256(json.dumps(codec.encode(contents, arrays, "fit")).encode())
    for array in arrays.values():
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]
