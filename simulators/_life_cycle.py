"""Saving over the life cycle, as in Carroll's "Solving Microeconomic Dynamic Stochastic
Optimization Problems", after Cagetti (2003). All amounts are in units of permanent income.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

import sbi_struct as ss
from simulators._life_cycle_profile import AGES, read_profile, smooth_profile

Named = dict[str, Array]

RANGES = {"beta": (0.9, 1.05), "rho": (2, 8)}
R = 1.03
UNEMPLOYMENT = 0.005
FIRST_ASSETS = (0.17, 0.5, 0.83)
GROUPS, YEARS = 7, 5  # of ages, from 26-30 to 56-60
SOLVER = ss.solvers.GridSolver(points=128, nodes=4, tolerance=1e-5)


def permanent_growth(s: Named, e: Named) -> Array:
    """G ψ, from this age to the next."""
    sd = s["permanent_sd"]
    return s["growth"] * jnp.exp(sd * e["permanent"] - sd**2 / 2)


def income(s: Named, e: Named) -> Array:
    """At the next age. Only those whose income is risky can lose their job."""
    sd = s["transitory_sd"]
    theta = jnp.exp(sd * e["transitory"] - sd**2 / 2)
    return jnp.where(sd > 0, e["employed"] * theta / (1 - UNEMPLOYMENT), 1)


def bank_balance(s: Named, a: Array, e: Named) -> Array:
    """b at the next age, from the assets a with which this one ends."""
    return R * a / permanent_growth(s, e)


def problem(profile: dict[str, np.ndarray]) -> ss.solvers.EulerProblem:
    """The state is cash on hand m, and the control is assets a = m - c."""

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        return {"m": bank_balance(s, c["a"], e) + income(s, e)}

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named) -> Named:
        """The Euler equation over u'(c). It is negative where the limit on borrowing binds."""
        c_growth = permanent_growth(s, e) * (s_next["m"] - c_next["a"]) / (s["m"] - c["a"])
        discount = p["beta"] * s["discount"] * s["survival"]
        return {"a": discount * R * jnp.exp(-p["rho"] * jnp.log(c_growth)) - 1}

    def initial(key: Array, p: Named) -> Named:
        """People enter with some assets, and take one step into the first age."""
        draws = jax.random.normal(key, (4,), jnp.float32).astype(float)
        third, job = jax.scipy.special.ndtr(draws[2:])
        e = {"permanent": draws[0], "transitory": draws[1], "employed": job > UNEMPLOYMENT}
        first = {name: jnp.asarray(values[0]) for name, values in profile.items()}
        a = jnp.array(FIRST_ASSETS)[(3 * third).astype(int)]
        return transition(first, {"a": a}, e, p)

    return ss.solvers.EulerProblem(
        parameters=RANGES,
        ages=AGES,
        profiles=profile,
        states={"m": ss.solvers.LogRange(0, 100, unit=0.5)},
        controls=lambda s, p: {"a": (0, s["m"])},
        binding={"a": "lower"},
        shocks={
            "permanent": (),
            "transitory": (),
            "employed": ss.solvers.Discrete([0, 1], [UNEMPLOYMENT, 1 - UNEMPLOYMENT]),
        },
        transition=transition,
        residual=residual,
        terminal_controls=lambda s, p: {"a": 0},
        initial=initial,
    )


def life_cycle(profile: pd.DataFrame | None = None, *, households: int = 1000) -> ss.Model:
    """Carroll's households, with CRRA utility, who save against income risk and for retirement.

    Every simulation solves the model by time iteration. `simulate` returns `b`, wealth over
    permanent income, as [household, age] for the ages 26 to 60. The statistic `median` has its
    median in seven groups of five ages.

    Args:
        profile: A row for each `age` from 25 to 89, which gives from that age to the next the
            `growth` of permanent income, a `discount` and a chance of `survival` that multiply
            `beta`, and the `permanent_sd` and `transitory_sd` of the lognormal income shocks. By
            default a smooth one, with retirement at 65.
        households: In each simulation.
    """
    return model(smooth_profile() if profile is None else read_profile(profile), households)


def model(
    profile: dict[str, np.ndarray], households: int, solver: ss.solvers.GridSolver = SOLVER
) -> ss.Model:
    household, n = problem(profile), GROUPS * YEARS
    working = {name: jnp.asarray(values[:n]) for name, values in profile.items()}

    def simulate(key: Array, params: Named) -> Named:
        policy = solver.solve_traced(household, params)
        lives = policy.simulate(key, params, n, agents=households, shocks=True)
        return {"b": bank_balance(working, lives["a"], lives)}

    prior = {name: dist.Uniform(*ends) for name, ends in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=summarize)


def summarize(data: Named) -> Named:
    groups = data["b"].T.reshape(GROUPS, -1).astype(jnp.float32)
    return {"median": jax.vmap(lambda b: ss.stats.quantile(b, 0.5))(groups).astype(float)}
