"""What the benchmarks share. Each prints Markdown. One that prints times needs an idle machine."""

import os
import platform
import statistics
import sys
import time
import warnings
from pathlib import Path

import jax
import pandas as pd

import sbi_struct as ss
from sbi_struct.core.threads import cores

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
        f"Cores: {cores()} ({platform.machine()}), {jax.default_backend()} backend, "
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


def reference_data(file):
    """A table in the folder that SBI_STRUCT_DATA names. Without that, the benchmark is skipped."""
    if "SBI_STRUCT_DATA" not in os.environ:
        sys.exit("Skipped: SBI_STRUCT_DATA does not name the folder of data.")
    return pd.read_csv(Path(os.environ["SBI_STRUCT_DATA"]) / file)


def repeated(function, *args, times=7):
    """What a function gives, and its median time after a first call."""
    found, seconds = function(*args), []
    for _ in range(times):
        began = time.perf_counter()
        jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - began)
    return found, statistics.median(seconds)
