"""Grid, Latin-hypercube and active GP designs on Brock-Mirman, at one budget over ten seeds.

The error is the distance from SMM on the simulator itself, for the same data and weights.
"""

import argparse
import itertools
import tempfile
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from common import header, row, start, timed
from scipy.stats import qmc

import sbi_struct as ss
import simulators
from sbi_struct.simulation.run import simulate_at
from simulators._brock_mirman import RANGES

SIDE, REPLICATES, SEEDS = 6, 8, 10
POINTS, TRUTH = SIDE**2, {"beta": 0.96, "rho": 0.9}


def given_design(model, unit, seed):
    values = np.repeat(qmc.scale(unit, *np.array(list(RANGES.values())).T), REPLICATES, 0)
    statistics = simulate_at(model, values, seed, "designs").statistics
    runs = ss.Simulations.from_frames(
        pd.DataFrame(values, columns=list(RANGES)),
        pd.DataFrame(statistics, columns=model.signature.statistics.labels),
    )
    return timed(ss.GPSurrogate(infer_points=0).fit, model, runs, seed)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fixed-shocks", action="store_true", help="the same at every point")
    options = parser.parse_args()
    start()
    model = simulators.brock_mirman(progress=False)
    grid = np.array(list(itertools.product((np.arange(SIDE) + 0.5) / SIDE, repeat=2)))
    active = ss.GPSurrogate(points=POINTS // 2, infer_points=POINTS // 2, replicates=REPLICATES)
    spread = simulate_at(model, np.tile(list(TRUTH.values()), (4000, 1)), 0, "covariance")
    covariance, dataset = np.cov(spread.statistics.T), jax.jit(model.simulate)
    if options.fixed_shocks:  # then a GP's only error is that of interpolation
        noisy = model
        model = replace(noisy, simulate=lambda _, p: noisy.simulate(jax.random.key(SEEDS), p))
    direct, errors = timed(ss.SMM(replicates=2000).fit, model)[0], {}
    for seed in range(SEEDS):
        data = dataset(jax.random.key(seed), TRUTH)
        exact = timed(direct.infer, data, seed, covariance=covariance)[0].summary()
        cube = qmc.LatinHypercube(2, optimization="random-cd", rng=seed).random(POINTS)
        for name, fit in {
            "grid": given_design(model, grid, seed),
            "Latin hypercube": given_design(model, cube, seed),
            "active": timed(active.fit, model, None, seed)[0],
        }.items():
            result, _ = timed(fit.to_smm().infer, data, seed, covariance=covariance)
            gap = (result.summary()["estimate"] - exact["estimate"]) / exact["sd"]
            errors.setdefault(name, []).append(gap.to_numpy())

    distances = np.linalg.norm(list(errors.values()), axis=2)
    header("Design", "RMS error in beta (standard errors)", "In rho", "In both", "Best in")
    for i, (name, gaps) in enumerate(errors.items()):
        rms = [*np.sqrt(np.mean(np.square(gaps), 0)), np.sqrt(np.mean(np.square(gaps)))]
        row(name, *(f"{one:.3f}" for one in rms), f"{np.sum(distances.argmin(0) == i)} of {SEEDS}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:  # the thirty fits compile the same programs
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        main()
