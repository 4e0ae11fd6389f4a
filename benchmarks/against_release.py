"""Whole tasks here and at an earlier commit, each in a new process with no cache.

The two sides take turns, and each time is a median. A study's time includes its `fit`.
"""

import argparse
import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from common import TRUTHS, header, row, start

ROOT = Path(__file__).parents[1]
VOLATILITY = (
    "import sbi_struct as ss, simulators\n"
    f"model, truth = simulators.stochastic_volatility(), {TRUTHS['stochastic_volatility']}\n"
)
STUDY = """
import time
began = time.perf_counter()
table = ss.coverage(ss.{}().fit(model), truth, {}).table
print(time.perf_counter() - began, *table["rmse"])
"""


def tasks():
    from manual import blocks

    readme = blocks((ROOT / "README.md").read_text("utf-8"))[0]
    own = readme.split("fit = ")[0]
    return {
        "readme": ("The README's first posterior, with imports", readme),
        "msm": ("`NeuralMSM`, 500 on volatility", VOLATILITY + STUDY.format("NeuralMSM", 500)),
        "msm_own": ("`NeuralMSM`, 500 on the README's", own + STUDY.format("NeuralMSM", 500)),
        "smm": ("`SMM`, 100 on volatility", VOLATILITY + STUDY.format("SMM", 100)),
        "gp": ("`GPSurrogate`, 20 on volatility", VOLATILITY + STUDY.format("GPSurrogate", 20)),
    }


def run(script, source):
    """The seconds, and a study's RMSEs."""
    plain = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    with tempfile.TemporaryDirectory() as folder:
        command, began = [sys.executable, "-c", script], time.perf_counter()
        given = {"cwd": folder, "env": plain | {"PYTHONPATH": str(source)}}
        printed = subprocess.run(command, check=True, capture_output=True, **given).stdout
    return np.array(printed.split(), float) if "rmse" in script else [time.perf_counter() - began]


def main():
    parser, known = argparse.ArgumentParser(description=__doc__), tasks()
    parser.add_argument("--commit", default="8e8d1d7")
    parser.add_argument("--tasks", nargs="+", choices=known, default=list(known))
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    start()
    header("Task", "Now", f"At {options.commit}", "Times as fast", "RMSE, now over then")
    packed = subprocess.check_output(["git", "-C", ROOT, "archive", options.commit])
    with tempfile.TemporaryDirectory() as earlier:
        with tarfile.open(fileobj=io.BytesIO(packed)) as files:
            files.extractall(earlier, filter="data")
        for source in (ROOT, Path(earlier)):
            compileall.compile_dir(source / "sbi_struct", quiet=1)  # as pip does on installing
        for title, script in map(known.get, options.tasks):
            turns = [[run(script, side) for side in (ROOT, earlier)] for _ in range(options.turns)]
            now, then = np.median(turns, 0)
            errors = ", ".join(f"{ratio:.2f}" for ratio in now[1:] / then[1:])
            row(title, f"{now[0]:.1f} s", f"{then[0]:.1f} s", f"{then[0] / now[0]:.2f}", errors)


if __name__ == "__main__":
    main()
