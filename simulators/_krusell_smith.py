"""Households who save against unemployment, in an economy with aggregate shocks.

The model is that of Krusell and Smith (1998), in the calibration of Den Haan (2010).
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

RANGES = {"beta": (0.98, 0.992), "delta": (0.02, 0.03)}
ALPHA, SHOCK, HOURS, BENEFIT = 0.36, 0.01, 1 / 0.9, 0.15
UNEMPLOYMENT = 0.10, 0.04  # in bad times and in good
# Among (bad, unemployed), (bad, employed), (good, unemployed) and (good, employed).
TRANSITIONS = np.array(
    [
        [0.525, 0.35, 0.03125, 0.09375],
        [0.038889, 0.836111, 0.002083, 0.122917],
        [0.09375, 0.03125, 0.291667, 0.583333],
        [0.009115, 0.115885, 0.024306, 0.850694],
    ]
).reshape(2, 2, 2, 2)
TIMES = ss.solvers.MarkovChain([-1, 1], TRANSITIONS[:, 0].sum(-1))
# Mean capital turns on the net's last digits, which more points make somewhat more accurate.
SOLVER = ss.solvers.EulerSolver(simulated=0.75, finish_steps=400, finish_points=9000)


def job_chances(s: Named, c: Named, e: Named, p: Named) -> Array:
    """Of being unemployed and employed next period, once its aggregate state is known."""
    now, job, then = (jnp.asarray(x > 0, int) for x in (s["z"], s["employed"], e["z"]))
    return jnp.asarray(TRANSITIONS / TRANSITIONS.sum(-1, keepdims=True))[now, job, then]


def firms(s: Named) -> Named:
    """Output, and the prices of capital and labour, at the aggregate states."""
    u = jnp.where(s["z"] > 0, UNEMPLOYMENT[1], UNEMPLOYMENT[0])
    L = HOURS * (1 - u)
    Y = (1 + SHOCK * s["z"]) * s["K"] ** ALPHA * L ** (1 - ALPHA)
    return {"Y": Y, "r": ALPHA * Y / s["K"], "w": (1 - ALPHA) * Y / L, "tax": BENEFIT * u / L}


def cash(s: Named, p: Named) -> Array:
    """What a household has to consume or to keep."""
    at = firms(s)
    earnings = at["w"] * jnp.where(s["employed"] > 0, (1 - at["tax"]) * HOURS, BENEFIT)
    return (1 + at["r"] - p["delta"]) * s["k"] + earnings


def steady_capital(p: Named) -> Array:
    """With complete markets and no aggregate shock."""
    L = HOURS * (1 - np.mean(UNEMPLOYMENT))
    return L * (ALPHA / (1 / p["beta"] - 1 + p["delta"])) ** (1 / (1 - ALPHA))


def problem() -> ss.solvers.EulerProblem:
    """Households have log utility. They forecast mean capital K from itself and from z."""

    def states(p: Named) -> dict[str, object]:
        K = steady_capital(p)
        return {
            "z": TIMES,
            "employed": ss.solvers.MarkovChain([0, 1], job_chances),
            "K": (0.87 * K, 1.13 * K),
            "k": ss.solvers.LogRange(0, 8 * K, unit=K / 40),
        }

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Named:
        """The Euler equation over u'(c). It is negative where the limit on borrowing binds."""
        c_growth = (cash(s_next, p) - c_next["saved"]) / (cash(s, p) - c["saved"])
        gross_return = 1 + firms(s_next)["r"] - p["delta"]
        return {"saved": p["beta"] * gross_return / c_growth - 1}

    def initial(key: Array, p: Named) -> Named:
        """Wealth takes thousands of periods to spread out, so it starts as wide as it ends.

        That is close to a gamma distribution with a shape of 4, which a cubed normal resembles.
        """
        spread = (1 - 1 / 36 + jnp.clip(jax.random.normal(key), -4, 4) / 6) ** 3
        return {"k": spread * steady_capital(p), "employed": jnp.ones(())}

    return ss.solvers.EulerProblem(
        parameters=RANGES,
        states=states,
        controls=lambda s, p: {"saved": (0, cash(s, p))},
        binding={"saved": "lower"},
        transition=lambda s, c, e, p: {"k": c["saved"]},
        residual=residual,
        initial=initial,
        common=["z", "K"],
        aggregates=lambda panel, p: {"K": panel["k"].mean()},
    )


def krusell_smith(n: int = 200, *, households: int = 500, progress: bool = True) -> ss.Model:
    """Krusell and Smith's (1998) economy, whose households save against unemployment.

    The data is `n` quarters of aggregate output `Y`, consumption `C` and capital `K`.

    The parameters are `beta` and the rate of depreciation `delta`, which Den Haan sets to 0.99 and
    0.025. The first call trains one policy net, together with the households' forecast of capital,
    and keeps it in the user's cache folder. Mean capital is accurate to a few tenths of a percent.

    Args:
        households: In each simulated economy. Their own luck adds some noise to the aggregates.
    """
    return model(SOLVER.solve(problem(), cache=True, progress=progress), n, households)


def model(policy: ss.solvers.Policy, n: int, households: int) -> ss.Model:
    """The model whose data follow this policy."""

    def simulate(key: Array, params: Named) -> Named:
        panel = policy.simulate(key, params, n, agents=households)
        shared = {name: panel[name][0] for name in ("z", "K")}
        consumption = cash(panel | shared, params) - panel["saved"]
        return {"Y": firms(shared)["Y"], "C": consumption.mean(0), "K": shared["K"]}

    def summarize(data: Named) -> Named:
        log_Y, log_C = jnp.log(data["Y"]), jnp.log(data["C"])
        return {
            "capital_output": jnp.mean(data["K"] / data["Y"]),
            "savings_rate": 1 - jnp.mean(data["C"] / data["Y"]),
            "output": log_Y.mean(),
            "consumption_sd": log_C.std() / log_Y.std(),
        }

    prior = {name: dist.Uniform(*ends) for name, ends in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=summarize)
