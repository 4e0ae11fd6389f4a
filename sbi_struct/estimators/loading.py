"""Opening a saved file."""

import importlib
import os
from dataclasses import fields, replace
from typing import Any

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError, ModelError, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.inference.custom import Described, Estimator
from sbi_struct.inference.estimator import BaseEstimator
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.refine import cut_to
from sbi_struct.inference.storage import Contents
from sbi_struct.learning import summary
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.model import Model
from sbi_struct.model.priors import prior_from
from sbi_struct.simulation import migration
from sbi_struct.simulation.identity import at_size, require_names, with_policies
from sbi_struct.simulation.run import checked_model

# Records whose modules are slow to import, and so are known only once a file needs them.
_SLOW_RECORDS = {"Flow": "networks.flow", "Fitted": "estimators.gp.surrogate"}
_STORE = (
    "is part of a store of simulations. Pass its folder to ss.simulate(model, n, seed, store=)."
)


def load(
    path: str | os.PathLike[str], model: Any = None, *, estimator: type[Estimator] | None = None
) -> Any:
    """Open a fit, a policy or learned statistics, as their `save` wrote them.

    A file holds no code, so give the model that was fitted or the problem that was solved. A fit
    that needs no further simulation opens without one, and then infers from `statistics=`.

    Args:
        estimator: For a fit made by your own subclass of `ss.Estimator`, that class.

    Example:
        fit.save("fit.zip")
        result = ss.load("fit.zip", model).infer(data)
    """
    if os.path.isdir(path):
        raise DataError(f"'{os.fspath(path)}' is a folder, not a saved file. Perhaps it {_STORE}")
    header, arrays = archive.read(path)
    if header.get("kind") == "fit":
        return _load_fit(path, header, arrays, model, estimator)
    if header.get("kind") == "statistics":
        return summary.load(path, header, arrays, model)
    if header.get("kind") in ("store", "rows"):
        raise DataError(f"'{os.fspath(path)}' {_STORE}")
    if header.get("kind") == "round":
        raise DataError(
            f"'{os.fspath(path)}' is part of a run of ss.solve_and_estimate. Rerun that."
        )
    policy = migration.load_policy(path, model)
    warn(policy.warnings)
    return policy


def _load_fit(
    path: FilePath, header: dict[str, Any], arrays: dict[str, Any], model: Any, kind: object
) -> Fit:
    """The fit in a file that has been read, after checking that `model` is the one it was for."""
    model = checked_model(_from_file(path, header, arrays) if model is None else model)
    with archive.understood(path):
        header, arrays = migration.converted_fit(header, arrays, model.space)
        for name, module in _SLOW_RECORDS.items():
            if f"'record': '{name}'" in str(header["trained"]):
                importlib.import_module(f"sbi_struct.{module}")
        saved = {name: codec.decode(tree, arrays) for name, tree in header.items()}
        contents = Contents(*(saved[name] for name in Contents._fields))
        identity, box, screen = saved["model"], saved["box"], contents.screen
    estimator = _estimator(path, saved["estimator"], kind)
    if saved["learned"] and model.simulate is not None and model.learned is None:
        model = summary.attached(model, saved["learned"])
    require_names(path, model, identity)
    for_all = screen.sizes is not None and contents.calibration is None
    size = migration.size_of(identity, screen.sizes[0] if screen.sizes and for_all else None)
    model = at_size(model, size)
    if model.simulate is None:
        estimator.check_without_simulator()
        observable, learned = saved["observable"], saved["learned"]
        signature = Signature(None, screen.layout, observable, (), 1)._replace(
            size_column=len(observable) - 1 if size or screen.sizes else None,
            spreads=learned.spreads if learned else (),
        )
        model = model.copy_with(signature=signature, size=size)
    model = model.copy_with(space=model.space.whole) if box is None else cut_to(model, box)
    model = with_policies(path, model, migration.policies_in(identity))
    warnings, notes = migration.check_fit(path, model, identity)
    fit = estimator.restored(model, contents._replace(warnings=contents.warnings + warnings))
    fit = replace(fit, identity=identity, notes=notes).with_solver_errors()
    warn(fit.warnings)
    return fit


def _from_file(path: FilePath, header: dict[str, Any], arrays: dict[str, Any]) -> BaseModel:
    with archive.understood(path):
        if not header["constrained"] and header["prior"] is not None:
            return Model(prior_from(codec.decode(header["prior"], arrays)))
    what = "constraint" if header["constrained"] else "prior"
    raise ModelError(
        f"The model behind '{path}' has a {what} that is code, which a file does not hold. Give "
        "the model, or without its simulator ss.Model(prior, constraint=...)."
    )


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
