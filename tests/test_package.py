import ast
import subprocess
import sys
from pathlib import Path

import sbi_struct as ss

ROOT = Path(ss.__file__).parent
LAYERS = """_compile _progress model stats networks solvers simulation results estimators diagnostics
reporting"""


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
        "assert not {'gpjax', 'arviz', 'matplotlib'} & set(sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
