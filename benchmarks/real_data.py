"""Robust estimates on real data, by several estimators and seeds.

SBI_STRUCT_DATA names a folder with these files:

    expedia_searches.csv.gz   897 hotel searches, from Wei and Jiang's data_Expedia_Kaggle2.mat in
                              pnnehome/code_matlab, in the form that `consumer_search` takes
    sp500_realized.csv        rets, rv and bv from the Oxford-Man realized library, which is
                              JD/sp500.csv of mcreel/SNM

Each seed trains on its own share of one run of simulations, and the estimators of a seed share it.
With --default-budget, every fit has the whole of one run of the default size, and a seed of its
own.
"""

import argparse
from itertools import combinations

import numpy as np
import pandas as pd
from common import header, mean_and_sd, reference_data, row, start, timed

import sbi_struct as ss
import simulators
from sbi_struct.inference.training_set import default_budget
from sbi_struct.simulation.run import simulate_at

PUBLISHED = {  # the mean and 90% interval of Creel's saved chains
    "mu": "0.039 [0.022, 0.054]",
    "kappa": "0.125 [0.103, 0.148]",
    "alpha": "-2.74 [-3.19, -2.36]",
    "sigma": "0.752 [0.653, 0.857]",
    "rho": "-0.854 [-0.925, -0.767]",
    "lambda0": "0.0139 [0.0055, 0.023]",
    "lambda1": "3.89 [2.65, 4.94]",
    "tau": "0.0053 [-0.002, 0.0107]",
}
# The file, the model, the estimators, the simulations for each seed, and statistics to predict.
STUDIES = {
    "expedia": (
        "expedia_searches.csv.gz",
        simulators.consumer_search,
        ["NNE", "NPE", "NeuralMSM"],
        60_000,
        ["searches", "buy_rate"],
    ),
    "jumps": (
        "sp500_realized.csv",
        lambda data: simulators.jump_diffusion(len(data)),
        ["NNE", "NeuralMSM"],
        30_000,
        ["return_level", "rv_level"],
    ),
    "closed_hours": (
        "sp500_realized.csv",
        lambda data: simulators.jump_diffusion(len(data), closed_hours=True),
        ["NNE"],
        20_000,
        ["return_level", "rv_level"],
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--estimators", nargs="+")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--default-budget", action="store_true")
    parser.add_argument("--store", help="a folder that keeps the simulations")
    options = parser.parse_args()
    start()
    file, build, estimators, each, shown = STUDIES[options.study]
    data = reference_data(file)
    model = build(data)
    names, whole = options.estimators or estimators, options.default_budget
    count = default_budget(model) if whole else options.seeds * each
    runs = timed(ss.simulate, model, count, store=options.store)[0]

    header("Mean (sd)", *runs.parameters, *shown, "p")
    if options.study == "jumps":
        row("Creel", *PUBLISHED.values(), *[""] * 3)
    results = {}
    for seed in range(options.seeds):
        rows = slice(None) if whole else slice(seed * each, (seed + 1) * each)
        share = ss.Simulations(runs.parameters[rows], runs.statistics[rows])
        for name in [names[seed % len(names)]] if whole else names:
            budget = None if name in ("GPSurrogate", "SMM") else share
            fit = getattr(ss, name)(robust=True).fit(model, budget, seed, progress=False)
            result = fit.infer(data, seed, progress=False)
            results[label := f"{name}, {seed}"] = result
            means = [f"{value:.3f}" for value in predicted(model, result)[shown]]
            row(label, *mean_and_sd(result.summary()), *means, f"{result.p_value:.3f}")
    observed = [f"{value:.3f}" for value in result.statistics[shown]]
    row("Prior sd, or the data", *(f"({sd:.3f})" for sd in runs.parameters.std()), *observed, "")

    gaps = {
        (a, b): abs(x["estimate"] - y["estimate"]) / np.sqrt((x["sd"] ** 2 + y["sd"] ** 2) / 2)
        for (a, x), (b, y) in combinations([(k, one.summary()) for k, one in results.items()], 2)
    }
    if gaps:
        print(f"\nThe largest gaps, in pooled sds:\n{pd.DataFrame(gaps).max(axis=1).round(2)}")
    errors = pd.DataFrame(
        {k: one.diagnostics["discounts"]["error_sds"] for k, one in results.items()}
    )
    print(f"\nErrors in sds:\n{errors[errors.abs().max(axis=1) >= 2].round(1).to_string()}\n")
    for label, result in results.items():
        print(*(f"{label}: {warning}" for warning in result.warnings), sep="\n")


def predicted(model, result):
    """The mean of each statistic over 200 posterior draws, or at a point estimate."""
    answer = result.answer
    draws = answer.estimate if answer.values is None else answer.values
    draws = draws.reshape(-1, len(answer.estimate))
    values = draws[np.linspace(0, len(draws) - 1, 200).astype(int)]
    statistics = simulate_at(model, values, 0, "predicted").statistics
    return pd.Series(np.nanmean(statistics, 0), result.statistics.index)


if __name__ == "__main__":
    main()
