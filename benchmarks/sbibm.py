"""NPE on three tasks of Lueckmann et al. (2021), with 10,000 simulations and default options.

SBI_STRUCT_DATA names a folder with sbibm/TASK/N/ from the repository sbi-benchmark/sbibm. The
classifier needs scikit-learn. With --refine, 1,000 simulations go to a first fit, and the rest to
refining it on each observation.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import header, row, start, timed

import sbi_struct as ss


def two_moons(key, theta):
    first, second = jax.random.split(key)
    angle = jax.random.uniform(first, minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(second)
    shift = jnp.stack([-jnp.abs(theta.sum()), theta[1] - theta[0]]) / 2**0.5
    return jnp.stack([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def gaussian_linear_uniform(key, theta):
    return theta + 0.1**0.5 * jax.random.normal(key, (10,))


def slcp(key, theta):
    u, v = jax.random.normal(key, (2, 4))
    mixed = jnp.tanh(theta[4]) * u + v / jnp.cosh(theta[4])
    return (theta[:2] + theta[2:4] ** 2 * jnp.stack([u, mixed], 1)).ravel()


# The prior's bound and dimension, and the published C2ST of NPE over observations 1-3.
TASKS = {two_moons: (1, 2, 0.586), gaussian_linear_uniform: (1, 10, 0.566), slcp: (3, 5, 0.894)}

ALL, FIRST = 10_000, 1000


def model_of(task):
    bound, size, _ = TASKS[task]
    prior = {"theta": dist.Uniform(np.full(size, -float(bound)), bound)}
    return ss.Model(prior, lambda key, p: task(key, p["theta"]), lambda x: {"x": x})


def observations(task):
    for number in "123":
        folder = Path(os.environ["SBI_STRUCT_DATA"]) / "sbibm" / task.__name__ / number
        reference = pd.read_csv(folder / "reference_posterior_samples.csv.bz2").to_numpy()
        yield pd.read_csv(folder / "observation.csv").to_numpy()[0], reference


def c2st(reference, draws):
    """Five-fold accuracy of a classifier at telling the two apart; 0.5 is perfect."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier
    from threadpoolctl import threadpool_limits

    both = ((np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)).astype("f4")
    classifier = MLPClassifier((10 * both.shape[1],) * 2, max_iter=10_000, random_state=1)
    labels, folds = np.arange(len(both)) >= len(reference), KFold(5, shuffle=True, random_state=1)
    with threadpool_limits(1):
        return cross_val_score(classifier, both, labels, cv=folds).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", choices=["mixture", "flow"], default="mixture")
    parser.add_argument("--refine", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-classifier", action="store_true")
    parser.add_argument("--task", choices=[task.__name__ for task in TASKS])
    options = parser.parse_args()
    if "SBI_STRUCT_DATA" not in os.environ:
        sys.exit("Skipped: SBI_STRUCT_DATA does not name the folder of reference data.")
    if not (options.no_classifier or find_spec("sklearn")):
        sys.exit("Install scikit-learn, or pass --no-classifier.")
    start()
    header(
        "Task", "Fit", "Log density of reference draws", "C2ST", "Mean", "Published NPE", "Method"
    )
    for task, (*_, published) in TASKS.items():
        if options.task not in (None, task.__name__):
            continue
        data, references = zip(*observations(task), strict=True)
        estimator, first = ss.NPE(head=options.head, draws=10_000), FIRST if options.refine else ALL
        fit, seconds = timed(estimator.fit, model_of(task), first, options.seed)
        fits, scores = [fit] * len(data), [np.nan]
        if options.refine:
            refined = [timed(fit.refine, one, ALL - first, options.seed) for one in data]
            fits, times = zip(*refined, strict=True)
            seconds += np.mean(times)
        results = [timed(own.infer, one)[0] for own, one in zip(fits, data, strict=True)]
        pairs = zip(results, references, strict=True)
        density = np.mean([result.log_prob({"theta": draws}) for result, draws in pairs])
        if not options.no_classifier:
            with ProcessPoolExecutor(3, get_context("spawn")) as pool:
                scores = list(pool.map(c2st, references, [r.draws["theta"][0] for r in results]))
        each = ", ".join(f"{score:.3f}" for score in scores)
        row(
            task.__name__,
            f"{seconds:.0f} s",
            f"{density:.2f}",
            each,
            f"{np.mean(scores):.3f}",
            published,
            "; ".join(dict.fromkeys(one.method for one in fits)),
        )


if __name__ == "__main__":
    main()
