"""The firm's problem in Duarte and Fonseca (2026), section 2.

Capital and all flows are in units of the frictionless firm's capital at z = 1, so that one net
serves firms of any size. `b` is net debt per unit of capital.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers import BellmanProblem, indicator, positive_part, tauchen

Named = dict[str, Array]

RATE, ALPHA, TAX, FIXED_FEE, FEE = 0.02, 0.3, 0.2, 0.007, 0.054
MOST_DEBT, MOST_CASH, WIDTH = 2.0, 1.0, 2.5
RANGES = {
    "theta": (0.6, 0.82),
    "rho": (0.5, 0.8),
    "sigma": (0.05, 0.2),
    "delta": (0.05, 0.2),
    "gamma0": (0.001, 0.2),
    "gamma1": (0.05, 1.0),
    "chi": (0.001, 0.9),
    "c_f": (0.001, 0.25),
}
WAGES = {"w": (0.5, 1.5)}
_ROUNDING = 1e-9  # a balance this far below zero is zero


class Technology(NamedTuple):
    nu: Array  # the share of sales that is left after wages
    xi: Array  # the elasticity of that surplus in capital
    unit: Array  # the frictionless firm's capital


def technology(p: Named) -> Technology:
    labour = (1 - ALPHA) * p["theta"]
    nu = 1 - labour
    xi, level = ALPHA * p["theta"] / nu, nu * (labour / p.get("w", 1.0)) ** (labour / nu)
    return Technology(nu, xi, (xi * level / (p["delta"] + RATE)) ** (1 / (1 - xi)))


def surplus(s: Named, p: Named) -> Array:
    xi = technology(p).xi
    return (p["delta"] + RATE) / xi * jnp.exp(s["log_z"] + xi * jnp.log(s["k"]))


def fixed_cost(p: Named) -> Array:
    """A high wage can make it dwarf the firm, which would swamp the nets' training. It is capped
    at the frictionless firm's whole surplus, which no viable firm's reaches."""
    cost, most = p["c_f"] / technology(p).unit, (p["delta"] + RATE) / technology(p).xi
    return jnp.minimum(cost, most) if "w" in p else cost


def capital_range(p: Named) -> tuple[Array, Array]:
    """The frictionless firm's capital at the lowest and the highest productivity."""
    reach = WIDTH * p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) / (1 - technology(p).xi)
    return jnp.exp(-reach), jnp.exp(reach)


def next_capital(s: Named, c: Named, p: Named) -> Array:
    """`growth` is in logs and over what depreciation leaves, so 0 is no investment."""
    return (1 - p["delta"]) * s["k"] * jnp.exp(c["growth"])


def dividend(s: Named, c: Named, cash: Any, p: Named, default: Array) -> Array:
    """Equations 5 to 9, with gross debt of `net_debt + cash` and this chance of default."""
    k, (raised, spare) = s["k"], _funds(s, c, p, default)
    held = cash * next_capital(s, c, p)
    before = raised + held / (1 + RATE * (1 - TAX))
    after = spare + positive_part(before, k) - held

    def fee(balance: Array) -> Array:
        short = -balance - _ROUNDING
        return FIXED_FEE * k * indicator(short, k) + FEE * positive_part(short, k)

    return before + spare - held - fee(before) - fee(after)


def _funds(s: Named, c: Named, p: Named, default: Array) -> tuple[Array, Array]:
    """The balances before and after production of a firm that holds no cash."""
    k, k_next = s["k"], next_capital(s, c, p)
    unsecured = jnp.maximum(c["net_debt"] - p["chi"] * (1 - p["delta"]), 0)
    proceeds = k_next * (c["net_debt"] - default * unsecured) / (1 + RATE * (1 - TAX))
    investment = k_next - (1 - p["delta"]) * k
    costs = p["gamma1"] / 2 * investment**2 / k + p["gamma0"] * k * indicator(c["growth"])
    return proceeds - s["b"] * k - fixed_cost(p), surplus(s, p) - investment - costs


def best_cash(s: Named, c: Named, p: Named, default: Array) -> tuple[Array, Array]:
    """The third control, and the dividend that it gives.

    Given net debt, cash changes neither the next state nor what lenders stand to lose. It only
    moves funds to before production, at the cost of the interest. The dividend is linear in it but
    for the fees, so the best amount is the least, or one that brings a balance to zero.
    """
    (raised, spare), k_next = _funds(s, c, p, default), next_capital(s, c, p)
    least = jnp.maximum(-c["net_debt"], 0)
    most = jnp.minimum(MOST_CASH, MOST_DEBT - c["net_debt"])
    cash, best = least, dividend(s, c, least, p, default)
    for balancing in (-raised * (1 + RATE * (1 - TAX)), spare):
        other = jnp.clip(balancing / k_next, least, most)
        paid = dividend(s, c, other, p, default)
        cash, best = jnp.where(paid > best, other, cash), jnp.maximum(paid, best)
    return cash, best


@cache
def problem(general_equilibrium: bool, productivities: int) -> BellmanProblem:
    def states(p: Named) -> dict[str, Any]:
        chain = tauchen(p["rho"], p["sigma"], productivities, width=WIDTH)
        return {"log_z": chain, "k": capital_range(p), "b": (-MOST_CASH, MOST_DEBT)}

    def controls(s: Named, p: Named) -> dict[str, Any]:
        left = (1 - p["delta"]) * s["k"]
        low, high = (jnp.log(end / left) for end in capital_range(p))
        return {"growth": (low, high), "net_debt": (-MOST_CASH, MOST_DEBT)}

    return BellmanProblem(
        parameters=RANGES | WAGES if general_equilibrium else RANGES,
        states=states,
        controls=controls,
        candidates={"growth": 0.0},
        transition=lambda s, c, e, p: {"k": next_capital(s, c, p), "b": c["net_debt"]},
        reward=lambda s, c, p, prices: best_cash(s, c, p, prices["default"])[1],
        prices=lambda s, c, s_next, v_next, p: {"default": indicator(-v_next, 5 * s_next["k"])},
        discount=1 / (1 + RATE),
        exit_value=0.0,
    )
