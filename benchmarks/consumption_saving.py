"""Saving under a borrowing limit with 5, 13 and 103 states, by bias-corrected Monte Carlo."""

import jax
import numpy as np
from common import header, row, start, timed
from scipy import special
from scipy.stats import qmc

from simulators import _consumption_saving as saving

PARAMETERS = [{"beta": b, "gamma": g} for b, g in [(0.9, 2.0), (0.87, 1.6), (0.915, 2.9)]]


def states(policy, p, n):
    panel = policy.simulate(jax.random.key(1), p, 1, agents=n)
    return {name: np.asarray(series[:, 0]) for name, series in panel.items()}


def euler_errors(policy, p, components):
    """|1 - beta R E[u'(c')] / u'(c)| off the limit, with 4,096 scrambled Sobol shocks a state.

    The law of motion is written out here, so that only the policy is shared with training.
    """
    rho, sigma = saving.income_process(components)
    e = special.ndtri(qmc.Sobol(components + 2, rng=0).random(2048))
    e, now = np.vstack([e, -e]), states(policy, p, 200)
    for log_w, r, delta, income, c in zip(*now.values(), strict=True):
        r_next, delta_next = 0.2 * r + 0.02 * e[:, 0], 0.2 * delta + 0.02 * e[:, 1]
        income_next, gross = rho * income + sigma * e[:, 2:], 1.04 * np.exp(r_next)
        wealth = (np.exp(log_w) - c) * gross + np.exp(income_next.sum(1))
        s = {"log_w": np.log(wealth), "r": r_next, "delta": delta_next, "income": income_next}
        marginal = np.exp(delta_next - delta) * (c / np.asarray(policy(s, p)["c"])) ** p["gamma"]
        if c < np.exp(log_w) * (1 - 1e-12):
            yield abs(1 - p["beta"] * np.mean(gross * marginal))


def against_grid(policy, p, components):
    import classical

    s, process = states(policy, p, 4000), saving.income_process(components)
    exact = classical.saving_consumption(p["beta"], p["gamma"], *process, points=(9, 17))
    exogenous = np.column_stack([s["r"], s["delta"], s["income"]])
    return np.abs(s["c"] / exact(np.exp(s["log_w"]), exogenous) - 1)


def main():
    start()
    header(
        "States",
        "Training",
        "Off the limit",
        "Euler error: median, mean",
        "Against a grid",
    )
    for components in (2, 10, 100):
        policy, seconds = timed(saving.SOLVER.solve, saving.problem(components))
        errors, gaps = [e for p in PARAMETERS for e in euler_errors(policy, p, components)], ""
        if components == 2:
            found = np.concatenate([against_grid(policy, p, components) for p in PARAMETERS])
            gaps = f"mean {found.mean():.2%}, worst {found.max():.1%}"
        row(
            3 + components,
            f"{seconds:.0f} s",
            f"{len(errors) / 600:.0%}",
            f"{np.median(errors):.1e}, {np.mean(errors):.1e}",
            gaps,
        )


if __name__ == "__main__":
    main()
