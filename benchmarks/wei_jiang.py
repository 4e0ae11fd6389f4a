"""Wei and Jiang's (2024) Table 2 for the AR(1), and their Tables 3 and 5 for consumer search."""

import argparse

import jax
import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
import simulators

# The paper's RMSE of SMM and of NNE.
TABLE_2 = {
    1: (0.093, 0.091),
    2: (0.088, 0.086),
    3: (0.099, 0.091),
    4: (0.111, 0.095),
    5: (0.130, 0.095),
    6: (0.135, 0.096),
}
TABLE_5 = {46: 0.311, 81: 0.279}


def autoregression():
    header("Row", "NNE: bias, RMSE", "Paper", "SMM: bias, RMSE", "Paper")
    for number, (smm, nne) in TABLE_2.items():
        model, cells = simulators.ar1(moments=number), []
        for estimator, budget, paper in ((ss.NNE(), 1000, nne), (ss.SMM(), None, smm)):
            study, _ = timed(
                ss.coverage, timed(estimator.fit, model, budget)[0], {"beta": 0.6}, 1000
            )
            cells += ["{bias:.3f}, {rmse:.4f}".format(**study.table.loc["beta"]), paper]
        row(number, *cells)


def search():
    from search_costs import TRUTH, corner, free_search

    header("Moments", "RMSE", "Paper", "SD over spread", "Over RMSE", "One estimate", "Free search")
    truth, keys = np.hstack(list(TRUTH.values())), jax.random.split(jax.random.key(0), 100)
    for moments, paper in TABLE_5.items():
        jax.clear_caches()
        model = simulators.consumer_search(moments=moments)
        datasets = [model.simulate(key, TRUTH) for key in keys]
        fit, fitting = timed(ss.NNE(drop=corner).fit, model, 10_000)
        seconds = fitting + timed(fit.infer, datasets[0])[1]
        results = fit.infer_many(datasets, progress=False)
        estimates, sds = np.transpose(
            [one.summary()[["estimate", "sd"]] for one in results], (2, 0, 1)
        )
        squares, ratios = ((estimates - truth) ** 2).sum(1), sds.mean(0) / estimates.std(0, ddof=1)
        honest = sds.mean(0) / np.mean((estimates - truth) ** 2, 0) ** 0.5
        rmse, rise = squares.mean() ** 0.5, jax.jit(free_search(model))
        rises = [
            rise(key, {name: draws.mean((0, 1)) for name, draws in one.draws.items()})[
                "buy_rate_rise"
            ]
            for key, one in zip(keys, results, strict=True)
        ]
        row(
            moments,
            f"{rmse:.3f} ({squares.std() / 20 / rmse:.3f})",
            paper,
            f"{ratios.min():.2f} to {ratios.max():.2f}, mean {ratios.mean():.2f}",
            f"{honest.min():.2f} to {honest.max():.2f}, mean {honest.mean():.2f}",
            f"{seconds:.0f} s",
            f"{np.mean(rises):.3f}",
        )
    actual = np.mean([rise(key, TRUTH)["buy_rate_rise"] for key in keys])
    print(f"\nAt the truth, free search raises the buy rate by {actual:.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["autoregression", "search"])
    only = parser.parse_args().only
    start()
    for study in (search, autoregression):
        if only in (None, study.__name__):
            study()
