"""The stochastic growth model in Pascal (2023), whose policy is c = (1 - alpha beta) y."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

RANGES = {"alpha": (0.2, 0.5), "beta": (0.9, 0.99), "sigma": (0.1, 1.6)}


def problem() -> ss.solvers.EulerProblem:
    """The planner's problem (14): log utility, and next period's output (y - c)^alpha eta."""

    def states(p: Named) -> dict[str, tuple[Array, Array]]:
        mean = p["alpha"] * jnp.log(p["alpha"] * p["beta"]) / (1 - p["alpha"])
        spread = 5.5 * p["sigma"] / jnp.sqrt(1 - p["alpha"] ** 2)
        return {"log_y": (mean - spread, mean + spread)}

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        k = jnp.exp(s["log_y"]) - c["c"]
        log_eta = p["sigma"] * e["technology"]
        return {"log_y": p["alpha"] * jnp.log(k) + log_eta}  # y' = g(k) eta, with g(k) = k^alpha

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        y_next, k = jnp.exp(s_next["log_y"]), jnp.exp(s["log_y"]) - c["c"]
        gross_return = p["alpha"] * y_next / k  # g'(k) eta
        return 1 - p["beta"] * gross_return * c["c"] / c_next["c"]  # (15), over u'(c)

    return ss.solvers.EulerProblem(
        parameters=RANGES,
        states=states,
        controls=lambda s, p: {"c": (0, jnp.exp(s["log_y"]))},
        shocks=["technology"],
        transition=transition,
        residual=residual,
    )


def neogrowth(n: int = 200, *, progress: bool = True) -> ss.Model:
    """The stochastic growth model of Pascal (2023), whose policy is known in closed form.

    The data is `n` periods of output `y` and consumption `c`.
    The first call trains the policy net, which is then kept in the user's cache folder.
    """
    return model(ss.solvers.EulerSolver().solve(problem(), cache=True, progress=progress), n)


def model(policy: ss.solvers.Policy, n: int) -> ss.Model:
    """The model whose data follow this policy."""

    def simulate(key: Array, params: Named) -> Named:
        path = policy.simulate(key, params, n, burn_in=20)
        return {"y": jnp.exp(path["log_y"]), "c": path["c"]}

    def summarize(data: Named) -> Named:
        log_y = jnp.log(data["y"])
        dynamics = ss.stats.ols(log_y[1:], log_y[:-1])
        return {
            "savings_rate": 1 - jnp.mean(data["c"] / data["y"]),
            "output_ar": dynamics.coefficients,
            "output_sd": dynamics.residual_sd,
        }

    prior = {name: dist.Uniform(*bounds) for name, bounds in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=summarize)
