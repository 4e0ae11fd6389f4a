import ast
import os
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import manual
import pytest

import sbi_struct as ss

ROOT = Path(ss.__file__).parent
ARCHITECTURE = (manual.ROOT / "docs" / "architecture.md").read_text("utf-8")
TREES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): ast.parse(
        file.read_text("utf-8")
    )
    for file in ROOT.glob("*/**/*.py")
}


def imported(module):
    """The package's files that this one imports anywhere, even inside a function."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            for name in node.names:
                places = f"{node.module}.{name.name}", node.module, f"{node.module}.__init__"
                yield from [place for place in places if place in TREES][:1]


def test_a_folder_imports_only_from_those_above_it_in_the_architecture_page():
    layers = re.findall(r"^\| `(\w+)/` \|", ARCHITECTURE, re.M)
    assert sorted(layers) == sorted({module.split(".")[1] for module in TREES})
    for module in TREES:
        for other in imported(module):
            above, own = (layers.index(one.split(".")[1]) for one in (other, module))
            assert above <= own, (module, other)


def test_no_files_import_each_other_in_a_circle():
    order = TopologicalSorter({module: set(imported(module)) for module in TREES}).static_order()
    assert set(order) == set(TREES)  # or it raises CycleError


def test_an_underscore_means_private_to_the_module():
    allowed = {"_replace", "_asdict", "_make", "_fields", "_getframe", "_exit"}  # Python's own
    for module, tree in TREES.items():
        own, used = set(), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used |= {name.name for name in node.names}
        assert not {name for name in used - own - allowed if re.match("_[^_]", name)}, module


def test_the_architecture_page_names_files_that_exist():
    for name in re.findall(r"`([\w/]+\.py|\w[\w/]*/)`", ARCHITECTURE):
        assert (manual.ROOT / name).exists() or any(ROOT.rglob(name.rstrip("/"))), name


def test_import_enables_64_bits_and_leaves_slow_libraries_for_later():
    script = (
        "import sys, jax, sbi_struct, simulators;"
        "assert jax.numpy.ones(1).dtype == 'float64';"
        "assert not {'gpjax', 'blackjax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_the_built_in_models_use_only_public_names():
    for file in (manual.ROOT / "simulators").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sbi_struct"):
                assert {name.name for name in node.names} <= set(sys.modules[node.module].__all__)


@pytest.mark.slow
@pytest.mark.threads
def test_a_wheel_runs_the_readme_at_full_size_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("sbi_struct", "simulators"):
        shutil.copytree(manual.ROOT / name, source / name)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(manual.ROOT / name, source)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    pip = [sys.executable, "-m", "pip", "install", *offline, "--target", site, source]
    subprocess.run(pip, check=True)
    assert (site / "sbi_struct/py.typed").exists() and (site / "simulators/py.typed").exists()

    script = "\n".join(manual.blocks((manual.ROOT / "README.md").read_text("utf-8")))
    script += f"""
import simulators
assert all(one.__file__.startswith({str(site)!r}) for one in (ss, simulators))
table = result.summary()
assert (abs(table["estimate"] - [0.7, 1]) < 3 * table["sd"]).all() and table["sd"].max() < 0.07
"""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, env=plain | {"PYTHONPATH": str(site)}, check=True)
    assert "Coverage of NNE" in (tmp_path / "report.html").read_text("utf-8")
