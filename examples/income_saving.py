"""Saving under a borrowing limit, with income that switches between two values.

A net solves the model for all parameter values, a grid refines it at one, and a panel of
households estimates the discount factor.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss

INTEREST = 1.02
INCOME = ss.solvers.MarkovChain(values=[0.5, 1.5], probabilities=[[0.8, 0.2], [0.1, 0.9]])


def cash(s):
    return INTEREST * s["assets"] + s["income"]


def utility(s, c, p):
    return ((cash(s) - c["saved"]) ** (1 - p["gamma"]) - 1) / (1 - p["gamma"])


PROBLEM = ss.solvers.BellmanProblem(
    parameters={"beta": (0.88, 0.94), "gamma": (1.5, 3)},
    states={"assets": (0, 8), "income": INCOME},
    controls=lambda s, p: {"saved": (0, cash(s))},
    binding={"saved": "lower"},
    transition=lambda s, c, e, p: {"assets": c["saved"]},
    reward=utility,
    discount=lambda p: p["beta"],
)
TRUTH = {"beta": 0.92, "gamma": 2.0}


def summarize(panel):
    assets, poor = panel["assets"], panel["income"] < 1
    log_c = jnp.log(cash(panel) - panel["saved"])
    return {
        "assets": jnp.stack([assets.mean(), assets.std()]),
        "assets_when_poor": jnp.sum(assets * poor) / poor.sum(),
        "growth_sd": jnp.diff(log_c).std(),
    }


def main():
    policy = ss.solvers.BellmanSolver().solve(PROBLEM)
    refined = ss.solvers.GridSolver().solve(PROBLEM, TRUTH, start=policy)
    print(policy, refined, sep="\n\n")
    poor = {"assets": np.array([0, 0.1, 0.5, 2, 5]), "income": 0.5}
    print(f"\nSaved from assets of {poor['assets']} when income is low")
    print("net ", policy(poor, TRUTH)["saved"].round(4))
    print("grid", refined(poor)["saved"].round(4), end="\n\n")

    model = ss.Model(
        prior={name: dist.Uniform(*bounds) for name, bounds in PROBLEM.parameters.items()},
        simulate=lambda key, p: policy.simulate(key, p, n=10, agents=100, burn_in=50),
        summarize=summarize,
    )
    data = refined.simulate(jax.random.key(0), TRUTH, n=10, agents=100, burn_in=50)
    print(f"Households simulated from the grid, at {TRUTH}")
    print(ss.NNE().fit(model.fix(gamma=2), simulations=10_000).infer(data))


if __name__ == "__main__":
    main()
