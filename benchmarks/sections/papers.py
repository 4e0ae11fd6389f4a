"""The methods beside their papers' own tables."""

import classical
import jax
import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc
from search_costs import TRUTH, corner

import sbi_struct as ss
import simulators
from benchmarks.common import CREEL, timed
from benchmarks.tables import cases, size, table
from simulators import _consumption_saving as saving

BANDS = {90: (0.864, 0.932), 95: (0.924, 0.974), 99: (0.976, 1.0)}  # Creel's, for 500 replications
# The RMSE in his CUE columns. The paper's mixture rows are in the order of its code, not of their
# labels; the figure for p is from the author's saved replications.
CREEL_RMSE = {
    "stochastic_volatility": ("Volatility", [0.076, 0.086, 0.105]),
    "arma": ("ARMA", [0.047, 0.068, 0.084]),
    "normal_mixture": ("Mixture", [0.018, 0.089, 0.020, 0.065, 0.025]),
}
# Wei and Jiang's RMSE of NNE and of SMM, by row of their Table 2, and for 46 moments in Table 5.
TABLE_2 = {1: (0.091, 0.093), 3: (0.091, 0.099), 6: (0.096, 0.135)}
TABLE_5 = 0.311
# Pascal's median Euler errors, by the number of income components.
PASCAL = {2: None, 10: 0.0033, 100: 0.0086}
SAVERS = [{"beta": b, "gamma": g} for b, g in [(0.9, 2.0), (0.87, 1.6), (0.915, 2.9)]]


@table(minutes=5)
def creel():
    """Creel's (2021) study of `NeuralMSM` on his three test models."""
    rows = []
    for name, (title, published) in cases(CREEL_RMSE.items()):
        fit = ss.NeuralMSM().fit(getattr(simulators, name)())
        found = ss.coverage(fit, CREEL[name], size(500, 2)).table
        for (parameter, ours), theirs in zip(found.iterrows(), published, strict=True):
            shares = []
            for level, (low, high) in BANDS.items():
                share = ours[f"coverage_{level}"]
                shares.append(f"{share:.3f}" if low <= share <= high else f"**{share:.3f}**")
            rmse = f"{ours['rmse']:.4f} ({theirs:.3f})"
            rows.append([f"{title} `{parameter}`", rmse, ", ".join(shares)])
    return pd.DataFrame(rows, columns=["Parameter", "RMSE (paper)", "Coverage at 90, 95, 99%"])


@table(minutes=1.5)
def wei_jiang_autoregression():
    """Rows of Wei and Jiang's (2024) Table 2."""
    rows, truth, count = [], {"beta": 0.6}, size(1000, 4)
    for number, published in cases(TABLE_2.items()):
        model = simulators.ar1(moments=number)
        studies = (
            ss.coverage(ss.NNE().fit(model, 1000), truth, count, verify=False),
            ss.coverage(ss.SMM().fit(model), truth, count),
        )
        pairs = zip(studies, published, strict=True)
        rows.append([number, *(f"{one.table['rmse'].item():.4f} ({rmse})" for one, rmse in pairs)])
    return pd.DataFrame(rows, columns=["Row", "`NNE`: RMSE (paper)", "`SMM`: RMSE (paper)"])


@table(minutes=1)
def wei_jiang_search():
    """Their Table 5, for consumer search with 46 moments."""
    model, truth = simulators.consumer_search(), np.hstack(list(TRUTH.values()))
    keys = jax.random.split(jax.random.key(0), size(100, 2))
    fit = ss.NNE(drop=corner).fit(model, size(10_000, 600))
    results = fit.infer_many([model.simulate(key, TRUTH) for key in keys], verify=False)
    means, sds = np.transpose([one.summary()[["estimate", "sd"]] for one in results], (2, 0, 1))
    squares = (means - truth) ** 2
    rmse = squares.sum(1).mean() ** 0.5
    standard_error = squares.sum(1).std() / len(keys) ** 0.5 / (2 * rmse)
    ratios = sds.mean(0) / squares.mean(0) ** 0.5
    row = {
        "RMSE (standard error)": f"{rmse:.3f} ({standard_error:.3f})",
        "Paper": TABLE_5,
        "Reported sd over RMSE": f"{ratios.min():.2f} to {ratios.max():.2f}",
    }
    return pd.DataFrame([row])


def _households(policy, p, count):
    panel = policy.simulate(jax.random.key(1), p, 1, agents=count)
    return {name: np.asarray(series[:, 0]) for name, series in panel.items()}


def _euler_errors(policy, p, components):
    """|1 - beta R E[u'(c')] / u'(c)| off the limit, with 4,096 scrambled Sobol shocks a state.

    The law of motion is written out here, so that only the policy is shared with training.
    """
    rho, sigma = saving.income_process(components)
    e = special.ndtri(qmc.Sobol(components + 2, rng=0).random(2048))
    e, now = np.vstack([e, -e]), _households(policy, p, size(200, 10))
    states = (now[name] for name in ("log_w", "r", "delta", "income", "c"))
    for log_w, r, delta, income, c in zip(*states, strict=True):
        r_next, delta_next = 0.2 * r + 0.02 * e[:, 0], 0.2 * delta + 0.02 * e[:, 1]
        income_next, gross = rho * income + sigma * e[:, 2:], 1.04 * np.exp(r_next)
        wealth = (np.exp(log_w) - c) * gross + np.exp(income_next.sum(1))
        s = {"log_w": np.log(wealth), "r": r_next, "delta": delta_next, "income": income_next}
        marginal = np.exp(delta_next - delta) * (c / np.asarray(policy(s, p)["c"])) ** p["gamma"]
        if c < np.exp(log_w) * (1 - 1e-12):
            yield abs(1 - p["beta"] * np.mean(gross * marginal))


def _against_grid(policy, p, components):
    s, process = _households(policy, p, 4000), saving.income_process(components)
    points = size((9, 17), (3, 5))
    exact = classical.saving_consumption(p["beta"], p["gamma"], *process, points=points)
    exogenous = np.column_stack([s["r"], s["delta"], s["income"]])
    return np.abs(s["c"] / exact(np.exp(s["log_w"]), exogenous) - 1)


@table(minutes=5)
def pascal():
    """Pascal's (2023) saving under a borrowing limit, by bias-corrected Monte Carlo."""
    rows = []
    for components, published in cases(PASCAL.items()):
        policy, seconds = timed(saving.SOLVER.solve, saving.problem(components))
        found = [error for p in cases(SAVERS) for error in _euler_errors(policy, p, components)]
        rows.append(
            {
                "States": 3 + components,
                "Training": f"{seconds:.0f} s",
                "Median error": f"{np.median(found):.1e}",
                "Paper": published and f"{published:.1e}",
            }
        )
        if components == 2:  # no grid holds more
            gaps = np.hstack([_against_grid(policy, p, components) for p in cases(SAVERS)])
            rows[-1]["Consumption: mean, worst"] = f"{gaps.mean():.2%}, {gaps.max():.1%}"
    return pd.DataFrame(rows)
