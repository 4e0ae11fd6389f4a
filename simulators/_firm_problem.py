"""The firm's problem in Duarte and Fonseca (2026), section 2, with their equation numbers.

The states `s` are `log_z`, capital `k`, and net debt per unit of capital `b`. The controls `c` are
the `growth` of capital and next period's `net_debt`. Capital and all flows are in units of the
frictionless firm's capital at z = 1, so that one net serves firms of any size. `p` holds the
parameters, and the constants of a `Calibration` under the paper's symbols.
"""

import math
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers import BellmanProblem, indicator, positive_part, tauchen

Named = dict[str, Array]

ALPHA = 0.3  # the capital share
MOST_CASH = 1.0  # per unit of capital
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


@dataclass(frozen=True)
class Calibration:
    """The constants that are set from outside the estimation (section 4)."""

    tax: float = 0.2
    interest: float = 0.02
    fixed_fee: float = 0.007
    proportional_fee: float = 0.054
    debt_limit: float = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            positive, is_rate = name in ("interest", "debt_limit"), name != "debt_limit"
            number = isinstance(value, Real) and not isinstance(value, bool)
            if (
                not number
                or not 0 <= value < (1 if is_rate else math.inf)
                or (positive and not value)
            ):
                least = "above 0" if positive else "of at least 0"
                most = " and below 1, as in 0.02 for 2%" if is_rate else ""
                raise ValueError(f"{name} must be a number {least}{most}; got {value!r}.")
            object.__setattr__(self, name, float(value))

    def added_to(self, p: Named) -> Named:
        symbols: Any = {"tau": self.tax, "r_f": self.interest, "b_max": self.debt_limit}
        return p | symbols | {"lambda0": self.fixed_fee, "lambda1": self.proportional_fee}


class Technology(NamedTuple):
    nu: Array  # the share of sales that is left after wages
    xi: Array  # the elasticity of that surplus in capital
    unit: Array  # the frictionless firm's capital


class Plan(NamedTuple):
    """What a firm has to finance, once it has chosen its capital."""

    k: Array
    k_next: Array
    due: Array  # before production: its net debt and the fixed cost
    operations: Array  # after it: the surplus, less investment and its adjustment costs


def technology(p: Named) -> Technology:
    """The constants of the surplus (3), which is output (1) less wages at the best employment."""
    labour_share = (1 - ALPHA) * p["theta"]
    nu = 1 - labour_share
    xi = ALPHA * p["theta"] / nu
    A_pi = nu * (labour_share / p.get("w", 1.0)) ** (labour_share / nu)
    user_cost = p["delta"] + p["r_f"]
    return Technology(nu, xi, (xi * A_pi / user_cost) ** (1 / (1 - xi)))


def surplus(s: Named, p: Named) -> Array:
    """z A_pi k^xi, which is (3) before the fixed cost. In our units A_pi is (delta + r_f) / xi."""
    xi = technology(p).xi
    return (p["delta"] + p["r_f"]) / xi * jnp.exp(s["log_z"] + xi * jnp.log(s["k"]))


def fixed_cost(p: Named) -> Array:
    """c_f in our units.

    A high wage can make it dwarf the firm, which would swamp the nets' training. So it is capped
    at the frictionless firm's whole surplus, which no viable firm's reaches.
    """
    cost, most = p["c_f"] / technology(p).unit, (p["delta"] + p["r_f"]) / technology(p).xi
    return jnp.minimum(cost, most) if "w" in p else cost


def safe_return(p: Named) -> Array:
    """What lenders ask of a safe bond in (6). Owners discount at r_f, so tau is a wedge."""
    return 1 + p["r_f"] * (1 - p["tau"])


def recovery(p: Named) -> Array:
    """(5), as R / k' - c'. Net debt up to this is safe, whatever becomes of the firm."""
    return p["chi"] * (1 - p["delta"])


def frictionless_range(p: Named) -> tuple[Array, Array]:
    """The frictionless firm's capital at the lowest and the highest productivity (A.2.1)."""
    spread = WIDTH * p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) / (1 - technology(p).xi)
    return jnp.exp(-spread), jnp.exp(spread)


def capital_range(p: Named) -> tuple[Array, Array]:
    """That range, widened until it does not bind.

    Adjustment costs make a firm smaller than the frictionless one, and a fixed cost makes it
    invest in lumps. The formulas for both are rough, and only place the grid.
    """
    lump = p["delta"] + jnp.sqrt(2 * p["gamma0"] / (p["gamma1"] + 0.15))  # I / k
    unit_cost = 1 + p["gamma1"] / 2 * lump + p["gamma0"] / lump
    centre = -jnp.log(unit_cost) / (1 - technology(p).xi)
    low, high = frictionless_range(p)
    swing = jnp.log1p(lump) / 2 + 0.3 * jnp.log(high) + 0.25
    least, most = jnp.exp(centre - swing - p["delta"]), jnp.exp(centre + swing)
    return jnp.minimum(low, least), jnp.maximum(high, most)


