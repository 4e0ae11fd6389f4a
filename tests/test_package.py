import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import manual

import sbi_struct as ss

ROOT = Path(ss.__file__).parent
LAYERS = """core numerics model stats networks solvers simulation results inference estimators
diagnostics reporting"""


def test_a_folder_imports_only_from_those_above_it():
    layers = LAYERS.split()
    for file in ROOT.glob("*/**/*.py"):
        own = layers.index(file.relative_to(ROOT).parts[0])
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("sbi_struct."):
                assert layers.index(node.module.split(".")[1]) <= own, (file, node.module)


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
