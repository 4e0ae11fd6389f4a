"""Stochastic growth with log utility, estimated on US quarterly data for 1959-2009, and checked.

The data is statsmodels' macrodata, which Skipper Seabold compiled from FRED.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
import pandas as pd
from statsmodels.datasets import macrodata

import sbi_struct as ss

ALPHA, BETA, DELTA = 0.36, 0.99, 0.025
RANGES = {"rho": (0.9, 0.999), "sigma": (0.005, 0.02)}
STEADY_K = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))


def economy(s, c):
    k = STEADY_K * jnp.exp(s["log_k"])
    y = jnp.exp(s["log_z"]) * k**ALPHA
    return {"k": k, "y": y, "c": (1 - c["savings"]) * y, "i": c["savings"] * y}


def transition(s, c, e, p):
    now = economy(s, c)
    return {
        "log_z": p["rho"] * s["log_z"] + p["sigma"] * e["technology"],
        "log_k": jnp.log(((1 - DELTA) * now["k"] + now["i"]) / STEADY_K),
    }


def residual(s, c, s_next, c_next, p):
    now, later = economy(s, c), economy(s_next, c_next)
    payoff = 1 - DELTA + ALPHA * later["y"] / later["k"]
    return 1 - BETA * payoff * now["c"] / later["c"]


PROBLEM = ss.solvers.EulerProblem(
    parameters=RANGES,
    states={"log_z": (-1, 1), "log_k": (-1.6, 1.6)},
    controls={"savings": (0, 1)},
    shocks=["technology"],
    transition=transition,
    residual=residual,
)


def volatilities(data):
    """Of growth rates about their means, so that neither trend nor units matter."""
    c, y = (jnp.diff(jnp.log(data[name])) for name in "cy")
    return {"output_sd": y.std(), "consumption_ratio": c.std() / y.std()}


def with_dynamics(data):
    c, i, y = (jnp.diff(jnp.log(data[name])) for name in "ciy")
    return volatilities(data) | {
        "investment_ratio": i.std() / y.std(),
        "output_acf": ss.stats.autocorrelation(y)[0],
        "consumption_acf": ss.stats.autocorrelation(c)[0],
    }


def observed():
    """Per head. The model has no government or trade, so output is consumption plus investment."""
    table = macrodata.load_pandas().data
    c, i = table["realcons"] / table["pop"], table["realinv"] / table["pop"]
    return pd.DataFrame({"c": c, "i": i, "y": c + i})


def main():
    data = observed()
    policy = ss.solvers.EulerSolver(simulated=1).solve(PROBLEM, cache=True)

    def simulate(key, p):
        path = policy.simulate(key, p, n=len(data))
        return {name: series for name, series in economy(path, path).items() if name != "k"}

    prior = {name: dist.Uniform(*bounds) for name, bounds in RANGES.items()}
    print(policy)
    for summarize in (volatilities, with_dynamics):
        result = ss.NNE().fit(ss.Model(prior, simulate, summarize), 40_000).infer(data)
        print(f"\nStatistics: {summarize.__name__}", result, sep="\n")
    print("", ss.predictive_check(result), sep="\n")


if __name__ == "__main__":
    main()