def next_capital(s: Named, c: Named, p: Named) -> Array:
    """k'. `growth` is in logs and over what depreciation leaves, so 0 is no investment."""
    return (1 - p["delta"]) * s["k"] * jnp.exp(c["growth"])


def plan(s: Named, k_next: Array, invests: Array, p: Named) -> Plan:
    k = s["k"]
    investment = k_next - (1 - p["delta"]) * k  # (4)
    adjustment = p["gamma1"] / 2 * investment**2 / k + p["gamma0"] * k * invests
    return Plan(k, k_next, s["b"] * k + fixed_cost(p), surplus(s, p) - investment - adjustment)


def plan_of(s: Named, c: Named, p: Named) -> Plan:
    return plan(s, next_capital(s, c, p), indicator(c["growth"]), p)


def proceeds(k_next: Array, net_debt: Array, default: Array, p: Named) -> Array:
    """q b' k' by (6), for a firm that holds no cash.

    `default` is the chance that next period's equity is worthless.
    """
    loss = jnp.maximum(net_debt - recovery(p), 0)  # to lenders in a default, as b' - R / k'
    return k_next * (net_debt - default * loss) / safe_return(p)


def dividend(plan: Plan, raised: Array, C_next: Array, p: Named) -> Array:
    """Equations (7) to (9), given the `proceeds` that were `raised` and the cash c' k'.

    Gross debt is b' = net_debt + c'. Lenders recover cash in full, so the debt that it backs is
    safe.
    """

    def fee(d: Array) -> Array:
        """The cost of the equity that a negative balance calls for."""
        issued, k = -d - _ROUNDING, plan.k
        return p["lambda0"] * k * indicator(issued, k) + p["lambda1"] * positive_part(issued, k)

    d1 = raised + C_next / safe_return(p) - plan.due  # (7)
    d2 = plan.operations + positive_part(d1, plan.k) - C_next  # (8)
    paid = d1 + plan.operations - C_next  # d2 + min(d1, 0)
    return paid - fee(d1) - fee(d2)  # (9)


def best_cash(plan: Plan, net_debt: Array, default: Array, p: Named) -> tuple[Array, Array]:
    """The best cash c' k', which is the paper's third control, and the dividend that it gives.

    Given net debt, cash changes neither the next state nor what lenders stand to lose. It only
    moves funds to before production, at the cost of the interest. The dividend is linear in it but
    for the fees, so the best amount is the least, or one that brings d1 or d2 to zero.
    """
    raised = proceeds(plan.k_next, net_debt, default, p)
    least = plan.k_next * jnp.maximum(-net_debt, 0)
    most = plan.k_next * jnp.minimum(MOST_CASH, p["b_max"] - net_debt)
    cash, best = least, dividend(plan, raised, least, p)
    for balancing in ((plan.due - raised) * safe_return(p), plan.operations):
        other = jnp.clip(balancing, least, most)
        paid = dividend(plan, raised, other, p)
        cash, best = jnp.where(paid > best, other, cash), jnp.maximum(paid, best)
    return cash, best


@cache
def problem(
    general_equilibrium: bool, productivities: int, calibration: Calibration, widened: bool = True
) -> BellmanProblem:
    """The Bellman equation (10), with this many values of z. Lenders price the default risk."""
    known, debt_range = calibration.added_to, (-MOST_CASH, calibration.debt_limit)
    k_range = capital_range if widened else frictionless_range

    def states(p: Named) -> dict[str, Any]:
        chain = tauchen(p["rho"], p["sigma"], productivities, width=WIDTH)  # (2)
        return {"log_z": chain, "k": k_range(known(p)), "b": debt_range}

    def controls(s: Named, p: Named) -> dict[str, tuple[Array | float, Array | float]]:
        left = (1 - p["delta"]) * s["k"]
        low, high = (jnp.log(end / left) for end in k_range(known(p)))
        return {"growth": (low, high), "net_debt": debt_range}

    def reward(s: Named, c: Named, p: Named, prices: Named) -> Array:
        return best_cash(plan_of(s, c, known(p)), c["net_debt"], prices["default"], known(p))[1]

    return BellmanProblem(
        parameters=RANGES | WAGES if general_equilibrium else RANGES,
        states=states,
        controls=controls,
        candidates={"growth": 0.0},
        transition=lambda s, c, e, p: {"k": next_capital(s, c, p), "b": c["net_debt"]},
        reward=reward,
        prices=lambda s, c, s_next, v_next, p: {"default": indicator(-v_next, 5 * s_next["k"])},
        discount=1 / (1 + calibration.interest),
        exit_value=0.0,  # limited liability
    )
