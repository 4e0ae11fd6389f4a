"""Creel's DSGE: the policy net, posteriors on his sample, and his Tables 5-8.

SBI_STRUCT_DATA names a folder with dsge_sample.csv, which is DSGE/dsgedata.txt of mcreel/SNM v1.2
with the header y,c,n,r,w.
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import header, row, start, timed
from creel_tables import BANDS, marked

import sbi_struct as ss
from sbi_struct.inference.training_set import default_budget
from simulators import _dsge

# The truth; the mean and sd of the author's chain; RMSE and coverage in the paper's CUE columns.
PAPER = pd.DataFrame(
    [
        [0.99, 0.9908, 0.0005, 0.000, 0.914, 0.962, 0.990],
        [2.0, 2.006, 0.085, 0.085, 0.920, 0.962, 0.986],
        [0.9, 0.9006, 0.0085, 0.008, 0.928, 0.958, 0.980],
        [0.02, 0.0203, 0.0013, 0.001, 0.892, 0.946, 0.990],
        [0.7, 0.802, 0.047, 0.055, 0.890, 0.938, 0.982],
        [0.01, 0.0108, 0.0007, 0.001, 0.906, 0.952, 0.992],
        [1 / 3, 0.3356, 0.0016, 0.001, 0.902, 0.956, 0.988],
    ],
    list(_dsge.RANGES),
    ["truth", "mean", "sd", "rmse", 90, 95, 99],
)
TRUTH = PAPER["truth"].to_dict()


def against_collocation(data):
    """The largest relative error in consumption, at the states that the data implies."""
    import classical

    y, c, n, r, w = (np.asarray(data[name]) for name in "ycnrw")
    k, zero = 0.33 / 0.67 * n * w / r, dict.fromkeys(["log_z", "log_eta", "log_k", "log_share"], 0)
    steady = _dsge.economy(zero, zero, TRUTH)
    eta = w / c**2 / float(steady["w"] / steady["c"] ** 2)
    return np.abs(c / classical.dsge_consumption(TRUTH, y / k**0.33 / n**0.67, eta, k) - 1).max()


def posteriors(fits, data):
    header("Posterior mean (sd)", *PAPER.index, "Farthest, in his sds", "From the truth", "p")
    row("Creel", *(f"{one['mean']} ({one['sd']})" for _, one in PAPER.iterrows()), *[""] * 3)
    notes = []
    for name, fit in fits.items():
        result = fit.infer(data, progress=False)
        table = result.summary()
        cells = [f"{one.estimate:.4f} ({one.sd:.4f})" for one in table.itertuples()]
        farthest = ((table["estimate"] - PAPER["mean"]) / PAPER["sd"]).abs().max()
        off = ((table["estimate"] - PAPER["truth"]) / table["sd"]).abs().max()
        row(name, *cells, f"{farthest:.2f}", f"{off:.2f}", f"{result.p_value:.3f}")
        notes += [f"{name}: {warning}" for warning in result.warnings]
    print("", *notes, sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["policy", "sample", "coverage"])
    parser.add_argument("--store", help="keep the simulations here, and the policy in the cache")
    options = parser.parse_args()
    start()
    policy, seconds = timed(_dsge.SOLVER.solve, _dsge.problem(), cache=bool(options.store))
    model = _dsge.model(policy, 160)
    print(f"{policy}\nTrained in {seconds:.0f} s.")
    ours = against_collocation(model.simulate(jax.random.key(0), TRUTH))
    print(f"Worst error in consumption against collocation: {ours:.1e}")
    if options.only == "policy":
        return

    runs = ss.simulate(model, default_budget(model), store=options.store, progress=False)
    fits = {k: getattr(ss, k)().fit(model, runs, progress=False) for k in ("NNE", "NeuralMSM")}
    if "SBI_STRUCT_DATA" in os.environ and options.only != "coverage":
        data = pd.read_csv(Path(os.environ["SBI_STRUCT_DATA"]) / "dsge_sample.csv")
        print(f"The same in the sample: {against_collocation(data):.1e}")
        others = {"GPSurrogate": ss.GPSurrogate().fit(model, progress=False)}
        for name, fit in fits.items():
            others[f"{name}, refined"] = fit.refine(data, 100_000, progress=False)
        posteriors(fits | others, data)
    else:
        print("Skipping the sample, which needs SBI_STRUCT_DATA.")
    if options.only == "sample":
        return

    header("Method", "Parameter", "RMSE", "90%", "95%", "99%", "Paper: RMSE", "90, 95, 99%")
    for name, replications in (("NNE", 2000), ("NeuralMSM", 500)):
        study, _ = timed(ss.coverage, fits[name], TRUTH, replications)
        for parameter, ours in study.table.iterrows():
            shares = [(ours[f"coverage_{level}"], *band) for level, band in BANDS.items()]
            cells = [marked(share, 3, low <= share <= high) for share, low, high in shares]
            theirs = [f"{value:.3f}" for value in PAPER.loc[parameter].iloc[3:]]
            row(name, parameter, f"{ours['rmse']:.4f}", *cells, theirs[0], ", ".join(theirs[1:]))
        for warning in study.warnings:
            print(warning)


if __name__ == "__main__":
    main()
