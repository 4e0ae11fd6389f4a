"""The test of fit on models that are right, and intervals on models that are wrong."""

from functools import partial

import misfits
import numpy as np
import pandas as pd

import sbi_struct as ss
import simulators
from benchmarks.common import CREEL
from benchmarks.tables import cases, size, table

# The p-values at which a result warns, and below which it starts to allow for misfit.
POSTERIOR_LIMITS, J_LIMITS = (0.005, 0.02), (0.01, 0.1)
WRONG = {
    "Heavy top": misfits.top_earners,
    "MA(1)": misfits.moving_average,
    "Normal": misfits.normal_mean,
    "Noisy AR(1)": misfits.noisy_series,
    "Faintly noisy": partial(misfits.noisy_series, 0.7, 1000),
}


@table(minutes=2.5)
def false_alarms():
    """How often the test doubts a model that made the data."""
    short = "AR(1)", simulators.ar1(moments=4), {"beta": 0.6}
    volatility = "Volatility", simulators.stochastic_volatility(), CREEL["stochastic_volatility"]
    rows = []
    for (title, model, truth), name, budget, (alarm, doubt) in cases(
        [
            (short, "NNE", 20_000, POSTERIOR_LIMITS),
            (volatility, "NNE", 90_000, POSTERIOR_LIMITS),
            (short, "SMM", None, J_LIMITS),
            (volatility, "MomentNetworks", 30_000, J_LIMITS),
        ]
    ):
        fit = getattr(ss, name)(robust=False).fit(model, budget)
        count = 100 if name == "MomentNetworks" else 200
        p = ss.coverage(fit, truth, size(count, 4), 1).p_values
        shares = f"{np.mean(p <= alarm):.1%}", f"{np.mean(p < doubt):.0%}"
        rows.append([title, f"`{name}`", len(p), *shares])
    return pd.DataFrame(rows, columns=["Model", "Estimator", "Datasets", "Alarms", "Doubted"])


def _scored(infer, datasets, target):
    """The least coverage of any parameter, and the share of datasets that miss with no warning."""
    results = [infer(y, seed=seed) for seed, y in enumerate(datasets)]
    lower, upper = np.transpose([one.summary()[["lower", "upper"]] for one in results], (2, 0, 1))
    holds = (lower <= target) & (target <= upper)
    silent = ~holds.all(1) & np.array([not result.warnings for result in results])
    return f"{holds.mean(0).min():.2f}, {silent.mean():.2f}"


@table(minutes=5)
def wrong_models():
    """The coverage of 95% intervals, for data that the model cannot match."""
    rows = []
    for title, build in cases(WRONG.items()):
        case = build()
        datasets, truth = case.datasets(size(25, 1), 1), np.array(list(case.truth.values()))
        plain, robust = (ss.SMM(robust=choice).fit(case.model) for choice in (False, True))
        limits = [robust.infer(statistics=case.population, seed=s) for s in cases(range(20))]
        pseudo_true = np.mean([result.summary()["estimate"] for result in limits], 0)
        rows.append(
            {
                "Case": title,
                "Plain `SMM`": _scored(plain.infer, datasets, truth),
                "Robust `SMM`": _scored(robust.infer, datasets, pseudo_true),
                "`ss.estimate`": _scored(partial(ss.estimate, case.model), datasets, truth),
            }
        )
    return pd.DataFrame(rows)
