"""Whether intervals hold the truth as often as they claim."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import weak

import sbi_struct as ss
import simulators
from benchmarks.common import CREEL, listed
from benchmarks.models import AUTOREGRESSION, autoregression
from benchmarks.tables import cases, size, table

CORNERS = {
    "Weak instrument": (weak.weak_instrument, {"beta": -1.9, "pi": 0, "rho": 0.94, "sigma": 1.95}),
    "Volatility": (simulators.stochastic_volatility, {"phi": 1.0, "rho": 0.999, "sigma": 0.06}),
}


@table(minutes=4)
def calibrated():
    """The 90% intervals of `NPE` and of its calibrated twins, over the prior and in a corner."""
    rows, count, budget = [], size(100, 4), size(None, 4000)
    for title, (build, corner) in cases(CORNERS.items()):
        fit = ss.NPE().fit(build(), seed=1)
        truths = ss.simulate(fit.model, size(10, 2), 3).parameters
        twins = {
            "Posterior": fit,
            "Calibrated": fit.calibrated(budget, seed=1),
            "Strict": fit.calibrated(budget, seed=1, strict=True),
        }
        widths = {}
        for kind, twin in twins.items():
            far = ss.coverage(twin, corner, count, verify=False).table["coverage_90"]
            rows.append({"Model": title, "Intervals": kind, "In the corner": listed(far, ".2f")})
            if kind != "Strict":
                found = ss.coverage(twin, truths, count, verify=False).table
                widths[kind] = found["width_90"].groupby("parameter").mean()
                rows[-1] |= {
                    "Mean, least": listed(found["coverage_90"].agg(["mean", "min"]), ".2f"),
                    "Width": f"{(widths[kind] / widths['Posterior']).mean():.2f}",
                }
    return pd.DataFrame(rows)


def _thresholds():
    """Normal draws that are seen only as shares above four cuts, so every moment is a step."""
    return ss.Model(
        {"mu": dist.Uniform(-2, 2), "sigma": dist.Uniform(0.2, 3)},
        lambda key, p: p["mu"] + p["sigma"] * jax.random.normal(key, (400,)),
        lambda y: {"above": jnp.mean(y > np.array([[-0.5], [0], [0.7], [1.5]]), 1, float)},
    )


@table(minutes=3)
def point_estimates():
    """The coverage of 95% intervals, and the size of the J test."""
    rows = []
    for title, build, truth, name in cases(
        [
            ("Thresholds", _thresholds, {"mu": 0.5, "sigma": 1.0}, "SMM"),
            ("AR(1)", autoregression, AUTOREGRESSION, "SMM"),
            ("AR(1)", autoregression, AUTOREGRESSION, "MomentNetworks"),
            ("ARMA", simulators.arma, CREEL["arma"], "MomentNetworks"),
        ]
    ):
        study = ss.coverage(getattr(ss, name)().fit(build()), truth, size(1000, 4))
        rows.append(
            {
                "Model": title,
                "Estimator": f"`{name}`",
                "Coverage": listed(study.table["coverage_95"]),
                "Width": listed(study.table["width_95"] / study.table["rmse"] / 3.92, ".2f"),
                "J rejects": f"{np.mean(study.p_values < 0.05):.3f}",
            }
        )
    return pd.DataFrame(rows)
