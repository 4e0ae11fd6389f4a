"""Posterior probabilities of discrete parameters against exact ones, at default options."""

import argparse

import jax
import numpy as np
import numpyro.distributions as dist
from common import header, row, start
from model_choice import exact_probability, model
from scipy import special

import sbi_struct as ss

DATASETS, LARGE = 500, 0.05


def choice():
    """The conjugate pair of the example, on datasets from its prior."""
    pair = model()
    values = ss.simulate(pair, DATASETS, 100, progress=False).parameters.to_dict("series")
    keys = jax.random.split(jax.random.key(0), DATASETS)
    data = np.asarray(jax.vmap(pair.simulate)(keys, {k: v.to_numpy() for k, v in values.items()}))
    exact = np.array(list(map(exact_probability, data)))
    return pair, "geometric", list(data), np.c_[1 - exact, exact]


def firms():
    """A number of firms from 1 to 6, seen through the mean of 200 noisy shares."""
    cournot = ss.Model(
        {"k": dist.DiscreteUniform(1, 6)},
        lambda key, p: 1 / p["k"] + 0.2 * jax.random.normal(key, (200,)),
        lambda y: {"mean": y.mean()},
    )
    rng, k = np.random.default_rng(0), np.arange(1, 7)
    data = 1 / rng.choice(k, (DATASETS, 1)) + 0.2 * rng.normal(size=(DATASETS, 200))
    gaps = data.mean(1, keepdims=True) - 1 / k
    return cournot, "k", list(data), special.softmax(-200 * gaps**2 / (2 * 0.2**2), 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--estimators", nargs="+", default=["NNE", "NPE"])
    options = parser.parse_args()
    start()
    header("Model", "Estimator", "Mean error", "99%", "Largest", f"Over {LARGE}, warned", "Warned")
    for case in (choice, firms):
        own, name, data, exact = case()
        for estimator in options.estimators:
            results = []
            for seed in options.seeds:
                fit = getattr(ss, estimator)().fit(own, seed=seed, progress=False)
                results += fit.infer_many(data, progress=False)
            found = np.array([one.probabilities(name) for one in results])
            errors = np.abs(found - np.tile(exact, (len(options.seeds), 1))).max(1)
            warned = np.array([any("nets disagree" in w for w in one.warnings) for one in results])
            sizes = (f"{x:.3f}" for x in (errors.mean(), *np.quantile(errors, [0.99, 1])))
            large = f"{np.sum(errors > LARGE)}, {warned[errors > LARGE].sum()}"
            row(case.__name__, estimator, *sizes, large, f"{warned.mean():.1%}")


if __name__ == "__main__":
    main()
