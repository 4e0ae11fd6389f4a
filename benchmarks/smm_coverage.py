"""Coverage of 95% intervals, and the size of the J test, for the point estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import TRUTHS, header, row, start, timed

import sbi_struct as ss
import simulators

N, LAGS, REPLICATIONS = 400, 5, 1000
RANGES = {"mu": (-2, 2), "rho": (-0.9, 0.9), "sigma": (0.2, 3)}
TRUTH = {"mu": 0.5, "rho": 0.5, "sigma": 1.0}


def shocks(key):
    return jax.random.normal(key, (N,))


def autoregression():
    """An AR(1) that starts at its mean, with seven moments for three parameters."""

    def simulate(key, p):
        _, y = jax.lax.scan(lambda y, e: (p["rho"] * y + e,) * 2, 0.0, shocks(key))
        return p["mu"] + p["sigma"] * y

    def summarize(y):
        return {"mean": y.mean(), "sd": y.std(), "acf": ss.stats.autocorrelation(y, LAGS)}

    return ss.Model({k: dist.Uniform(*ends) for k, ends in RANGES.items()}, simulate, summarize)


def thresholds():
    """Normal draws that are seen only as shares above four cuts, so every moment is a step."""
    return ss.Model(
        {name: dist.Uniform(*RANGES[name]) for name in ("mu", "sigma")},
        lambda key, p: p["mu"] + p["sigma"] * shocks(key),
        lambda y: {"above": jnp.mean(y > np.array([[-0.5], [0], [0.7], [1.5]]), 1, float)},
    )


def main():
    start()
    header(
        "Model", "Estimator", "95% intervals cover", "Width over 3.92 RMSE", "J test rejects at 5%"
    )
    notes = []
    for model, label, estimator in [
        (autoregression, "`SMM()`", ss.SMM()),
        (autoregression, "diagonal weights", ss.SMM(weighting="diagonal")),
        (autoregression, "CUE", ss.SMM(weighting="cue")),
        (autoregression, "`MomentNetworks()`", ss.MomentNetworks()),
        (thresholds, "`SMM()`", ss.SMM()),
        *((getattr(simulators, k), "`MomentNetworks()`", ss.MomentNetworks()) for k in TRUTHS),
    ]:
        fit, _ = timed(estimator.fit, model())
        truth = TRUTHS.get(model.__name__) or {k: TRUTH[k] for k in fit.model.prior}
        study, _ = timed(ss.coverage, fit, truth, REPLICATIONS)
        covered = ", ".join(f"{share:.3f}" for share in study.table["coverage_95"])
        widths = ", ".join(f"{x:.2f}" for x in study.table["width_95"] / study.table["rmse"] / 3.92)
        row(model.__name__, label, covered, widths, f"{np.mean(study.p_values < 0.05):.3f}")
        notes += [f"{label}: {warning}" for warning in study.warnings]
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
