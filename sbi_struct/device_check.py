"""Check this machine's GPU against exact answers and its CPU: `python -m sbi_struct.device_check`.

Each device gets a new process, which runs every estimator and solver at its default options. That
takes a few minutes on a CPU.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

N, ALPHA = 100, 0.36
X = np.column_stack([np.ones(N), np.linspace(0, 2, N)])
OBSERVED = np.array([0.3, -0.2])  # the least-squares coefficients


def _regression() -> ss.Model:
    """y = X b + e with standard normal b and e, whose posterior is known."""
    return ss.Model(
        prior={"b": dist.Normal(np.zeros(2), 1)},
        simulate=lambda key, p: X @ p["b"] + jax.random.normal(key, (N,)),
        summarize=lambda y: {"ols": ss.stats.ols(y, X[:, 1]).coefficients},
    )


def _product_error() -> float:
    """Relative to the product's size. It is about 3e-4 where the factors are rounded to 11 bits."""
    a = np.random.default_rng(0).standard_normal((256, 256)).astype(np.float32)
    exact = a.astype(float) @ a
    return float(np.std(np.asarray(jnp.matmul(a, a)) - exact) / exact.std())


def _simulation_error() -> float:
    """The worst relative error in the sd of a coefficient, over a million datasets."""
    runs = ss.simulate(_regression(), 1_000_000, progress=False)
    sd = (runs.statistics.to_numpy() - runs.parameters.to_numpy()).std(0)
    return float(np.abs(sd / np.diag(np.linalg.inv(X.T @ X)) ** 0.5 - 1).max())


def _estimator_error(name: str) -> float:
    """The worst error in an estimate or in its sd, in exact sds."""
    fit = getattr(ss, name)().fit(_regression(), progress=False)
    result = fit.infer(statistics={"ols": OBSERVED}, progress=False)
    has_prior = name not in ("SMM", "MomentNetworks")
    covariance = np.linalg.inv(X.T @ X + has_prior * np.eye(2))
    exact = np.column_stack([covariance @ X.T @ X @ OBSERVED, np.diag(covariance) ** 0.5])
    return float(
        np.abs((result.summary()[["estimate", "sd"]].to_numpy() - exact) / exact[:, 1:]).max()
    )


def _solver_error(name: str) -> float:
    """The worst relative error in the growth model whose policy is c = (1 - alpha beta) y."""

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        return {"log_y": ALPHA * jnp.log(jnp.exp(s["log_y"]) - c["c"]) + 0.1 * e["technology"]}

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        gross_return = ALPHA * jnp.exp(s_next["log_y"]) / (jnp.exp(s["log_y"]) - c["c"])
        return 1 - p["beta"] * gross_return * c["c"] / c_next["c"]

    problem = ss.solvers.EulerProblem(
        parameters={"beta": (0.9, 0.99)},
        states={"log_y": (-1.4, 0.2)},
        controls=lambda s, p: {"c": (0, jnp.exp(s["log_y"]))},
        shocks=["technology"],
        transition=transition,
        residual=residual,
    )
    params = {"beta": 0.95}
    given = [params] if name == "GridSolver" else []
    policy = getattr(ss.solvers, name)().solve(problem, *given, progress=False)
    path = policy.simulate(jax.random.key(0), params, 1000)
    return float(jnp.abs(path["c"] / jnp.exp(path["log_y"]) / (1 - ALPHA * 0.95) - 1).max())


_ESTIMATORS = "NNE", "NPE", "NeuralMSM", "GPSurrogate", "SMM", "MomentNetworks"
# Each task's error, and the most that is right. A simulation error alone gives SMM 0.14 sds.
TASKS: dict[str, tuple[Callable[[], float], float]] = {
    "Product": (_product_error, 1e-5),
    "Simulation": (_simulation_error, 0.005),
    **{name: (partial(_estimator_error, name), 0.4) for name in _ESTIMATORS},
    **{name: (partial(_solver_error, name), 1e-3) for name in ("EulerSolver", "GridSolver")},
}


def _measure(names: list[str]) -> None:
    """Print a line of JSON for each task, on this process's device."""
    for name in names:
        began = time.perf_counter()
        error = TASKS[name][0]()
        found = {"task": name, "error": error, "seconds": time.perf_counter() - began}
        print(json.dumps(found), flush=True)


def _on_device(names: list[str], platform: dict[str, str]) -> pd.DataFrame:
    command = [sys.executable, "-m", "sbi_struct.device_check", "--here", "--tasks", *names]
    run = subprocess.run(command, env=os.environ | platform, stdout=subprocess.PIPE, text=True)
    rows = [json.loads(line) for line in run.stdout.splitlines() if line.startswith('{"task"')]
    return pd.DataFrame(rows, columns=["task", "error", "seconds"]).set_index("task")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return _measure(options.tasks)
    table = pd.DataFrame({"allowed": {name: TASKS[name][1] for name in options.tasks}})
    device, right = jax.default_backend(), pd.Series(True, table.index)
    if device == "cpu":
        print("JAX sees no GPU, so only the CPU is checked. For NVIDIA, install the extra cuda12.")
    for name in dict.fromkeys([device, "cpu"]):
        found = _on_device(options.tasks, {"JAX_PLATFORMS": "cpu"} if name == "cpu" else {})
        table[f"{name} error"], table[f"{name} seconds"] = found["error"], found["seconds"]
        right &= table[f"{name} error"] <= table["allowed"]
    if device != "cpu":
        table["speed-up"] = table["cpu seconds"] / table[f"{device} seconds"]
    print(table.to_string(float_format="{:.3g}".format))
    if not right.all():
        sys.exit(
            f"Wrong or unfinished: {', '.join(table.index[~right])}. If the CPU's errors are "
            "allowed, set JAX_PLATFORMS=cpu until that is mended."
        )
    print("Every error is within what is allowed.")


if __name__ == "__main__":
    main()
