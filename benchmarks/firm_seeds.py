"""The firm's nets at their defaults, from ten seeds."""

from common import header, row, start, timed

import sbi_struct as ss
from simulators._firm_dynamics import SIZES, Version


def main():
    start()
    size = SIZES["cpu", "continuous"]
    problem = Version(size).problem
    header("Seed", "Bellman error on simulated states: mean", "Median", "Warnings")
    for seed in range(10):
        try:
            policy = timed(size.net_solver.solve, problem, seed)[0]
        except ss.ModelError as error:
            row(seed, error, "", "")
        else:
            errors = policy.errors.loc["simulated", ["mean", "median"]]
            row(seed, *(f"{error:.3f}" for error in errors), len(policy.warnings))


if __name__ == "__main__":
    main()
