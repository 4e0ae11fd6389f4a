"""Opening a saved fit."""

import importlib
from dataclasses import fields, replace
from typing import Any

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError, ModelError, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.estimators import format_1
from sbi_struct.inference.custom import Described, Estimator
from sbi_struct.inference.estimator import BaseEstimator
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.refine import cut_to
from sbi_struct.learning.summary import attached
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.layout import Layout
from sbi_struct.model.model import Model
from sbi_struct.model.priors import prior_from
from sbi_struct.simulation import migration
from sbi_struct.simulation.identity import at_size, require_names, with_policies
from sbi_struct.simulation.run import checked_model

# Records whose modules are slow to import, and so are known only once a file needs them.
_SLOW_RECORDS = {"Flow": "networks.flow", "Fitted": "estimators.gp.surrogate"}


def load(path: FilePath, header: dict, arrays: dict, model: BaseModel | None, kind: Any) -> Fit:
    """The fit in a file that has been read, after checking that `model` is the one it was for."""
    text = str(header.get("parts"))
    for name, module in _SLOW_RECORDS.items():
        if f"'record': '{name}'" in text:
            importlib.import_module(f"sbi_struct.{module}")
    with archive.understood(path):
        saved = {name: codec.decode(tree, arrays) for name, tree in header.items()}
        options, parts, box = saved["estimator"], saved["parts"], saved["box"]
    estimator = _estimator(path, options, kind)
    model = _from_file(path, saved) if model is None else model
    model = checked_model(model)
    if "learned" in saved and model.simulate is not None and model.learned is None:
        model = attached(model, saved["learned"])
    require_names(path, model, saved["model"])
    for_all = parts["screen"].sizes and "calibrated" not in saved["origin"]
    size = migration.size_of(saved["model"], parts["screen"].sizes[0] if for_all else None)
    model = at_size(model, size)
    if header["format"] == 1:
        parts = format_1.migrated(parts, model.space.dimension)
        if not isinstance(options, Described) and options.robust is None:  # then meant False
            estimator = replace(options, robust=False)
    if model.simulate is None:
        estimator.check_without_simulator()
        layouts: tuple[Layout, Layout] = parts["screen"].layout, saved["observable"]
        model = model.copy_with(signature=Signature(None, *layouts, (), 1), size=size)
    model = model.copy_with(space=model.space.whole) if box is None else cut_to(model, box)
    model = with_policies(path, model, migration.policies_in(saved["model"]))
    doubts, notes = migration.check_fit(path, model, saved["model"])
    saved["warnings"] += doubts
    fit = estimator.restored(model, parts, saved["warnings"], saved["diagnostics"], saved["origin"])
    fit.identity, fit.stored_parts = saved["model"], saved["parts"]
    fit.notes += tuple(notes)
    fit.inherit_doubts()
    warn(fit.warnings)
    return fit


def _from_file(path: FilePath, saved: dict[str, Any]) -> Model:
    if saved["constrained"] or saved["prior"] is None:
        what = "constraint" if saved["constrained"] else "prior"
        raise ModelError(
            f"The model behind '{path}' has a {what} that is code, which a file does "
            "not hold. Give the model, or without its simulator ss.Model(prior, constraint=...)."
        )
    with archive.understood(path):
        return Model(prior_from(saved["prior"]))


def _estimator(path: FilePath, saved: BaseEstimator | Described, given: object) -> BaseEstimator:
    """The estimator with its saved options. A user's class must be given, as files hold no code."""
    if not isinstance(saved, Described):
        if given not in (None, type(saved)):
            raise DataError(f"'{path}' was fitted by {type(saved).__name__}. Leave estimator out.")
        return saved
    name = saved.name
    if not (isinstance(given, type) and issubclass(given, Estimator) and given.__name__ == name):
        raise DataError(
            f"'{path}' was fitted by {name}, whose code a file does not hold. Give that class "
            f"itself, as in ss.load(path, model, estimator={name}); got {given!r}."
        )
    if changed := set(saved.options) - {field.name for field in fields(given)}:
        raise DataError(
            f"'{path}' was fitted with the option {quoted(sorted(changed))}, which "
            f"{name} no longer has. Load it with the class as it was, or fit again."
        )
    return given(**saved.options)
