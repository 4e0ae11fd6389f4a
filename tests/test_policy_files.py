import ast
import io
import json
import os
import tokenize
import zipfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored import BELLMAN, CAKE, EULER, FOLDER, OWNERS, POLICIES, SWITCH

import sbi_struct as ss
from sbi_struct.solvers import cache

FILE = FOLDER / "policy-1-euler.zip"
STATES, PARAMS = {"log_y": np.linspace(-2, 0, 5), "mood": 1}, {"beta": 0.8}


@pytest.mark.parametrize("name", POLICIES)
def test_stored_policies_open_and_survive_another_save(name, tmp_path):
    policy = ss.load(FOLDER / name, POLICIES[name])
    assert_allclose(policy(STATES, PARAMS)["kept"], 0.4 * 0.8, rtol=2e-3)
    if policy.problem is BELLMAN:
        slope = jax.grad(lambda y: policy.value({"log_y": y, "mood": 0}, PARAMS))(-1.1)
        assert slope == pytest.approx(1 / (1 - 0.4 * 0.8), rel=2e-3)
    policy.save(tmp_path / "a policy")
    again = ss.load(tmp_path / "a policy", replace(policy.problem))
    assert_array_equal(again(STATES, PARAMS)["kept"], policy(STATES, PARAMS)["kept"])
    assert repr(again) == repr(policy)


@pytest.mark.parametrize("solver", ["net", "grid"])
def test_stored_policies_with_ages_a_choice_or_a_forecast_open(solver):
    cake, switch, owners = (
        ss.load(FOLDER / f"policy-1-{name}-{solver}.zip", problem)
        for name, problem in {"ages": CAKE, "choice": SWITCH, "forecast": OWNERS}.items()
    )
    eaten = cake({"age": np.arange(3), "cake": 0.5}, PARAMS)["c"]
    assert_allclose(eaten, 0.5 / np.array([2.44, 1.8, 1]), rtol=2e-3)
    chance = switch.probabilities({"on": 0}, PARAMS)[1]
    assert chance == pytest.approx(1 / (1 + np.exp(0.5 - 0.8)), rel=2e-3)
    panel = owners.simulate(jax.random.key(0), PARAMS, 10, agents=2)
    assert_allclose(owners.forecast_path(panel, PARAMS)["log_K"], panel["log_K"][0], atol=5e-3)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (BELLMAN, "it has class EulerProblem"),
        (replace(EULER, parameters={"beta": (0.6, 0.95)}), "give other values"),
        (replace(EULER, residual=lambda *a: EULER.residual(*a) + 1e-3), "give other values"),
        (replace(EULER, binding={"kept": "upper"}), "it has binding"),
        (None, "holds a policy"),
    ],
)
def test_a_file_for_another_problem_is_refused(problem, message):
    with pytest.raises(ss.ModelError, match=message):
        ss.load(FILE, problem)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, file = FILE.read_bytes(), tmp_path / "policy"
    flipped = bytearray(whole)
    flipped[whole.index(b"\x93NUMPY") + 140] ^= 1
    for content in (b"", whole[: len(whole) // 2], whole[:-1], bytes(flipped), b"a,b\n1,2\n"):
        file.write_bytes(content)
        with pytest.raises(ss.DataError, match="damaged or cut short"):
            ss.load(file, EULER)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("sbi_struct.json", json.dumps({"format": 99}))
    with pytest.raises(ss.DataError, match=r"has format 99.*Upgrade"):
        ss.load(file, EULER)


def test_a_save_that_fails_leaves_the_earlier_file(tmp_path, monkeypatch):
    policy, file = ss.load(FILE, EULER), tmp_path / "policy"
    file.write_text("earlier")

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        policy.save(file)
    assert list(tmp_path.iterdir()) == [file] and file.read_text() == "earlier"
    with pytest.raises(ValueError, match="a folder that exists"):
        policy.save(tmp_path / "absent" / "policy")


def test_the_cache_covers_all_code_that_the_solvers_import():
    root = Path(ss.__file__).parents[1]
    reached, waiting = {Path(ss.__file__)}, [Path(ss.solvers.__file__)]
    while waiting:
        reached.add(file := waiting.pop())
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = getattr(node, "module", None) or ""
                for name in [package, *(f"{package}.{one.name}" for one in node.names)]:
                    path = root.joinpath(*name.split("."))
                    files = {path.with_suffix(".py"), path / "__init__.py"} - reached
                    waiting += [one for one in files if one.is_file()]
    assert {root / "sbi_struct/networks/mlp.py", root / "sbi_struct/model/layout.py"} < reached
    assert reached <= set(cache.training_code())


def test_the_cache_key_leaves_out_nothing_but_prose():
    def words(source):
        tokens = tokenize.tokenize(io.BytesIO(source).readline)
        code = (one for one in tokens if one.string.strip() and one.type != tokenize.COMMENT)
        return [one.string for one in code if not one.line.lstrip().startswith('"""')]

    for file in cache.training_code():
        assert words(cache.without_prose(file.read_bytes())) == words(file.read_bytes()), file


def test_a_change_in_that_code_retrains(tmp_path, monkeypatch):
    monkeypatch.setenv("SBI_STRUCT_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "training_code", lambda: [tmp_path / "code.py"])
    policy, trained = ss.load(FILE, EULER), []
    for code in ("a = 1", '"""Prose."""\n\n# More.\na = 1  # and more', "a = 2"):
        (tmp_path / "code.py").write_text(code)
        cache.cached("options", EULER, lambda code=code: trained.append(code) or policy)
    assert trained == ["a = 1", "a = 2"]
