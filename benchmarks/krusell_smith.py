"""Krusell and Smith's economy: one net against the published solution, and an estimate.

The reference is an endogenous grid with a histogram of households, over 4,800 periods.
"""

import argparse
import time
from dataclasses import replace

import jax
import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
from simulators import _krusell_smith as built_in

DEN_HAAN = {"beta": 0.99, "delta": 0.025}
PERIODS, HOUSEHOLDS, REFERENCE = 4800, 10_000, 3.6734


def law_of_motion(name, policy, seconds):
    @jax.jit
    def aggregates(key):
        panel = policy.simulate(key, DEN_HAAN, PERIODS, agents=HOUSEHOLDS, burn_in=200)
        return panel["z"][0], panel["K"][0], policy.forecast_path(panel, DEN_HAAN)["K"]

    z, K, believed = map(np.asarray, aggregates(jax.random.key(0, impl="philox4x32")))
    k, gaps = np.log(K) - REFERENCE, np.abs(np.log(believed / K))
    a, b, c = np.linalg.lstsq(np.c_[np.ones(PERIODS), z, k][:-1], k[1:])[0]
    # The mean depends on how many periods were good. The reference's law is run on our shocks.
    theirs = [k[0]]
    for shock in z[:-1]:
        theirs.append(0.0027 * shock + 0.9643 * theirs[-1])
    means = f"{K.mean():.2f}", f"{np.exp(REFERENCE + np.array(theirs)).mean():.2f}"
    law = f"{REFERENCE + a / (1 - c):.4f}, {b:.4f}, {c:.4f}"
    error = f"{policy.errors.loc['simulated', 'mean']:.1e}"
    row(name, *means, law, f"{gaps.mean():.2%}, {gaps.max():.2%}", error, f"{seconds:.0f} s")
    print(*policy.warnings, sep="\n", end="")


def by_seed(seeds):
    for points in (ss.solvers.EulerSolver.finish_points, built_in.SOLVER.finish_points):
        solver = replace(built_in.SOLVER, finish_points=points)
        for seed in seeds:
            policy, seconds = timed(solver.solve, built_in.problem(), seed)
            law_of_motion(f"{points:,} points, seed {seed}", policy, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="only solve, at two numbers of points")
    options = parser.parse_args()
    start()
    columns = "Mean K", "The reference's law", "log K*, z, log K", "Den Haan: mean, largest"
    header("Solver", *columns, "Euler error", "Time")
    if options.seeds:
        return by_seed(options.seeds)
    policy, seconds = timed(built_in.SOLVER.solve, built_in.problem(), options.seed)
    law_of_motion("One net", policy, seconds)

    model, began = built_in.model(policy, 200, 500), time.perf_counter()
    fit = timed(ss.NNE().fit, model, 3000)[0]
    result = timed(fit.infer, model.simulate(jax.random.key(1), DEN_HAAN))[0]
    seconds += time.perf_counter() - began
    runs = timed(ss.simulate, model, 200, 1)[0]
    tables = np.array(
        [one.summary().iloc[:, :4] for one in timed(fit.infer_many, statistics=runs.statistics)[0]]
    )
    true = runs.parameters.to_numpy()
    header("", *DEN_HAAN)
    row(
        "One dataset at 0.99 and 0.025",
        *(f"{one.estimate:.5f} ({one.sd:.5f})" for one in result.summary().itertuples()),
    )
    row(
        "R² over 200 from the prior",
        *(1 - np.mean((tables[..., 0] - true) ** 2, 0) / true.var(0)).round(4),
    )
    row("95% intervals cover", *((tables[..., 2] <= true) & (true <= tables[..., 3])).mean(0))
    print(f"\nSolved and estimated in {seconds:.0f} s.", *result.warnings, sep="\n")


if __name__ == "__main__":
    main()
