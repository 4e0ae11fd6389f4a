"""Running the manual's code and the examples as they are written, but on small budgets."""

import re
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pandas as pd

import sbi_struct as ss
from sbi_struct.inference.estimator import BaseEstimator
from sbi_struct.solvers.neural.solver import NeuralSolver

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SIMULATIONS, REPLICATIONS = 5000, 20
NET = {"hidden": (32,), "steps": 800}
OPTIONS = {
    ss.NNE: NET | {"ensemble": 1},
    ss.NPE: {"steps": 800},
    ss.NeuralMSM: NET | {"draws": 200},
    ss.GPSurrogate: {"points": 20, "infer_points": 12, "rounds": 1, "draws": 200},
    ss.MomentNetworks: NET | {"folds": 2, "starts": 4},
    ss.SMM: {"starts": 2},
    ss.solvers.EulerSolver: {"steps": 1000, "finish_steps": 60, "finish_points": 400},
    ss.solvers.BellmanSolver: {"steps": 2500, "finish_steps": 300, "finish_points": 500},
}


def blocks(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def shrink(patch, cap=True):
    """Cap every budget, if `cap`. What is solved and inferred is kept in the lists returned."""
    made = SimpleNamespace(policies=[], results=[])

    def wrap(owner, name, call, kept=None):
        def wrapper(*given, **options):
            found = call(original, *given, **options)
            if kept is not None:
                kept.append(found)
            return found

        original = getattr(owner, name)
        patch.setattr(owner, name, wrapper)

    def fit(original, self, model, simulations=None, *rest, **options):
        if not isinstance(self, ss.GPSurrogate) and not isinstance(simulations, ss.Simulations):
            simulations = min(simulations or SIMULATIONS, SIMULATIONS)
        return original(replace(self, **OPTIONS[type(self)]), model, simulations, *rest, **options)

    def solve(original, self, *rest, **options):
        return original(replace(self, hidden=(12,), **OPTIONS[type(self)]), *rest, **options)

    def unchanged(original, *given, **options):
        return original(*given, **options)

    wrap(ss.Fit, "infer", unchanged, made.results)
    wrap(ss, "estimate", unchanged, made.results)
    if not cap:
        return made
    wrap(BaseEstimator, "fit", fit)
    wrap(ss, "estimate", lambda run, *given, **rest: run(*given, **rest | {"simulations": 8000}))
    wrap(NeuralSolver, "solve", solve, made.policies)
    wrap(ss.solvers.GridSolver, "solve", unchanged, made.policies)
    wrap(ss, "simulate", lambda run, model, n, **rest: run(model, min(n, SIMULATIONS), **rest))
    wrap(ss, "importance", lambda run, model: run(model, SIMULATIONS))
    wrap(ss, "coverage", lambda run, fit, truth, *_, **rest: run(fit, truth, REPLICATIONS, **rest))
    wrap(ss.Fit, "calibrated", lambda run, fit: run(fit, 2 * SIMULATIONS))
    wrap(ss, "coverage_map", lambda run, fit, **rest: run(fit, 0.9, 10 * REPLICATIONS, **rest))
    wrap(ss, "calibration", lambda run, fit: run(fit, REPLICATIONS))
    wrap(ss, "bootstrap", lambda run, result, _: run(result, REPLICATIONS))
    wrap(ss, "counterfactual", lambda run, result, of, **_: run(result, of, REPLICATIONS))
    wrap(ss, "identification", lambda run, result: run(result, points=9))
    return made


def near(result, truth, sds=4):
    """Whether each estimate is within that many of its sds of the truth, and was learned from data.

    The prior is within four sds of any value, so the sd must also be under half of the prior's.
    """
    table, space = result.summary().loc[list(truth)], result.model.space.whole
    prior = pd.DataFrame(space.values_of(space.reference), columns=space.layout.labels)
    close = (abs(table["estimate"] - list(truth.values())) / table["sd"]).between(1e-12, sds)
    return close.all() and (table["sd"] < prior[list(truth)].std() / 2).all()
