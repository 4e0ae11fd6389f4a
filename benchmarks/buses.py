"""Rust's buses: the hazards of the exact solver and of one net, and posteriors on his data.

SBI_STRUCT_DATA names a folder with buses.csv: his group 4, as OpenSourceEconomics/ruspy prepares
it, with the columns that `bus_replacement` takes.
"""

import argparse
from itertools import product

import jax
import numpy as np
from common import header, mean_and_sd, reference_data, repeated, row, start, timed
from workhorses import RUST, RUST_RISES, bus_hazards, bus_posterior

import sbi_struct as ss
import simulators
from simulators._bus_replacement import RANGES, problem

BINS = {"mileage_bin": np.arange(90)}
SHOWN = np.array([10, 30, 50, 89])


def hazards(seeds):
    rust = problem(RUST_RISES)
    exact = jax.jit(lambda p: ss.solvers.GridSolver().solve_traced(rust, p).probabilities(BINS, p))
    values = list(product(*(np.linspace(*ends, 11) for ends in RANGES.values())))

    def worst(probabilities):
        errors = []
        for value in values:
            true = bus_hazards(*value)
            found = probabilities(dict(zip(RANGES, value, strict=True)))[:, 1]
            errors.append(np.abs(found / true - 1)[true > 1e-3].max(initial=0))
        return f"{max(errors):.1e}"

    header("Solver", "Bins 10, 30, 50 and 89 at Rust's estimate", "Worst relative error", "Time")
    found, seconds = repeated(exact, RUST)
    shown = ", ".join(f"{one:.4g}" for one in found[SHOWN, 1])
    row("`GridSolver`", shown, worst(exact), f"{1e3 * seconds:.1f} ms each")
    for seed in seeds:
        net, seconds = timed(ss.solvers.BellmanSolver().solve, rust, seed)
        shown = ", ".join(f"{x:.4g}" for x in net.probabilities(BINS, RUST)[SHOWN, 1])
        error = worst(lambda p, net=net: net.probabilities(BINS, p))
        row(f"`BellmanSolver`, seed {seed}", shown, error, f"{seconds:.0f} s for all")
        print(*net.warnings, sep="\n", end="")


def posteriors(estimators):
    data = reference_data("buses.csv")
    mean, sd = bus_posterior(data, RANGES)
    header("Mean (sd)", *RANGES, "Gap in sds", "Ratio of sds", "p", "Time")
    row("Exact", *(f"{m:.3f} ({s:.3f})" for m, s in zip(mean, sd, strict=True)), *[""] * 4)
    for name in estimators:
        fit, fitting = timed(getattr(ss, name)().fit, simulators.bus_replacement(data))
        result, inferring = timed(fit.infer, data)
        table = result.summary()
        gaps, ratios = (table["estimate"] - mean) / sd, table["sd"] / sd
        compared = (", ".join(f"{x:.2f}" for x in part) for part in (gaps, ratios))
        row(
            name,
            *mean_and_sd(table),
            *compared,
            f"{result.p_value:.2f}",
            f"{fitting + inferring:.0f} s",
        )
        print(*result.warnings, sep="\n", end="\n" * bool(result.warnings))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["hazards", "posteriors"])
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1])
    parser.add_argument("--estimators", nargs="+", default=["NNE", "NPE", "NeuralMSM"])
    options = parser.parse_args()
    start()
    hazards(options.seeds) if options.study == "hazards" else posteriors(options.estimators)
