"""Time and memory with ten times the usual simulations, statistics or parameters.

Each fit runs in a new process. The model is a regression with normal errors, so each answer is
compared with the exact posterior.
"""

import argparse
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import numpy as np
import numpyro.distributions as dist
from common import header, row, start, timed

import sbi_struct as ss

# Simulations, statistics and parameters.
SIZES = {
    "usual": (30_000, 50, 4),
    "simulations": (300_000, 50, 4),
    "statistics": (30_000, 500, 4),
    "parameters": (30_000, 50, 40),
}


def measured(name, n, q, d):
    warnings.simplefilter("ignore", ss.InferenceWarning)
    rng = np.random.default_rng(0)
    X = 5 * np.linalg.qr(rng.standard_normal((q, d)))[0]  # so X'X = 25 I

    def simulate(key, p):
        return X @ p["b"] + jax.random.normal(key, (q,))

    model = ss.Model({"b": dist.Normal(np.zeros(d), 1)}, simulate, lambda y: {"y": y})
    y = X @ rng.standard_normal(d) + rng.standard_normal(q)
    precision = 25 + (name != "SMM")
    fit, fitting = timed(getattr(ss, name)().fit, model, None if name == "SMM" else n)
    result, inferring = timed(fit.infer, y)
    table = result.summary()
    shift = np.sqrt(precision * np.mean((table["estimate"] - X.T @ y / precision) ** 2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    times = f"{fitting:.0f} s", f"{inferring:.1f} s", f"{peak:.2f} GB"
    return (
        *times,
        f"{shift:.2f}",
        f"{table['sd'].mean() * precision**0.5:.2f}",
        len(result.warnings),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimators", nargs="+", default=["NNE", "NPE", "NeuralMSM", "SMM"])
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    options = parser.parse_args()
    start()
    header(
        "Estimator", "Size", "`fit`", "`infer`", "Memory", "Error in sds", "SD ratio", "Warnings"
    )
    for name in options.estimators:
        for size in options.sizes:
            if (name, size) == ("SMM", "simulations"):  # it has no budget to raise
                continue
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                row(name, size, *pool.submit(measured, name, *SIZES[size]).result())


if __name__ == "__main__":
    main()
