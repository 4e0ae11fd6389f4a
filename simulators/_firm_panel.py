"""A simulated panel of Duarte and Fonseca's (2026) firms, and its moments (appendix A.6)."""

import jax
import jax.numpy as jnp
from jax import Array

import sbi_struct as ss
from simulators import _firm_problem as firm
from simulators._firm_problem import Named

PHI = 1.7  # the utility of leisure
_LEAST_OBSERVED = 0.5  # of the firm-years. With fewer, the moments describe only entrants


def panel(
    key: Array,
    p: Named,
    policy: ss.solvers.Policy,
    points: Named,
    shape: tuple[int, int, int],
    staggered: bool = True,
) -> Named:
    """Simulate the ratios (34) to (39), as arrays [firm, year]. Capital letters are levels.

    `shape` counts the firms, the years and the burn-in. A firm that defaults gives way to one at
    one of the `points`. The first firms are `staggered` in size, or those that invest in lumps
    would do so in the same years long after the burn-in.
    """
    (firms, years, burn_in), (shocks, *places) = shape, jax.random.split(key, 3)
    draws = (jax.random.uniform(one, (firms, burn_in + years + 2), jnp.float32) for one in places)
    entrants = {
        name: axis[(len(axis) * draw).astype(int)]
        for (name, axis), draw in zip(points.items(), draws, strict=True)
    }
    sizes = jnp.geomspace(*firm.capital_range(p), firms) if staggered else 1.0
    initial = {"log_z": 0.0, "k": sizes, "b": 0.0}
    path = policy.simulate(
        shocks, p, years + 2, agents=firms, burn_in=burn_in, initial=initial, entrants=entrants
    )
    default, plan = policy.prices(path, p, controls=path)["default"], firm.plan_of(path, path, p)
    K, K_next = plan.k, plan.k_next
    C_next, _ = firm.best_cash(plan, path["net_debt"], default, p)
    c_next = C_next / K_next
    C = jnp.roll(C_next, 1, axis=1)
    surplus, investment = firm.surplus(path, p), K_next - (1 - p["delta"]) * K
    income = (surplus - firm.fixed_cost(p)) / (K + C)  # (35)
    columns = {
        "investment": investment / K,  # (34)
        "income": income,
        "next_income": jnp.roll(income, -1, axis=1),
        "debt": (path["net_debt"] + c_next) / (1 + c_next),  # (36)
        "cash": c_next / (1 + c_next),  # (37)
        "saving": (C_next - C) / (K_next + C_next),  # (38)
        "net_debt": path["b"] * K / (K + C),  # (39)
        # The same firm was there a year before, and is there a year later.
        "observed": ~(path["exited"] | jnp.roll(path["exited"], -1, axis=1)),
    }
    if "w" in p:
        nu, _, unit = firm.technology(p)
        left = surplus / nu - investment - (C_next - C)  # Y - I - S
        columns |= {"sales": unit * surplus / nu, "left": unit * left}
    return {name: column[:, 1 : years + 1] for name, column in columns.items()}


def _mean(data: Named, column: Array) -> Array:
    observed = data["observed"]
    share = jnp.where(observed.mean() < _LEAST_OBSERVED, jnp.nan, observed.mean())
    return jnp.where(observed, column, 0).mean() / share


def moments(data: Named) -> Named:
    """The paper's 11 moments, over the firm-years that no default touches."""
    names = ("investment", "income", "next_income", "debt", "cash", "saving", "net_debt")
    mean = {name: _mean(data, data[name]) for name in names}

    def cov(first: str, second: str) -> Array:
        return _mean(data, (data[first] - mean[first]) * (data[second] - mean[second]))

    def level(name: str) -> Named:
        return {f"{name}_mean": mean[name], f"{name}_sd": jnp.sqrt(cov(name, name))}

    # Where every firm has the same net debt, its slope is zero rather than rounding over rounding.
    debt, income = cov("net_debt", "net_debt") + 1e-10, cov("income", "income")
    both, on_debt = cov("net_debt", "income"), cov("saving", "net_debt")
    on_income, determinant = cov("saving", "income"), debt * income - both**2
    return {
        **level("investment"),
        **level("income"),
        "income_ar": cov("next_income", "income") / income,
        **level("debt"),
        **level("cash"),
        "saving_on_net_debt": (income * on_debt - both * on_income) / determinant,
        "saving_on_income": (debt * on_income - both * on_debt) / determinant,
    }


def resource_gap(data: Named, p: Named) -> Named:
    """The condition for the wage: the log of sales over investment, cash saving and consumption.

    Near zero it is the paper's gap, (Y - I - C - S) / Y, and it is far easier to learn over the
    whole prior.
    """
    consumption = p["w"] / PHI
    gap = (_mean(data, data["left"]) - consumption) / _mean(data, data["sales"])  # (46)
    return {"resource_gap": -jnp.log1p(-gap)}
