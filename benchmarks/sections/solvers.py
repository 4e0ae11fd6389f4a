"""Policies against closed forms and other methods of solution."""

from functools import partial
from itertools import product

import classical
import jax
import numpy as np
import pandas as pd
from workhorses import RETIREMENT, RETIREMENT_PARAMS

import sbi_struct as ss
from benchmarks.common import listed, timed
from benchmarks.sections.data import DSGE
from benchmarks.tables import cases, size, table
from simulators import _brock_mirman, _dsge, _krusell_smith, _neogrowth

DEN_HAAN = {"beta": 0.99, "delta": 0.025}
# Of log K' = log K* + b z + c (log K - log K*), by an endogenous grid and a histogram.
REFERENCE_LAW = 3.6734, 0.0027, 0.9643


def _growth_errors(policy, delta):
    """Relative errors in consumption, on paths at the corners and the middle of the prior."""
    alpha = _brock_mirman.ALPHA
    for i, (beta, rho) in enumerate(cases(product([0.92, 0.96, 0.99], [0.5, 0.9, 0.99]))):
        path = policy.simulate(jax.random.key(i), {"beta": beta, "rho": rho}, 1000)
        z, k = np.exp(path["log_z"]), np.exp(path["log_k"])
        c = (1 - path["kept"]) * (z * k**alpha + (1 - delta) * k)
        if delta == 1:
            yield c / ((1 - alpha * beta) * z * k**alpha) - 1
        else:
            yield c / classical.consumption(beta, rho, delta, z, k) - 1


def _neogrowth_errors(policy):
    for alpha, beta, sigma in cases(product([0.2, 0.35, 0.5], [0.9, 0.95, 0.99], [0.5, 1.5])):
        p = {"alpha": alpha, "beta": beta, "sigma": sigma}
        path = policy.simulate(jax.random.key(0), p, 1000)
        yield path["c"] / np.exp(path["log_y"]) / (1 - alpha * beta) - 1


def _dsge_errors(policy):
    """Against collocation, on one sample at the true values."""
    p = DSGE["truth"].to_dict()
    path = policy.simulate(jax.random.key(0), p, 160, burn_in=200)
    levels = jax.device_get(_dsge.economy(path, path, p))
    z, eta = np.exp(path["log_z"]), np.exp(path["log_eta"])
    yield levels["c"] / classical.dsge_consumption(p, z, eta, levels["k"]) - 1


@table(minutes=3.5)
def nets():
    """One net for a whole range of parameters."""
    euler, bellman = ss.solvers.EulerSolver(), ss.solvers.BellmanSolver()
    usual, full = _brock_mirman.problem(0.1), _brock_mirman.bellman_problem(1.0)
    rows = []
    for title, solver, problem, errors in (
        ("Brock-Mirman", euler, usual, partial(_growth_errors, delta=0.1)),
        ("Neogrowth", euler, _neogrowth.problem(), _neogrowth_errors),
        ("DSGE, seven parameters", _dsge.SOLVER, _dsge.problem(), _dsge_errors),
        ("Full depreciation, Bellman", bellman, full, partial(_growth_errors, delta=1)),
    ):
        policy, seconds = timed(solver.solve, problem)
        own, worst = policy.errors.loc["simulated", "mean"], np.abs(list(errors(policy))).max()
        rows.append([title, f"{seconds:.0f} s", f"{own:.1e}", f"{worst:.1e}"])
    return pd.DataFrame(rows, columns=["Model", "Training", "Own error", "Consumption"])


@table(minutes=1)
def retirement():
    """Work or retire, and save: backward induction against DC-EGM."""
    from benchmarks.peers import dcegm_retirement

    p = RETIREMENT_PARAMS
    solvers = {"Default": ss.solvers.GridSolver(), "2,000": ss.solvers.GridSolver(points=2000)}
    policies = {title: solver.solve(RETIREMENT, p) for title, solver in cases(solvers.items())}
    lives = jax.device_get(policies["Default"].simulate(jax.random.key(0), p, 25, agents=500))
    workers = {name: lives[name][lives["retired"] == 0] for name in ("age", "retired", "wealth")}
    working, consumption = dcegm_retirement.choices(workers, size(2000, 100))
    rows = []
    for title, policy in policies.items():
        chance = np.abs(policy.probabilities(workers, p)[:, 1] - working)
        spent = np.abs(policy(workers, p)["c"] / consumption - 1)
        gaps = listed([spent.mean(), np.quantile(spent, 0.99)], ".2%")
        rows.append([title, f"{chance.mean():.5f}, {chance.max():.4f}", gaps])
    columns = ["Points", "Chance of working: mean, worst", "Consumption: mean, 99%"]
    return pd.DataFrame(rows, columns=columns)


@table(minutes=2)
def krusell_smith():
    """One net's law of motion for capital, beside the reference's on the same shocks."""
    policy, seconds = timed(_krusell_smith.SOLVER.solve, _krusell_smith.problem())
    periods, households = size((4800, 10_000), (100, 100))

    @jax.jit
    def aggregates(key):
        panel = policy.simulate(key, DEN_HAAN, periods, agents=households, burn_in=200)
        return panel["z"][0], panel["K"][0], policy.forecast_path(panel, DEN_HAAN)["K"]

    z, K, believed = map(np.asarray, aggregates(jax.random.key(0, impl="philox4x32")))
    centre, slope, persistence = REFERENCE_LAW
    k, gaps = np.log(K) - centre, np.abs(np.log(believed / K))
    a, b, c = np.linalg.lstsq(np.c_[np.ones(periods), z, k][:-1], k[1:])[0]
    theirs = [k[0]]
    for shock in z[:-1]:
        theirs.append(slope * shock + persistence * theirs[-1])
    law, error = (
        listed([centre + a / (1 - c), b, c], ".4f"),
        listed([gaps.mean(), gaps.max()], ".2%"),
    )
    rows = [
        ["The net", f"{K.mean():.2f}", law, error, f"{seconds:.0f} s"],
        [
            "Reference",
            f"{np.exp(centre + np.array(theirs)).mean():.2f}",
            listed(REFERENCE_LAW, ".4f"),
        ],
    ]
    return pd.DataFrame(rows, columns=["", "Mean K", "Law", "Forecast: mean, worst", "Training"])
