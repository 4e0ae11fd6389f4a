"""Whole tasks, for whichever checkout is first on the path: `python -P tasks.py TASK ARGUMENT...`.

Each prints its seconds and its error as JSON. It uses only calls that every release has, and
prints null if this one lacks `ss.estimate`.
"""

import json
import pickle
import sys
import time
from functools import partial
from pathlib import Path

import exact
import jax
import numpy as np

import sbi_struct as ss
import simulators


def posterior(method: str, problem: str, file: str) -> str | None:
    """The worst errors. The file holds datasets, each with its exact means and sds."""
    model = exact.PROBLEMS[problem]().model
    if not hasattr(ss, method):
        return None
    if method == "estimate":
        infer = partial(ss.estimate, model)
    else:
        infer = getattr(ss, method)().fit(model).infer
    gaps = []
    for seed, (y, mean, sd) in enumerate(pickle.loads(Path(file).read_bytes())):
        found = infer(y, seed=seed).summary()
        gaps.append([(found["estimate"] - mean) / sd, found["sd"] / sd - 1])
    shift, stretch = np.abs(gaps).max((0, 2))
    return f"{shift:.2f}, {stretch:.0%}"


def study(method: str, replications: str, truth: str) -> str:
    """The mean RMSE on the volatility model."""
    fit = getattr(ss, method)().fit(simulators.stochastic_volatility())
    return f"{ss.coverage(fit, json.loads(truth), int(replications)).table['rmse'].mean():.3f}"


def policy() -> str:
    """The worst relative error in consumption, against the closed form."""
    p = {"alpha": 0.35, "beta": 0.95, "sigma": 1.5}
    path = simulators.neogrowth().simulate(jax.random.key(0), p)
    return f"{np.abs(path['c'] / path['y'] / (1 - p['alpha'] * p['beta']) - 1).max():.1e}"


if __name__ == "__main__":
    task = {one.__name__: one for one in (posterior, study, policy)}[sys.argv[1]]
    began = time.perf_counter()
    error = task(*sys.argv[2:])
    print(json.dumps([time.perf_counter() - began, error]))
