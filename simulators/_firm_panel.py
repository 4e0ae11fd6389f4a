"""A simulated panel of Duarte and Fonseca's (2026) firms, and its moments (appendix A.6)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import sbi_struct as ss
from simulators import _firm_problem as firm
from simulators._firm_problem import Named

LEISURE = 1.7
_LEAST_OBSERVED = 0.5  # of the firm-years. With fewer, the moments describe only entrants


def panel(
    key: Array,
    p: Named,
    policy: ss.solvers.Policy,
    grid: Named,
    firms: int,
    years: int,
    burn_in: int,
) -> Named:
    """Arrays [firm, year]. A firm that defaults gives way to one at a random point of `grid`."""
    shocks, *places = jax.random.split(key, 3)
    shape = firms, burn_in + years + 2
    entrants = {
        name: axis[(len(axis) * jax.random.uniform(place, shape, jnp.float32)).astype(int)]
        for (name, axis), place in zip(grid.items(), places, strict=True)
    }
    initial = {"log_z": 0.0, "k": 1.0, "b": 0.0}
    path = policy.simulate(
        shocks, p, years + 2, agents=firms, burn_in=burn_in, initial=initial, entrants=entrants
    )
    default = policy.prices(path, p)["default"]
    k, k_next, chosen = (
        path["k"],
        firm.next_capital(path, path, p),
        firm.best_cash(path, path, p, default)[0],
    )
    cash_next, surplus = chosen * k_next, firm.surplus(path, p)
    cash = jnp.roll(cash_next, 1, axis=1)
    income = (surplus - firm.fixed_cost(p)) / (k + cash)
    investment, technology = k_next - (1 - p["delta"]) * k, firm.technology(p)
    columns = {
        "investment": investment / k,
        "income": income,
        "next_income": jnp.roll(income, -1, axis=1),
        "debt": (path["net_debt"] + chosen) / (1 + chosen),
        "cash": chosen / (1 + chosen),
        "saving": (cash_next - cash) / (k_next + cash_next),
        "net_debt": path["b"] * k / (k + cash),
        # The same firm was there a year before, and is there a year later.
        "observed": ~(path["exited"] | jnp.roll(path["exited"], -1, axis=1)),
    }
    if "w" in p:
        left = surplus / technology.nu - investment - (cash_next - cash)
        columns |= {
            "sales": technology.unit * surplus / technology.nu,
            "left": technology.unit * left,
        }
    return {name: column[:, 1 : years + 1] for name, column in columns.items()}


def _mean(data: Named, column: Any) -> Array:
    observed = data["observed"]
    share = jnp.where(observed.mean() < _LEAST_OBSERVED, jnp.nan, observed.mean())
    return jnp.where(observed, column, 0).mean() / share


def moments(data: Named) -> Named:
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
    """Equation 46 in logs: sales over investment, cash saving and consumption.

    The two agree near zero, and the log is far easier to learn over the whole prior.
    """
    gap = (_mean(data, data["left"]) - p["w"] / LEISURE) / _mean(data, data["sales"])
    return {"resource_gap": -jnp.log1p(-gap)}
