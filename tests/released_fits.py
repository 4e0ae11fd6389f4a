"""The fits in `files/released/`, and in `files/format-3/`. Run this file to write a new folder.

Those of format 1 were written by commit 8472eb6, with what each answered then in `answers.json`.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss

PRIOR, Y = {"a": dist.Uniform(-1, 1)}, np.array([0.2, 0.4])
NETS, CHAINS = {"hidden": (8,), "steps": 400}, {"draws": 4000, "check_simulations": 0}


def of_size(n):
    """With n = 2, the posterior is normal with the mean of y and an sd of 0.1."""
    return ss.Model(
        PRIOR,
        lambda key, p: p["a"] + 0.1 * 2**0.5 * jax.random.normal(key, (n,)),
        lambda y: {"first": y[0], "rest": y[1:].mean()},
    )


def raising(rng, p):
    if p["a"] < -0.8:
        raise RuntimeError("a secret path")
    return p["a"] + 0.1 * 2**0.5 * rng.standard_normal(2)


MODEL, SIZED = of_size(2), ss.over_sizes(of_size, 2, 4)
BLACK_BOX = ss.BlackBoxModel(PRIOR, raising, MODEL.summarize, workers=0)


def nne(model=MODEL, **options):
    return ss.NNE(ensemble=1, **NETS, **options).fit(model, 1500)


FITS = {
    "refined-calibrated": (MODEL, lambda: nne().calibrated(6000).refine(Y, 1500)),
    "without": (MODEL, lambda: nne().without("first")),
    "sizes": (SIZED, lambda: nne(SIZED)),
    "one-size": (SIZED, lambda: nne(SIZED).at(2)),
    "black-box": (BLACK_BOX, lambda: nne(BLACK_BOX)),
    "robust-mixture": (MODEL, lambda: ss.NPE(robust=True, ensemble=1, **NETS).fit(MODEL, 1500)),
    "raw-moments": (MODEL, lambda: ss.NeuralMSM(moments="raw", **NETS, **CHAINS).fit(MODEL, 1500)),
    "gp-points": (MODEL, lambda: ss.GPSurrogate(points=20).fit(MODEL).to_smm(starts=2)),
    "s-test": (MODEL, lambda: ss.SMM(starts=2).fit(MODEL, 200).calibrated(test="S")),
    "moment-nets": (MODEL, lambda: ss.MomentNetworks(folds=2, starts=2, **NETS).fit(MODEL, 500)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir()
    answers, alone = {}, {} if ss.__version__ < "0.3" else {"verify": False}
    for name, (model, make) in FITS.items():
        make().save(folder / f"{name}.zip")
        result = ss.load(folder / f"{name}.zip", model).infer(Y, **alone)
        answers[name] = {"method": result.method, "row": list(result.summary().iloc[0, :4])}
    (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")
