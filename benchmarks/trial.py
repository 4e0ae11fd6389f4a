"""Tiny nets and budgets, with which a trial shows that a table's code runs."""

from dataclasses import replace
from functools import partialmethod

import sbi_struct as ss

SIMULATIONS = 3000
NET = {"hidden": (32,), "steps": 400}
ESTIMATORS = {
    ss.NNE: NET | {"ensemble": 1},
    ss.NPE: NET | {"ensemble": 1},
    ss.NeuralMSM: NET | {"draws": 200},
    ss.GPSurrogate: {"points": 20, "infer_points": 12, "rounds": 1, "draws": 200},
    ss.MomentNetworks: NET | {"folds": 2, "starts": 4},
    ss.SMM: {"starts": 1, "replicates": 10},
}
SOLVER = {"hidden": (12, 12), "steps": 400, "finish_steps": 0}


def shrink() -> None:
    """Change the estimators and solvers for the rest of this process."""

    def fit(self, original, model, simulations=None, *rest, **options):
        if simulations is None and not isinstance(self, ss.GPSurrogate):
            simulations = SIMULATIONS
        if isinstance(simulations, int):
            simulations = min(simulations, SIMULATIONS)
        small = replace(self, **ESTIMATORS[type(self)])
        return original(small, model, simulations, *rest, **options)

    def solve(self, original, *rest, **options):
        return original(replace(self, **SOLVER), *rest, **options)

    for estimator in ESTIMATORS:
        estimator.fit = partialmethod(fit, estimator.fit)
    for solver in (ss.solvers.EulerSolver, ss.solvers.BellmanSolver):
        solver.solve = partialmethod(solve, solver.solve)
