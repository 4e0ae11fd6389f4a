"""Every name in `released.txt` still takes the calls that it took, and is in the manual."""

import dataclasses
import functools
import inspect
import re

import pytest
from manual import ROOT

import sbi_struct as ss
import simulators
from sbi_struct.estimators.gp.estimator import GPFit
from sbi_struct.estimators.moment_networks.backend import MomentNetworksFit
from sbi_struct.estimators.npe.backend import NPEFit
from sbi_struct.model.sizes import ModelOverSizes

RETURNED = {one.__name__: one for one in (GPFit, MomentNetworksFit, NPEFit, ModelOverSizes)}
MODULES = {"ss": ss, "ss.stats": ss.stats, "ss.solvers": ss.solvers, "ss.plots": ss.plots}
MODULES["simulators"] = simulators
# name(arguments) -> the members of what it returns
LINE = re.compile(r"([\w.]+)(?:\((.*)\))?(?: -> (.*))?")
LINES = (ROOT / "tests" / "released.txt").read_text().splitlines()
RELEASED = {one[1]: one.groups()[1:] for one in map(LINE.fullmatch, LINES)}


def assert_takes(function, arguments):
    old = inspect.signature(eval(f"lambda {arguments}: None")).parameters.values()
    now = {k: v for k, v in inspect.signature(function).parameters.items() if k != "self"}
    positional = [one.name for one in old if one.kind <= one.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    for one in old:
        new = now.pop(one.name)
        assert new.kind in (one.kind, one.POSITIONAL_OR_KEYWORD)
        assert one.default in (one.empty, new.default) or repr(new.default) == "<factory>"
    assert all(one.default is not one.empty for one in now.values())


def test_a_changed_call_is_noticed():
    assert_takes(lambda a, b=1, c=2, *, d=3: None, "a, *, b=1")
    for changed in (lambda b, a: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0, lambda a, *, b=1: 0):
        with pytest.raises(AssertionError):
            assert_takes(changed, "a, b=1")


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_same_calls(name):
    (first, *rest), (arguments, members) = name.split("."), RELEASED[name]
    found = functools.reduce(getattr, rest, (MODULES | RETURNED)[first])
    if arguments is not None:
        assert_takes(found, arguments)
    if members:
        kind = inspect.signature(found).return_annotation
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        assert set(members.split(", ")) <= {*dir(kind), *(one.name for one in fields)}


def test_every_public_name_is_guarded_and_in_the_manual():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    shown = re.findall(r":: ([\w.]+)", pages.replace("sbi_struct", "ss").replace(".reporting", ""))
    public = {f"{prefix}.{name}" for prefix, module in MODULES.items() for name in module.__all__}
    assert public - set(MODULES) <= set(RELEASED) & set(shown)
