"""Writing a fit to a file. `estimators/stored_fits.py` opens it."""

import os
from typing import Any, NamedTuple

import pandas as pd

from sbi_struct.core import archive, codec
from sbi_struct.core.version import __version__
from sbi_struct.model.base import BaseModel
from sbi_struct.model.prior_text import spelled_out


class Contents(NamedTuple):
    """A fit as a file holds it. The names are part of the file format."""

    estimator: object
    origin: dict[str, Any]
    warnings: list[str]
    diagnostics: dict[str, pd.DataFrame]
    model: dict[str, Any]  # what is needed to tell whether a model is the same
    parts: dict[str, Any]


def save(path: str | os.PathLike[str], model: BaseModel, contents: Contents) -> None:
    """Write the fit, with as much of its model as is not code."""
    values = contents._asdict() | {
        "prior": spelled_out(model.prior),
        "constrained": model.constraint is not None,
        "box": model.space.box,
        "observable": model.signature.observable,
    }
    arrays: dict[str, Any] = {}
    header = {name: codec.encode(value, arrays, name) for name, value in values.items()}
    archive.write(path, {"kind": "fit", "release": __version__, **header}, arrays)
