"""Estimates on real data. Each table's docstring says where its files come from."""

import numpy as np
import pandas as pd
from demo import sp500_returns
from workhorses import bus_posterior

import sbi_struct as ss
import simulators
from benchmarks.common import estimates, reference_data, warned, with_sds
from benchmarks.peers import volatility_nuts
from benchmarks.tables import cases, size, table

# The true values of Creel's DSGE, the means and sds of his chain, and the RMSE of his CUE.
DSGE = pd.DataFrame(
    {
        "truth": [0.99, 2.0, 0.9, 0.02, 0.7, 0.01, 1 / 3],
        "mean": [0.9908, 2.006, 0.9006, 0.0203, 0.802, 0.0108, 0.3356],
        "sd": [0.0005, 0.085, 0.0085, 0.0013, 0.047, 0.0007, 0.0016],
        "rmse": [0.000, 0.085, 0.008, 0.001, 0.055, 0.001, 0.001],
    },
    ["beta", "gamma", "rho_z", "sigma_z", "rho_eta", "sigma_eta", "n_ss"],
)
# The S&P 500's means and sds given the 11 statistics, by rejection from 8 million simulations.
REJECTION = [0.558, 0.926, 0.504], [0.125, 0.038, 0.109]


def _row(title, result):
    checks = {"Stated error": f"{result.error.max():.2f}", "p": f"{result.p_value:.3f}"}
    return {"": title} | estimates(result) | checks | {"Warnings": warned(result)}


def _reference(title, model, means, sds):
    return {"": title} | dict(zip(model.prior, with_sds(means, sds), strict=True))


@table(minutes=1.5)
def buses():
    """buses.csv is Rust's group 4, as OpenSourceEconomics/ruspy prepares it."""
    data = reference_data("buses.csv")
    model = simulators.bus_replacement(data)
    ranges = {name: (float(one.low), float(one.high)) for name, one in model.prior.items()}
    return pd.DataFrame(
        [
            _reference("Exact", model, *bus_posterior(data, ranges, size(60, 8))),
            _row("`ss.estimate`", ss.estimate(model, data, simulations=size(None, 3000))),
            _row("`NNE`", ss.NNE().fit(model).infer(data)),
        ]
    )


@table(minutes=3)
def sp500():
    """The demo's returns, which come with the arch package."""
    y, model = sp500_returns().to_numpy(), simulators.stochastic_volatility()
    result = ss.estimate(model, y, simulations=size(None, 5000))
    chains = volatility_nuts.full_likelihood(model, y, size(1000, 4))
    rows = [
        _reference("Full likelihood", model, chains.mean(), chains.std()),
        _reference("Rejection", model, *REJECTION),
        _row("`ss.estimate`", result),
    ]
    runs = ss.simulate(model, size(120_000, 3000))
    for title, determinant in cases({"CUE": False, "With determinant": True}.items()):
        rows.append(
            _row(title, ss.NeuralMSM(log_determinant=determinant).fit(model, runs).infer(y))
        )
    return pd.DataFrame(rows)


@table(minutes=3)
def expedia():
    """expedia_searches.csv.gz has Wei and Jiang's 897 searches, as `consumer_search` takes them.

    They are data_Expedia_Kaggle2.mat in pnnehome/code_matlab.
    """
    data = reference_data("expedia_searches.csv.gz")
    model, columns = simulators.consumer_search(data), {}
    for seed in cases(range(2)):
        result = ss.estimate(model, data, simulations=size(30_000, 6000), seed=seed)
        column = _row(f"Seed {seed}", result)
        if "discounts" in result.diagnostics:
            name = (errors := result.diagnostics["discounts"]["error_sds"]).abs().idxmax()
            column["Most discounted"] = f"`{name}`, {errors[name]:+.1f} sds"
        columns[column.pop("")] = column
    return pd.DataFrame(columns).reset_index(names="")


@table(minutes=4)
def scf():
    """Both files are as econ-ark/EstimatingMicroDSOPs prepares them.

    scf_wealth.csv has wealth_income_ratio, age_group and weight. life_cycle_profile.csv has the
    calibration of Carroll and Cagetti, as `life_cycle` takes it.
    """
    medians, covariance = ss.stats.panel_moments(
        reference_data("scf_wealth.csv"),
        medians={"median": "wealth_income_ratio"},
        weights="weight",
        by="age_group",
    )
    given = {"statistics": medians, "covariance": covariance}
    profile = reference_data("life_cycle_profile.csv")
    model = simulators.life_cycle(profile, households=size(1000, 100))
    posterior = ss.estimate(model, simulations=size(4000, 1000), **given)
    point = ss.MomentNetworks().fit(model, size(3000, 300)).infer(**given)
    return pd.DataFrame([_row("`ss.estimate`", posterior), _row("`MomentNetworks`", point)])


@table(minutes=5)
def dsge():
    """dsge_sample.csv is DSGE/dsgedata.txt of mcreel/SNM v1.2, with the header y,c,n,r,w."""
    data = reference_data("dsge_sample.csv")
    fit = ss.NeuralMSM().fit(simulators.dsge(), 60_000)
    ours = estimates(fit.infer(data, verify=size(True, False)), ".4f")
    truth = DSGE["truth"].to_dict()
    study = ss.coverage(fit, truth, size(200, 2), verify=False).table
    pairs = zip(study["rmse"], DSGE["rmse"], strict=True)
    return pd.DataFrame(
        {
            "Truth": [f"`{name}` {value:.3g}" for name, value in truth.items()],
            "Creel": with_sds(DSGE["mean"], DSGE["sd"], "g"),
            "Ours": [ours[name] for name in truth],
            "RMSE (paper)": [f"{rmse:.4f} ({theirs:.3f})" for rmse, theirs in pairs],
            "Coverage": np.char.mod("%.3f", study["coverage_95"]),
        }
    )
