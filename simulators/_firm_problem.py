"""The firm's problem in Duarte and Fonseca (2026), section 2, with their equation numbers.

The states `s` are `log_z`, capital `k`, and net debt per unit of capital `b`. The controls `c` are
the `growth` of capital and next period's `net_debt`. Capital and all flows are in units of the
frictionless firm's capital at z = 1, so that one net serves firms of any size.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers import BellmanProblem, indicator, positive_part, tauchen

Named = dict[str, Array]

RATE, ALPHA, TAX = 0.02, 0.3, 0.2  # r_f, the capital share, and tau
LAMBDA0, LAMBDA1 = 0.007, 0.054  # the fixed and the proportional fee for issuing equity
MOST_DEBT, MOST_CASH = 2.0, 1.0  # per unit of capital
WIDTH = 2.5  # of the chain for log z, in sds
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


class Flows(NamedTuple):
    rollover: Array  # d1, the balance before production, of a firm that holds no cash
    operations: Array  # the surplus, less investment and its adjustment costs
    D: Array  # the dividend


def technology(p: Named) -> Technology:
    """The constants of the surplus (3), which is output (1) less wages at the best employment."""
    labour_share = (1 - ALPHA) * p["theta"]
    nu = 1 - labour_share
    xi = ALPHA * p["theta"] / nu
    A_pi = nu * (labour_share / p.get("w", 1.0)) ** (labour_share / nu)
    unit = (xi * A_pi / (p["delta"] + RATE)) ** (1 / (1 - xi))  # marginal product is delta + r_f
    return Technology(nu, xi, unit)


def surplus(s: Named, p: Named) -> Array:
    """z A_pi k^xi, which is (3) before the fixed cost. In our units A_pi is (delta + r_f) / xi."""
    xi = technology(p).xi
    return (p["delta"] + RATE) / xi * jnp.exp(s["log_z"] + xi * jnp.log(s["k"]))


def fixed_cost(p: Named) -> Array:
    """c_f in our units.

    A high wage can make it dwarf the firm, which would swamp the nets' training. So it is capped
    at the frictionless firm's whole surplus, which no viable firm's reaches.
    """
    cost, most = p["c_f"] / technology(p).unit, (p["delta"] + RATE) / technology(p).xi
    return jnp.minimum(cost, most) if "w" in p else cost


def capital_range(p: Named) -> tuple[Array, Array]:
    """The frictionless firm's capital at the lowest and the highest productivity."""
    spread = WIDTH * p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) / (1 - technology(p).xi)
    return jnp.exp(-spread), jnp.exp(spread)


def next_capital(s: Named, c: Named, p: Named) -> Array:
    """k'. `growth` is in logs and over what depreciation leaves, so 0 is no investment."""
    return (1 - p["delta"]) * s["k"] * jnp.exp(c["growth"])


def flows(s: Named, c: Named, cash: Array | float, p: Named, default: Array) -> Flows:
    """The period's sources and uses of funds, equations (4) to (9).

    `cash` is c', and gross debt is b' = net_debt + c'. `default` is the chance that next period's
    equity is worthless. Lenders recover cash in full, so the debt that it backs is safe, and the
    proceeds q b' k' are the sum of a safe and a risky part.
    """
    k, k_next, safe_return = s["k"], next_capital(s, c, p), 1 + RATE * (1 - TAX)

    def fee(d: Array) -> Array:
        """The cost of the equity that a negative balance calls for."""
        issued = -d - _ROUNDING
        return LAMBDA0 * k * indicator(issued, k) + LAMBDA1 * positive_part(issued, k)

    recovery = p["chi"] * (1 - p["delta"])  # (5), as R / k' - c'
    loss = jnp.maximum(c["net_debt"] - recovery, 0)  # to lenders in a default, as b' - R / k'
    risky_proceeds = k_next * (c["net_debt"] - default * loss) / safe_return  # (6)
    rollover = risky_proceeds - s["b"] * k - fixed_cost(p)
    investment = k_next - (1 - p["delta"]) * k  # (4)
    adjustment = p["gamma1"] / 2 * investment**2 / k + p["gamma0"] * k * indicator(c["growth"])
    operations = surplus(s, p) - investment - adjustment
    C_next = cash * next_capital(s, c, p)
    safe_proceeds = C_next / safe_return  # (6)
    d1 = rollover + safe_proceeds  # (7)
    d2 = operations + positive_part(d1, k) - C_next  # (8)
    D = d1 + operations - C_next - fee(d1) - fee(d2)  # (9), with d2 + min(d1, 0) written out
    return Flows(rollover, operations, D)


def best_cash(s: Named, c: Named, p: Named, default: Array) -> tuple[Array, Array]:
    """The best c', which is the paper's third control, and the dividend that it gives.

    Given net debt, cash changes neither the next state nor what lenders stand to lose. It only
    moves funds to before production, at the cost of the interest. The dividend is linear in it but
    for the fees, so the best amount is the least, or one that brings d1 or d2 to zero.
    """
    (rollover, operations, _), k_next = flows(s, c, 0.0, p, default), next_capital(s, c, p)
    least = jnp.maximum(-c["net_debt"], 0)
    most = jnp.minimum(MOST_CASH, MOST_DEBT - c["net_debt"])
    cash, best = least, flows(s, c, least, p, default).D
    for balancing in (-rollover * (1 + RATE * (1 - TAX)), operations):
        other = jnp.clip(balancing / k_next, least, most)
        paid = flows(s, c, other, p, default).D
        cash, best = jnp.where(paid > best, other, cash), jnp.maximum(paid, best)
    return cash, best


@cache
def problem(general_equilibrium: bool, productivities: int) -> BellmanProblem:
    """The Bellman equation (10), with this many values of z. Lenders price the default risk."""

    def states(p: Named) -> dict[str, Any]:
        chain = tauchen(p["rho"], p["sigma"], productivities, width=WIDTH)  # (2)
        return {"log_z": chain, "k": capital_range(p), "b": (-MOST_CASH, MOST_DEBT)}

    def controls(s: Named, p: Named) -> dict[str, tuple[Array | float, Array | float]]:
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
        exit_value=0.0,  # limited liability
    )
