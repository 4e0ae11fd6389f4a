"""Work or retire, and save: backward induction against DC-EGM.

Needs `pip install dcegm`, whose example of Iskhakov et al. (2017) is the model in `workhorses.py`.
"""

import time

import dcegm
import jax
import jax.numpy as jnp
import numpy as np
from common import header, row, start, timed
from dcegm import toy_models
from workhorses import RETIREMENT, RETIREMENT_PARAMS

import sbi_struct as ss


def theirs(s):
    """A worker's chance of working on, and consumption as [state, retire or work]."""
    name = "dcegm_paper_retirement_with_shocks"
    params, specs, config = toy_models.load_example_params_model_specs_and_config(name)
    config["continuous_states"]["assets_end_of_period"] = 400 * jnp.linspace(0, 1, 2000) ** 2
    config["n_quad_points"] = 15
    functions = toy_models.load_example_model_functions("dcegm_paper")
    solved = dcegm.setup_model(model_config=config, model_specs=specs, **functions).solve(params)
    states = {"period": (s["age"] - 20).astype(int), "assets_begin_of_period": s["wealth"]}
    states["lagged_choice"] = np.zeros_like(states["period"])
    working = solved.choice_probabilities_for_states(dict(states))[:, 0]  # their choice 0 is work
    return working, solved.choice_policies_for_states(dict(states))[:, ::-1]


def main():
    p = RETIREMENT_PARAMS
    start()
    solved = {"`GridSolver`": timed(ss.solvers.GridSolver().solve, RETIREMENT, p)}
    solved["The same, with 2,000 points"] = timed(
        ss.solvers.GridSolver(points=2000).solve, RETIREMENT, p
    )
    lives = jax.device_get(solved["`GridSolver`"][0].simulate(jax.random.key(0), p, 25, agents=500))
    s = {name: lives[name][lives["retired"] == 0] for name in ("age", "retired", "wealth")}
    began = time.perf_counter()
    working, consumption = theirs(s)
    print(f"dcegm took {time.perf_counter() - began:.0f} s. {len(working):,} workers' states.")
    columns = "Chance of working: mean gap", "Largest", "Consumption: mean gap", "99%"
    header("Solver", *columns, "Bellman error", "Time")
    for name, (policy, seconds) in solved.items():
        chance = np.abs(policy.probabilities(s, p)[:, 1] - working)
        spent = np.abs(policy(s, p)["c"] / consumption - 1)
        gaps = f"{chance.mean():.5f}", f"{chance.max():.4f}", f"{spent.mean():.2%}"
        error = f"{policy.errors.loc['simulated', 'mean']:.1e}"
        row(name, *gaps, f"{np.quantile(spent, 0.99):.2%}", error, f"{seconds:.0f} s")
    for policy, _ in solved.values():
        print(*policy.warnings, sep="\n")


if __name__ == "__main__":
    main()
