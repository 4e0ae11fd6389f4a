"""Three backends side by side, on S&P 500 returns and on a growth model solved by a policy net.

Run with `make demo`. The figures are written to `output/`.
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import sp500

import sbi_struct as ss
import simulators


def sp500_returns(n=500):
    """The last `n` daily percent returns that the arch package ships."""
    return 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-n:]


def estimate(model, data, simulations):
    """Changing method is changing one word. The two nets can share their simulations."""
    runs = ss.simulate(model, simulations)
    results = {
        "NNE": ss.NNE().fit(model, runs).infer(data),
        "NeuralMSM": ss.NeuralMSM().fit(model, runs).infer(data),
        "GPSurrogate": ss.GPSurrogate().fit(model).infer(data),
    }
    for result in results.values():
        print(result, end="\n\n")
    return results


def side_by_side(results):
    def cell(row):
        return f"{row['estimate']:.3f} [{row['lower']:.3f}, {row['upper']:.3f}]"

    return pd.DataFrame({name: one.summary().apply(cell, axis=1) for name, one in results.items()})


def draw(results, path):
    """The posteriors overlaid, by ArviZ, whose plotting functions changed in version 1."""
    converted = {name: result.to_arviz() for name, result in results.items()}
    import arviz as az

    size = (4 * len(results["NNE"].draws), 3.2)
    if az.__version__.startswith("0."):
        az.plot_density(
            list(converted.values()),
            data_labels=list(converted),
            hdi_prob=0.99,
            shade=0.15,
            figsize=size,
            textsize=11,
        )
        plt.gcf().axes[0].legend(loc="upper left", bbox_to_anchor=(0, -0.12), ncols=3)
    else:
        hidden = dict.fromkeys(
            ["credible_interval", "point_estimate", "point_estimate_text"], False
        )
        plot = az.plot_dist(converted, visuals=hidden, figure_kwargs={"figsize": size})
        plot.add_legend("model")
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=130, bbox_inches="tight")
    print(f"Figure: {path}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output, start = parser.parse_args().output, time.perf_counter()
    warnings.simplefilter("ignore", ss.InferenceWarning)  # each is printed with its table

    returns = sp500_returns()
    first, last = returns.index[[0, -1]].date
    print(f"Stochastic volatility: S&P 500 returns, {first} to {last}\n")
    results = estimate(simulators.stochastic_volatility(n=len(returns)), returns, 120_000)
    print(side_by_side(results).to_string(), end="\n\n")
    print(ss.predictive_check(results["NeuralMSM"]), end="\n\n")
    draw(results, output / "volatility.png")

    truth = {"beta": 0.96, "rho": 0.9}
    print(f"Brock-Mirman through its policy net: 200 periods simulated at {truth}\n")
    model = simulators.brock_mirman(n=200)
    results = estimate(model, model.simulate(jax.random.key(0), truth), 40_000)
    print(side_by_side(results).assign(truth=pd.Series(truth)).to_string(), end="\n\n")
    draw(results, output / "brock_mirman.png")
    print(f"Done in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
