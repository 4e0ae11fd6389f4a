"""Saving under a borrowing limit, with any number of income components (Pascal 2023)."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

RANGES = {"beta": (0.86, 0.92), "gamma": (1.5, 3.0)}
INTEREST = 1.04
RHO, SIGMA = 0.2, 0.02  # of the shocks to the return and to patience
INCOME_SIGMA = 0.15  # of the sum of the components' innovations


def income_process(components: int) -> tuple[np.ndarray, float]:
    """Each component's persistence, spread between 0.9 and 0.5, and the sd of its innovation."""
    return 0.9 - 0.4 * (np.arange(components) + 0.5) / components, INCOME_SIGMA / components**0.5


def problem(components: int) -> ss.solvers.EulerProblem:
    """The household's problem (9): utility exp(delta) c^(1 - gamma) / (1 - gamma), with c ≤ w."""
    rho, sigma = income_process(components)

    def region(rho: np.ndarray | float, sigma: float) -> tuple[np.ndarray, np.ndarray]:
        spread = 6 * sigma / np.sqrt(1 - rho**2)  # with 100 components, five sds would be reached
        return -spread, spread

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        r = RHO * s["r"] + SIGMA * e["r"]  # (10), the shock to the return
        delta = RHO * s["delta"] + SIGMA * e["delta"]  # (10), the shock to patience
        income = s["income"] * rho + sigma * e["income"]  # (10), the components p of log income
        y = jnp.exp(income.sum())
        w = (jnp.exp(s["log_w"]) - c["c"]) * INTEREST * jnp.exp(r) + y  # the budget constraint
        return {"log_w": jnp.log(w), "r": r, "delta": delta, "income": income}

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Named:
        """The Euler equation over u'(c). It is positive where the limit on borrowing binds."""
        c_growth = jnp.log(c_next["c"] / c["c"])
        log_payoff = s_next["r"] + s_next["delta"] - s["delta"] - p["gamma"] * c_growth
        return {"c": 1 - p["beta"] * INTEREST * jnp.exp(log_payoff)}

    return ss.solvers.EulerProblem(
        parameters=RANGES,
        states={
            "log_w": (np.log(0.1), np.log(15)),
            "r": region(RHO, SIGMA),
            "delta": region(RHO, SIGMA),
            "income": region(rho, sigma),
        },
        controls=lambda s, p: {"c": (0, jnp.exp(s["log_w"]))},
        binding={"c": "upper"},
        shocks={"r": (), "delta": (), "income": components},
        transition=transition,
        residual=residual,
    )


# In many dimensions, points spread over the region look nothing like the states that occur.
SOLVER = ss.solvers.EulerSolver(
    hidden=(32, 32), expectation="monte_carlo", simulated=1, batch_size=256
)


def consumption_saving(
    households: int = 100, periods: int = 10, *, components: int = 1, progress: bool = True
) -> ss.Model:
    """Households who save under a borrowing limit (Pascal 2023).

    The data is a panel [household, period] of wealth `w`, consumption `c` and income `y`.
    The model has 3 + `components` states. The first call trains the policy net, which is then
    kept in the user's cache folder.
    """
    if isinstance(components, bool) or not isinstance(components, int) or components < 1:
        raise ValueError(f"components must be a whole number of at least 1; got {components!r}.")
    policy = SOLVER.solve(problem(components), cache=True, progress=progress)
    return model(policy, households, periods)


def model(policy: ss.solvers.Policy, households: int, periods: int) -> ss.Model:
    """The model whose data follow this policy."""

    def simulate(key: Array, params: Named) -> Named:
        path = policy.simulate(key, params, periods, agents=households, burn_in=40)
        return {"w": jnp.exp(path["log_w"]), "c": path["c"], "y": jnp.exp(path["income"].sum(-1))}

    def summarize(data: Named) -> Named:
        saved = (data["w"] - data["c"]) / data["y"].mean()
        c, y = (jnp.diff(jnp.log(data[name])).ravel() for name in "cy")
        return {
            "savings": jnp.stack([saved.mean(), saved.std()]),
            "constrained": jnp.mean(saved < 0.01),
            "growth_sd": c.std(),
            "pass_through": ss.stats.ols(c, y).coefficients[1],
            "income_sd": jnp.log(data["y"]).std(),
        }

    prior = {name: dist.Uniform(*bounds) for name, bounds in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=summarize)
