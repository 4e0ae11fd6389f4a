"""Creel's (2021) jump diffusion on S&P 500 returns, realized variance and bipower variation.

Needs sp500_realized.csv, with the columns rets, rv and bv, in the folder that SBI_STRUCT_DATA
names. It is JD/sp500.csv of the repository mcreel/SNM, from the Oxford-Man realized library.
"""

import argparse
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row, start, timed

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at

PUBLISHED = {  # the mean, 5% and 95% points of the author's saved chains
    "mu": (0.039, 0.022, 0.054),
    "kappa": (0.125, 0.103, 0.148),
    "alpha": (-2.74, -3.19, -2.36),
    "sigma": (0.752, 0.653, 0.857),
    "rho": (-0.854, -0.925, -0.767),
    "lambda0": (0.0139, 0.0055, 0.0230),
    "lambda1": (3.89, 2.65, 4.94),
    "tau": (0.0053, -0.002, 0.0107),
}
# No parameter value gives the data's gap between RV and BV, or its returns at its level of RV.
UNMATCHABLE = ("gap_sd", "gap_on_bv", "gap_quantiles", "return_level")


def interval(mean, lower, upper):
    return f"{mean:.3g} [{lower:.3g}, {upper:.3g}]"


def without(model, names):
    def summarize(data):
        return {key: value for key, value in model.summarize(data).items() if key not in names}

    return replace(model, summarize=summarize)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=160_000)
    parser.add_argument("--replications", type=int, default=50)
    options = parser.parse_args()
    if "SBI_STRUCT_DATA" not in os.environ:
        print("Skipped: SBI_STRUCT_DATA does not name the folder with sp500_realized.csv.")
        sys.exit()
    start()
    data = pd.read_csv(Path(os.environ["SBI_STRUCT_DATA"]) / "sp500_realized.csv")
    model = simulators.jump_diffusion(len(data))
    runs, simulating = timed(ss.simulate, model, options.simulations)
    fit, training = timed(ss.NeuralMSM().fit, model, runs)
    result, inferring = timed(fit.infer, data)
    print(f"Simulation {simulating:.0f} s, training {training:.0f} s, inference {inferring:.0f} s")
    print(result, timed(ss.predictive_check, result)[0], sep="\n\n")

    reduced = timed(ss.NeuralMSM().fit, without(model, UNMATCHABLE), runs)[0]
    partial = timed(reduced.infer, data)[0]
    print(partial, timed(ss.predictive_check, partial)[0], sep="\n\n")
    header("Parameter", "Published", "All statistics", "Without the unmatchable ones")
    for name, published in PUBLISHED.items():
        ours = [
            one.summary(0.9).loc[name, ["estimate", "lower", "upper"]] for one in (result, partial)
        ]
        row(name, interval(*published), *(interval(*one) for one in ours))

    header("Datasets", "Mean RV", "Variance of returns over mean RV")
    row("observed", f"{data['rv'].mean():.3f}", f"{data['rets'].var() / data['rv'].mean():.2f}")
    levels = replace(model, summarize=lambda d: {"rv": d["rv"].mean(), "var": d["rets"].var()})
    truth = partial.summary()["estimate"]
    for label, values in (
        ("published mean", [v[0] for v in PUBLISHED.values()]),
        ("our mean", truth),
    ):
        rv, variance = simulate_at(levels, np.tile(values, (200, 1)), 0, "levels").statistics.T
        row(label, f"{np.median(rv):.3f}", f"{np.median(variance / rv):.2f}")

    print("\n", timed(ss.coverage, reduced, truth, options.replications)[0], sep="")


if __name__ == "__main__":
    main()
