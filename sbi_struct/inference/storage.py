"""Writing a fit to a file. `estimators/loading.py` opens it."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.types import FilePath
from sbi_struct.core.version import __version__
from sbi_struct.inference.backend import Tables
from sbi_struct.inference.confidence.calibrated import Calibration
from sbi_struct.inference.origin import Origin
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.priors import spelled_out
from sbi_struct.simulation.identity import Identity


class Contents(NamedTuple):
    """All of a fit that is neither code nor options. The names are part of the file format."""

    screen: Screen
    trained: Any  # the estimator's own record
    origin: Origin
    warnings: list[str]
    diagnostics: Tables
    calibration: Calibration | None = None


def save(
    path: FilePath, model: BaseModel, identity: Identity, options: object, contents: Contents
) -> None:
    """Write a fit, with as much of its model as is not code. The keys are part of the format."""
    values = contents._asdict() | {
        "estimator": options,
        "model": identity,
        "prior": spelled_out(model.prior),
        "constrained": model.constraint is not None,
        "box": model.space.box,
        "observable": model.signature.observable,
        "learned": model.learned,
    }
    arrays: dict[str, Any] = {}
    header = {name: codec.encode(value, arrays, name) for name, value in values.items()}
    archive.write(path, {"kind": "fit", "release": __version__, **header}, arrays)


def fingerprint(contents: object) -> str:
    """A short name that any change in these contents of a fit would change."""
    arrays: dict[str, Any] = {}
    digest = hashlib.sha256(json.dumps(codec.encode(contents, arrays, "fit")).encode())
    for array in arrays.values():
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]
