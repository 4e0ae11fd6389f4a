"""What the benchmarks share. Each prints Markdown, and should run on an otherwise idle machine."""

import os
import platform
import sys
import time
import warnings
from pathlib import Path

import jax

import sbi_struct as ss

# The reference solutions live with the tests, and the S&P 500 loader with the demo.
sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "examples")]

TRUTHS = {
    "stochastic_volatility": {"phi": 0.692, "rho": 0.9, "sigma": 0.363},
    "arma": {"alpha": 0.95, "beta": 0.5, "sigma2": 1.0},
    "normal_mixture": {"mu1": 1.0, "mu2": 1.0, "sigma1": 0.2, "sigma2": 1.8, "p": 0.4},
}


def start():
    warnings.simplefilter("ignore", ss.InferenceWarning)  # the benchmarks print them
    sys.stdout.reconfigure(line_buffering=True)
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), {jax.default_backend()} backend, "
        f"Python {platform.python_version()}, JAX {jax.__version__}\n"
    )


def timed(function, *args, **options):
    began = time.perf_counter()
    return function(*args, progress=False, **options), time.perf_counter() - began


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def mean_and_sd(table):
    return [f"{one.estimate:.3f} ({one.sd:.3f})" for one in table.itertuples()]
