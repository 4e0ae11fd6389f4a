"""What the sections share: clocks, reference data, and the forms of cells."""

import os
import statistics
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
import pandas as pd

import sbi_struct as ss

T = TypeVar("T")

# Creel's (2021) true values, by the name of the built-in model.
CREEL = {
    "stochastic_volatility": {"phi": 0.692, "rho": 0.9, "sigma": 0.363},
    "arma": {"alpha": 0.95, "beta": 0.5, "sigma2": 1.0},
    "normal_mixture": {"mu1": 1.0, "mu2": 1.0, "sigma1": 0.2, "sigma2": 1.8, "p": 0.4},
}


def timed(function: Callable[..., T], *arguments: object, **options: object) -> tuple[T, float]:
    """What a call gives, and its seconds."""
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments, **options)), time.perf_counter() - began


def repeated(function: Callable[[], T], times: int = 5) -> tuple[T, float]:
    """What a call gives, and its median seconds after the first, which compiles."""
    return function(), statistics.median(timed(function)[1] for _ in range(times))


def reference_data(file: str) -> pd.DataFrame:
    if "SBI_STRUCT_DATA" not in os.environ:
        raise SystemExit(f"It needs {file}, in a folder that SBI_STRUCT_DATA names.")
    return pd.read_csv(Path(os.environ["SBI_STRUCT_DATA"]) / file)


def errors(results: Iterable[ss.Result], exact: Iterable[tuple]) -> np.ndarray:
    """The sizes of the errors in the means, in exact sds, and of the sds' relative errors.

    `exact` has the means and the sds for each result. Each of the two is [result, parameter].
    """
    found = np.array([result.summary()[["estimate", "sd"]].T for result in results])
    means, sds = np.array(list(exact)).swapaxes(0, 1)
    return np.abs([(found[:, 0] - means) / sds, found[:, 1] / sds - 1])


def listed(values: Iterable[float], form: str = ".3f") -> str:
    return ", ".join(format(value, form) for value in values)


def with_sds(means: Iterable[float], sds: Iterable[float], form: str = ".3f") -> list[str]:
    return [f"{mean:{form}} ({sd:{form}})" for mean, sd in zip(means, sds, strict=True)]


def estimates(result: ss.Result, form: str = ".3f") -> dict[str, str]:
    """Each parameter's estimate and sd."""
    summary = result.summary()
    return dict(zip(summary.index, with_sds(summary["estimate"], summary["sd"], form), strict=True))


def warned(result: ss.Result) -> str:
    """The codes of a result's warnings."""
    codes = dict.fromkeys(ss.InferenceWarning(text).code for text in result.warnings)
    return ", ".join(f"`{code}`" for code in codes)
