"""A fit in a file."""

import importlib
import os
from dataclasses import fields, replace
from typing import Any

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import ModelError, quoted, warn
from sbi_struct.core.version import __version__
from sbi_struct.inference.refine import cut_to
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.layout import Layout
from sbi_struct.model.model import Model
from sbi_struct.model.prior_text import prior_from, spelled_out
from sbi_struct.simulation.identity import identity, require_names, require_same
from sbi_struct.simulation.run import check_model

# Records whose modules are slow to import, and so are known only once a file needs them.
_SLOW_RECORDS = {"Flow": "networks.flow", "Fitted": "estimators.gp.surrogate"}
_RULE_LOST = (
    "This fit was trained without the datasets that met its drop rule, and a file cannot hold the "
    "rule. Check that the data does not meet it: if it does, the estimates should not be quoted."
)
_CHECKED = "checked_for_fault"
_UNCHECKED = (
    f"Load this fit once with its model: {archive.FAULT} that spoiled a few simulators, and only "
    "the simulator can show whether this is one."
)


def save(path: str | os.PathLike[str], fit: Any) -> None:
    model, estimator, warnings = fit.model, fit.estimator, list(fit.warnings)
    if "drop" in {field.name for field in fields(estimator)} and estimator.drop is not None:
        estimator, warnings = replace(estimator, drop=None), [*warnings, _RULE_LOST]
    fit.identity = fit.identity or identity(model)
    contents = {
        "estimator": estimator,
        "origin": fit.origin,
        "warnings": warnings,
        "diagnostics": fit.diagnostics,
        "model": fit.identity,
        "prior": spelled_out(model.prior),
        "constrained": model.constraint is not None,
        "box": model.space.box,
        "observable": model.signature.observable,
        "parts": fit.parts,
    }
    arrays: dict[str, Any] = {}
    header = {name: codec.encode(value, arrays, name) for name, value in contents.items()}
    archive.write(path, {"kind": "fit", "release": __version__, **header}, arrays)


def load(path: Any, header: dict[str, Any], arrays: dict[str, Any], model: BaseModel | None) -> Any:
    for name, module in _SLOW_RECORDS.items():
        if f"'record': '{name}'" in str(header.get("parts")):
            importlib.import_module(f"sbi_struct.{module}")
    with archive.understood(path):
        saved = {name: codec.decode(tree, arrays) for name, tree in header.items()}
        estimator, parts, box = saved["estimator"], saved["parts"], saved["box"]
    model = _from_file(path, saved) if model is None else model
    check_model(model)
    require_names(path, model, saved["model"])
    if model.simulate is None:
        estimator.check_without_simulator()
        layouts: tuple[Layout, Layout] = parts["screen"].layout, saved["observable"]
        model = model.copy_with(signature=Signature(None, *layouts, (), 1))
    model = model.copy_with(space=model.space.whole) if box is None else cut_to(model, box)
    if spoiled := require_same(path, model, saved["model"]):
        saved["warnings"].append(
            f"This fit learned from simulations with a wrong {quoted(spoiled, 3)}: "
            f"{archive.FAULT}. Its estimates should not be quoted. Fit again."
        )
    fit = estimator.restored(model, parts, saved["warnings"], saved["diagnostics"], saved["origin"])
    fit.identity = saved["model"]
    if model.simulate is not None:
        fit.identity |= {_CHECKED: True}  # so that a copy saved from here says what was found
    elif fit.identity.get("probes") and not {archive.SOUND, _CHECKED} & set(fit.identity):
        fit.notes = (_UNCHECKED,)
    fit.inherit_doubts()
    warn(fit.warnings)
    return fit


def _from_file(path: Any, saved: dict[str, Any]) -> Model:
    if saved["constrained"] or saved["prior"] is None:
        what = "constraint" if saved["constrained"] else "prior"
        raise ModelError(
            f"The model behind '{os.fspath(path)}' has a {what} that is code, which a file does "
            "not hold. Give the model, or without its simulator ss.Model(prior, constraint=...)."
        )
    with archive.understood(path):
        return Model(prior_from(saved["prior"]))
