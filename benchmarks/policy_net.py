"""The Brock-Mirman policy net: training time, Euler errors, and two independent solutions."""

import itertools

import jax
import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
from simulators._brock_mirman import ALPHA, problem


def main():
    import classical

    start()
    header(
        "Depreciation",
        "Training",
        "Euler error on simulated states: mean, max",
        "Worst relative error in consumption",
    )
    for delta in (0.1, 1.0):
        policy, seconds = timed(ss.solvers.EulerSolver().solve, problem(delta))
        worst = 0
        for i, (beta, rho) in enumerate(itertools.product([0.92, 0.96, 0.99], [0.5, 0.9, 0.99])):
            path = policy.simulate(jax.random.key(i), {"beta": beta, "rho": rho}, 1000)
            z, k = np.exp(path["log_z"]), np.exp(path["log_k"])
            c = (1 - path["kept"]) * (z * k**ALPHA + (1 - delta) * k)
            if delta == 1:
                other, source = (1 - ALPHA * beta) * z * k**ALPHA, "closed form"
            else:
                other, source = classical.consumption(beta, rho, delta, z, k), "endogenous grid"
            worst = max(worst, np.abs(c / other - 1).max())
        errors = policy.errors.loc["simulated"]
        row(
            delta,
            f"{seconds:.0f} s",
            f"{errors['mean']:.1e}, {errors['max']:.1e}",
            f"{worst:.1e} ({source})",
        )


if __name__ == "__main__":
    main()
