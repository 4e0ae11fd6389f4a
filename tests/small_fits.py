"""The smallest fit of each estimator and solver, for counting what a loop of them keeps."""

import itertools
from dataclasses import replace

import jax
from known import quietly
from stored import BELLMAN, EULER, MODEL

import sbi_struct as ss

LEVELS = itertools.count(0, 0.001)
NETS = {"hidden": (8,), "steps": 40}
OPTIONS = {
    "NNE": NETS | {"ensemble": 1},
    "NPE": NETS | {"ensemble": 1},
    "NeuralMSM": NETS | {"draws": 50, "check_simulations": 0},
    "GPSurrogate": {"points": 10, "infer_points": 0, "draws": 50},
    "SMM": {"starts": 2},
    "MomentNetworks": NETS | {"folds": 2, "starts": 2},
}
SOLVERS = {
    "EulerSolver": {
        "hidden": (4,),
        "steps": 200,
        "finish_steps": 2,
        "finish_points": 100,
        "nodes": 2,
    },
    "BellmanSolver": {"hidden": (4,), "steps": 400, "finish_steps": 0, "nodes": 2},
    "GridSolver": {"points": 9, "choices": 9, "zoom": 0, "nodes": 2},
}


def new_subject(name):
    """A model or a problem that nothing has been compiled for."""
    if name == "EulerSolver":
        return replace(EULER)
    if name in SOLVERS:
        level = next(LEVELS)
        return replace(BELLMAN, reward=lambda s, c, p: BELLMAN.reward(s, c, p) + level)
    return replace(MODEL, simulate=lambda key, p: MODEL.simulate(key, p))


def small_fit(name, subject, seed):
    """Fit and infer, or solve and simulate. True if that gave numbers."""
    if name not in SOLVERS:
        fit = quietly(getattr(ss, name)(**OPTIONS[name]).fit, subject, 300, seed)
        return quietly(fit.infer, [0.2, 0.4]).summary()["estimate"].notna().all()
    solver, params = getattr(ss.solvers, name)(**SOLVERS[name]), {"beta": 0.8}
    policy = quietly(solver.solve, subject, params if name == "GridSolver" else seed)
    return (policy.simulate(jax.random.key(seed), params, 5, burn_in=0)["kept"] > 0).all()
