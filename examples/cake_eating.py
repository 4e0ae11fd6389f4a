"""Cake eating with log utility, by deep policy iteration and on a grid. The answer is 1 - beta."""

import warnings

import jax.numpy as jnp
import numpy as np

import sbi_struct as ss

PROBLEM = ss.solvers.BellmanProblem(
    parameters={"beta": (0.85, 0.97)},
    states={"log_cake": (-12, 0)},
    controls={"eaten": (0, 1)},
    transition=lambda s, c, e, p: {"log_cake": s["log_cake"] + jnp.log(1 - c["eaten"])},
    reward=lambda s, c, p: s["log_cake"] + jnp.log(c["eaten"]),
    discount=lambda p: p["beta"],
)
# A cake has no typical size to simulate, so the net trains on the whole region.
SOLVER = ss.solvers.BellmanSolver(simulated=0)


def main():
    # Any region is left in the end, as the cake shrinks. This one holds its first 50 years.
    warnings.filterwarnings("ignore", ".*outside the region", ss.InferenceWarning)
    policy, cakes = SOLVER.solve(PROBLEM), {"log_cake": np.log([0.01, 0.1, 1])}
    print("Share eaten of cakes of size 0.01, 0.1 and 1")
    for beta in (0.85, 0.9, 0.95):
        net = policy(cakes, {"beta": beta})["eaten"]
        grid = ss.solvers.GridSolver().solve(PROBLEM, {"beta": beta})(cakes)["eaten"]
        print(f"beta = {beta:.2f}: exact {1 - beta:.5f}, net {net.round(5)}, grid {grid.round(5)}")


if __name__ == "__main__":
    main()
