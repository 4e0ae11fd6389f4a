"""Time, memory and accuracy with ten times the usual simulations, statistics or parameters.

The model is linear and normal, so its posterior is known. Each cell has a new process.
"""

import argparse
import resource
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
from common import header, row, start, timed

import sbi_struct as ss

SIZES = {  # simulations, statistics, parameters
    "usual": (30_000, 50, 4),
    "simulations": (300_000, 50, 4),
    "statistics": (30_000, 500, 4),
    "parameters": (30_000, 50, 40),
}


def measure(name, size):
    simulations, q, d = SIZES[size]
    A = np.random.default_rng(0).standard_normal((q, d))
    model = ss.Model(
        {"b": dist.Normal(np.zeros(d), 1)},
        lambda key, p: A @ p["b"] + jax.random.normal(key, (q,)),
        lambda y: {"y": y},
    )
    y = np.asarray(model.simulate(jax.random.key(0), {"b": np.full(d, 0.3)}))
    fit, fitting = timed(getattr(ss, name)().fit, model, simulations)
    result, inferring = timed(fit.infer, y)
    covariance = np.linalg.inv(A.T @ A + (name not in ("SMM", "MomentNetworks")) * np.eye(d))
    errors = (result.summary()["estimate"] - covariance @ A.T @ y) / np.diag(covariance) ** 0.5
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{fitting:.0f} + {inferring:.0f} s, {peak:.1f} GB, {np.mean(errors**2) ** 0.5:.2f} sds")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimators", nargs="+", default=["NNE", "NPE", "NeuralMSM", "SMM"])
    parser.add_argument("--one", nargs=2, metavar=("ESTIMATOR", "SIZE"))
    options = parser.parse_args()
    if options.one:
        return measure(*options.one)
    start()
    header("`fit` + `infer`, peak, RMS error", *SIZES)
    for name in options.estimators:
        commands = ([sys.executable, __file__, "--one", name, size] for size in SIZES)
        runs = (subprocess.run(one, capture_output=True, text=True) for one in commands)
        row(name, *(run.stdout.strip() or "Failed" for run in runs))


if __name__ == "__main__":
    main()
