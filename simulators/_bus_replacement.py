"""Harold Zurcher's replacement of bus engines (Rust 1987)."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import Array

import sbi_struct as ss
from simulators._bus_data import BINS, Fleet, read_fleet, read_outcomes, synthetic

Named = dict[str, Array]

RANGES = {"replacement_cost": (5, 18), "maintenance_cost": (0.5, 6)}
BETA = 0.9999
RIDGE = 0.01  # keeps the logit finite in a fleet with hardly any replacements


def problem(rises: np.ndarray) -> ss.solvers.BellmanProblem:
    """`rises` holds the chances that mileage rises by 0, 1 and 2 bins in a month."""

    def reward(s: Named, c: Named, p: Named) -> Array:
        maintenance = 0.001 * p["maintenance_cost"] * s["mileage_bin"]
        return -jnp.where(c["replaced"], p["replacement_cost"], maintenance)

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        start = jnp.where(c["replaced"], 0, s["mileage_bin"])  # a new engine has no mileage
        return {"mileage_bin": jnp.minimum(start + e["rise"], BINS - 1)}

    return ss.solvers.BellmanProblem(
        parameters=RANGES,
        states={"mileage_bin": ss.solvers.Discrete(range(BINS))},
        controls={"replaced": ss.solvers.Choice([0, 1])},
        shocks={"rise": ss.solvers.Discrete([0, 1, 2], rises)},
        transition=transition,
        reward=reward,
        discount=BETA,
    )


def bus_replacement(data: pd.DataFrame | None = None) -> ss.Model:
    """Rust's (1987) fleet, whose manager decides each month whether to replace each bus's engine.

    Every simulation solves the model exactly, by Newton's method on the log-sum. `simulate` returns
    `mileage_bin` and `replaced` as [bus, month], with zeros where a bus is not seen. `infer` takes
    that, or the DataFrame.

    Args:
        data: A row for each bus and month, in any order, with the columns `bus`, `month`,
            `mileage_bin` (0 to 89) and `replaced`. It sets the months in which each bus is seen,
            its first mileage, and the chances that mileage rises by 0, 1 or 2 bins. By default
            there are 40 new buses for 120 months.
    """
    fleet = synthetic() if data is None else read_fleet(data)
    rust, solver = problem(fleet.rises), ss.solvers.GridSolver()
    (buses, months), first = fleet.seen.shape, {"mileage_bin": fleet.first_bins}

    def simulate(key: Array, params: Named) -> Named:
        policy = solver.solve_traced(rust, params)
        panel = policy.simulate(key, params, months, agents=buses, burn_in=0, initial=first)
        return {name: jnp.where(fleet.seen, panel[name], 0) for name in ("mileage_bin", "replaced")}

    return ss.Model(
        prior={name: dist.Uniform(*ends) for name, ends in RANGES.items()},
        simulate=simulate,
        summarize=lambda panel: summarize(fleet, panel),
        prepare=lambda data: data if isinstance(data, Mapping) else read_outcomes(data, fleet),
    )


def summarize(fleet: Fleet, panel: Named) -> Named:
    """The share of months with a replacement, and a logit of replacement on a quadratic in mileage.

    Like Rust's likelihood, the logit takes mileage as given. Moments of mileage itself would
    mislead, since real buses differ in how far they go in a month and the model's do not.
    """
    bins = panel["mileage_bin"].astype(int)
    months, replaced = (
        jnp.zeros(BINS).at[bins].add(one) for one in (fleet.seen, panel["replaced"])
    )
    X = np.vander(np.arange(BINS) / BINS - 0.5, 3, increasing=True)

    def newton(_: Array, b: Array) -> Array:
        hazard = jax.nn.sigmoid(X @ b)
        score = X.T @ (replaced - months * hazard) - RIDGE * b
        information = X.T * (months * hazard * (1 - hazard)) @ X + RIDGE * np.eye(3)
        step = jnp.linalg.solve(information, score)
        return b + step / jnp.maximum(1, jnp.abs(X @ step).max() / 4)

    start = jnp.log((replaced.sum() + 0.5) / months.sum()) * np.eye(3)[0]
    logit = jax.lax.fori_loop(0, 15, newton, start)
    return {"replacements": replaced.sum() / months.sum(), "logit": logit}
