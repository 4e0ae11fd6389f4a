"""The stochastic growth model of Brock and Mirman, with partial depreciation."""

from functools import partial

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

ALPHA, SIGMA = 0.36, 0.04
RANGES = {"beta": (0.92, 0.99), "rho": (0.5, 0.99)}


def _resources(delta: float, s: Named) -> Array:
    """What there is to consume or to keep: c + k' = y + (1 - delta) k."""
    y = jnp.exp(s["log_z"] + ALPHA * s["log_k"])
    return y + (1 - delta) * jnp.exp(s["log_k"])


def problem(delta: float) -> ss.solvers.EulerProblem:
    """The planner has log utility and chooses the share of resources to keep as capital."""
    resources = partial(_resources, delta)

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        log_z_next = p["rho"] * s["log_z"] + SIGMA * e["technology"]
        k_next = c["kept"] * resources(s)
        return {"log_z": log_z_next, "log_k": jnp.log(k_next)}

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        c_growth = (1 - c_next["kept"]) * resources(s_next) / ((1 - c["kept"]) * resources(s))
        marginal_product = ALPHA * jnp.exp(s_next["log_z"] + (ALPHA - 1) * s_next["log_k"])
        return p["beta"] * (1 - delta + marginal_product) / c_growth - 1  # the Euler equation

    def states(p: Named) -> dict[str, tuple[Array, Array]]:
        """Five sds of log z, and the steady states of capital that they lead to."""
        spread = 5 * SIGMA / jnp.sqrt(1 - p["rho"] ** 2)
        steady = jnp.log(ALPHA / (1 / p["beta"] - 1 + delta))
        return {
            "log_z": (-spread, spread),
            "log_k": ((steady - spread) / (1 - ALPHA), (steady + spread) / (1 - ALPHA)),
        }

    return ss.solvers.EulerProblem(
        parameters=RANGES,
        states=states,
        controls={"kept": (0, 1)},
        shocks=["technology"],
        transition=transition,
        residual=residual,
    )


def bellman_problem(delta: float) -> ss.solvers.BellmanProblem:
    """The same model, for the Bellman and grid solvers."""
    euler = problem(delta)
    return ss.solvers.BellmanProblem(
        parameters=euler.parameters,
        states=euler.states,
        controls=euler.controls,
        shocks=euler.shocks,
        transition=euler.transition,
        reward=lambda s, c, p: jnp.log((1 - c["kept"]) * _resources(delta, s)),
        discount=lambda p: p["beta"],
    )


def brock_mirman(n: int = 200, *, delta: float = 0.1, progress: bool = True) -> ss.Model:
    """Brock and Mirman's stochastic growth model, with depreciation at the rate `delta`.

    The data is `n` periods of `z k c i y` in levels, where `k` is capital at a period's start.
    The first call trains the policy net, which is then kept in the user's cache folder.
    """
    policy = ss.solvers.EulerSolver().solve(problem(delta), cache=True, progress=progress)

    def simulate(key: Array, params: Named) -> Named:
        path = policy.simulate(key, params, n, burn_in=200)
        z, k = jnp.exp(path["log_z"]), jnp.exp(path["log_k"])
        y = z * k**ALPHA
        c = (1 - path["kept"]) * (y + (1 - delta) * k)
        return {"z": z, "k": k, "c": c, "i": y - c, "y": y}

    def summarize(data: Named) -> Named:
        growth = jnp.diff(jnp.log(data["c"]))
        return {
            "savings_rate": jnp.mean(data["i"] / data["y"]),
            "growth_sd": growth.std(),
            "growth_acf": ss.stats.autocorrelation(growth)[0],
            "output_acf": ss.stats.autocorrelation(jnp.log(data["y"]))[0],
        }

    prior = {name: dist.Uniform(*bounds) for name, bounds in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=summarize)
