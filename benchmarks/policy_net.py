"""Policy nets at their defaults against closed forms, and against Adam alone at equal time."""

import itertools

import jax
import numpy as np
from common import header, row, start, timed

import sbi_struct as ss
from simulators import _neogrowth
from simulators._brock_mirman import ALPHA, bellman_problem, problem


def brock_mirman(policy, delta):
    """Relative errors in consumption, on paths at the corners and the middle of the prior."""
    import classical

    for i, (beta, rho) in enumerate(itertools.product([0.92, 0.96, 0.99], [0.5, 0.9, 0.99])):
        path = policy.simulate(jax.random.key(i), {"beta": beta, "rho": rho}, 1000)
        z, k = np.exp(path["log_z"]), np.exp(path["log_k"])
        c = (1 - path["kept"]) * (z * k**ALPHA + (1 - delta) * k)
        if delta == 1:
            yield c / ((1 - ALPHA * beta) * z * k**ALPHA) - 1
        else:
            yield c / classical.consumption(beta, rho, delta, z, k) - 1


def neogrowth(policy):
    for alpha, beta, sigma in itertools.product([0.2, 0.35, 0.5], [0.9, 0.95, 0.99], [0.5, 1.5]):
        path = policy.simulate(
            jax.random.key(0), {"alpha": alpha, "beta": beta, "sigma": sigma}, 1000
        )
        yield path["c"] / np.exp(path["log_y"]) / (1 - alpha * beta) - 1


def cake(policy):
    """Nothing pins the value at the lower edge, which the cake crosses, so that is shown apart."""
    cakes, beta = np.linspace(-12, 0, 121), np.linspace(0.85, 0.97, 13)[:, None]
    errors = np.abs(policy({"log_cake": cakes}, {"beta": beta})["eaten"] / (1 - beta) - 1)
    print(f"(Cakes below e^-10: {errors[:, cakes < -10].max():.1e})")
    return errors[:, cakes >= -10]


def main():
    import cake_eating

    def report(name, solver, stated, errors):
        jax.clear_caches()
        policy, seconds = timed(solver.solve, stated)
        worst = np.abs(list(errors(policy))).max()
        row(
            name,
            f"{seconds:.0f} s",
            f"{policy.errors.loc['simulated', 'mean']:.1e}",
            f"{worst:.1e}",
        )
        return seconds

    start()
    header("Model and solver", "Training", "Mean error on simulated states", "Worst in consumption")
    euler, partial, full = ss.solvers.EulerSolver, problem(0.1), lambda one: brock_mirman(one, 1)
    allowed = report("Brock-Mirman, Euler", euler(), partial, lambda one: brock_mirman(one, 0.1))
    short, long = (timed(euler(steps=n, finish_steps=0).solve, partial)[1] for n in (2000, 22_000))
    adam = euler(steps=int(2000 + 20_000 * (allowed - short) / (long - short)), finish_steps=0)
    report(f"Adam alone, {adam.steps:,} steps", adam, partial, lambda one: brock_mirman(one, 0.1))
    report("Full depreciation, Euler", euler(), problem(1.0), full)
    report("Full depreciation, Bellman", ss.solvers.BellmanSolver(), bellman_problem(1.0), full)
    report("Neogrowth, Euler", euler(), _neogrowth.problem(), neogrowth)
    report("Cake eating, Bellman", cake_eating.SOLVER, cake_eating.PROBLEM, cake)


if __name__ == "__main__":
    main()
