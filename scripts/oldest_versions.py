"""Installs the lowest version of each package that pyproject.toml allows, and uses the toolkit.

It runs the README, and then whatever needs a package that the README does not.
Run `python3.11 scripts/oldest_versions.py`, with a folder after it to keep the environment there.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
THE_REST = """
import distributed, pandas as pd, pyarrow, simulators, stored
from arch.data import sp500

assert abs(result.summary().loc["rho", "estimate"] - 0.7) < 0.15
result.to_netcdf("result.nc")
assert len(sp500.load()) > 5000
y = pd.Series([0.2, 0.4], pd.period_range("2020", periods=2, freq="Y"))
for estimator in (ss.NPE(head="flow", steps=400, ensemble=1), ss.GPSurrogate(), ss.SMM()):
    estimator.fit(stored.MODEL, 2000).save("fit.zip")
    print(table := ss.load("fit.zip", stored.MODEL).infer(y).summary())
    assert abs(table.loc["a", "estimate"] - 0.3) < 0.05
assert ss.Model({"V": dist.InverseWishart(4.0, jax.numpy.eye(2))}).space.dimension == 3
assert list(ss.as_frame(pyarrow.table({"Y ": [1, 2]}), ["y"])["y"]) == [1, 2]
policy = ss.solvers.EulerSolver(hidden=(8,), steps=400, finish_steps=20).solve(stored.EULER)
assert abs(policy({"log_y": -1, "mood": 0}, {"beta": 0.8})["kept"] - 0.32) < 0.003
with distributed.Client(processes=False, dashboard_address=None) as client:
    assert len(ss.simulate(stored.MODEL, 1000, executor=client)) == 1000
"""


def floors():
    """Each requirement of the package and of its extras for users, pinned to its lowest version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    wanted = project["dependencies"] + extras["dask"] + extras["examples"]
    return [re.sub(r">=([\d.]+).*", r"==\1", requirement) for requirement in wanted]


def main(folder):
    venv.create(folder, with_pip=True)
    python = Path(folder).resolve() / "bin" / "python"
    print("Installing", *floors(), flush=True)
    install = [
        python,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-compile",
        *floors(),
        "pyarrow",
        ROOT,
    ]
    subprocess.run(install, check=True)
    readme = re.findall(
        r"^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S
    )
    script = "\n".join([f"import sys; sys.path.append({str(ROOT / 'tests')!r})", *readme, THE_REST])
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([python, "-c", script], cwd=scratch, check=True)
    print("Every floor holds.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else temporary)
