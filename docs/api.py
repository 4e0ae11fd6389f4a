"""Prints the API page from the code: `python docs/api.py > docs/api.md`."""

import dataclasses
import inspect
import re

import sbi_struct as ss
import simulators
from sbi_struct.estimators.gp.fit import GPFit
from sbi_struct.estimators.moment_networks.estimator import MomentNetworksFit
from sbi_struct.estimators.npe.fit import NPEFit

INTRODUCTION = """# API

Every public name, after `import sbi_struct as ss` and `import simulators`. Arguments after `*` go
by keyword. `python docs/api.py > docs/api.md` writes this page from the docstrings."""
GROUPS = {
    "Models and simulations": "Model BlackBoxModel simulate Simulations",
    "Estimators": "NNE NPE NeuralMSM GPSurrogate SMM MomentNetworks solve_and_estimate",
    "Fits and results": "Fit Result load counterfactual table report",
    "Checks": "check coverage calibration predictive_check importance identification "
    "criterion_surface bootstrap solver_error",
    "Errors and warnings": "ModelError DataError InferenceWarning",
}
MODULES = {"ss.stats": ss.stats, "ss.solvers": ss.solvers, "ss.plots": ss.plots}
OWN_FITS = {ss.NPE: NPEFit, ss.GPSurrogate: GPFit, ss.MomentNetworks: MomentNetworksFit}
NOT_CALLED = (ss.Fit, ss.Result, ss.Simulations, ss.solvers.Policy, Exception)


def call(function):
    signature = inspect.signature(function)
    plain = [
        one.replace(annotation=one.empty)
        for one in signature.parameters.values()
        if one.name != "self"
    ]
    return str(inspect.Signature(plain)).replace("<factory>", "{}")


def prose(thing):
    """The docstring as Markdown, with its arguments and attributes as lists."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text = "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    return re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", text, flags=re.M).replace("\n        ", "\n  ")


def members(kind, owner, seen):
    """Those that are not yet `seen`, so that an inherited one is described once."""
    for name in dir(kind):
        found = inspect.getattr_static(kind, name)
        if (name.startswith("_") and name != "__call__") or any(found is one for one in seen):
            continue
        if isinstance(found, property):
            yield f"**`{owner}.{name}`**. {prose(found)}"
        elif inspect.isfunction(found) or isinstance(found, classmethod):
            function, dot = getattr(kind, name), "" if name == "__call__" else f".{name}"
            yield f"**`{owner}{dot}{call(function)}`**. {prose(function)}"
        else:
            continue
        seen.append(found)


def returned(function, seen):
    kind = inspect.signature(function).return_annotation
    ours = getattr(kind, "__module__", "").startswith("sbi_struct")
    if not ours or any(kind.__name__ in module.__all__ for module in (ss, ss.solvers)):
        return
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    listed = ", ".join(f"`{name}`" for name in names if not name.startswith("_"))
    yield f"Returns an object with {listed}. {prose(kind)}"
    yield from members(kind, kind.__name__, seen)


def entry(prefix, module, name, seen):
    thing = getattr(module, name)
    yield f"### `{prefix}.{name}`"
    if not (inspect.isclass(thing) and issubclass(thing, NOT_CALLED)):
        yield f"`{name}{call(thing)}`"
    yield prose(thing)
    yield from members(thing, name, seen) if inspect.isclass(thing) else returned(thing, seen)
    if thing in OWN_FITS:
        yield from members(OWN_FITS[thing], "fit", [*vars(ss.Fit).values()])


def page():
    parts, seen = [INTRODUCTION], []
    grouped = {name for names in GROUPS.values() for name in names.split()}
    assert grouped == set(ss.__all__) - {prefix[3:] for prefix in MODULES}, "Put it in a group."
    sections = [(title, "ss", ss, names.split()) for title, names in GROUPS.items()]
    for prefix, module in (MODULES | {"simulators": simulators}).items():
        sections.append((f"`{prefix}`", prefix, module, module.__all__))
    for title, prefix, module, names in sections:
        parts.append(f"## {title}")
        for name in names:
            parts += entry(prefix, module, name, seen)
    return "\n\n".join(part.strip() for part in parts if part) + "\n"


if __name__ == "__main__":
    print(page(), end="")
