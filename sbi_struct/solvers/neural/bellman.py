"""Deep policy iteration (Duarte and Fonseca 2026, section 3.1 and appendix A.3).

The value V of the states s, with reward D, discount factor β and controls a, solves

    V(s) = max_a { D(s, a) + β E[max{V(s'), 0}] },                                        (10)

where 0 is the value of exit, if the problem has one. V is a net of the states and the parameters,
and so is r, which gives the controls as

    a = a_min + (a_max - a_min) sigmoid(r).                                               (26)

Each step draws N points. Policy evaluation moves V's weights to lower the Bellman residuals,

    R_i = V(s_i) - D_i - β E[max{V(s'_i), 0}],        L_V = (1/N) Σ_i R_i²,           (27, 28)

and policy improvement moves r's weights, with V held fixed, to lower

    L_π = -(1/N) Σ_i (D_i + β E[max{V(s'_i), 0}]).                                        (29)

Prices in D that depend on V come from a target net, an earlier copy of V (A.3.4). The braces of
(10) are `BellmanProblem.action_values`, expectations are by quadrature (30), and jumps and kinks
are smoothed (31, 32). The functions are for one point; `nets.BellmanNet` joins them to the
`departures`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers.neural.euler import squared_expectation
from sbi_struct.solvers.problems import Rule


def residuals_and_gains(
    rule: Rule, value: Array, action_values: Callable[[Array], Array], r: Array
) -> tuple[Array, Array]:
    """R of (27) for each row of shocks, and the gain from raising each output, -dL_π/dr.

    `value` is V(s), and `action_values(r)` is D + β max{V(s'), 0} for each row of shocks.
    """

    def right_side(r: Array) -> tuple[Array, Array]:
        by_shock = action_values(r)
        return rule.mean(by_shock), by_shock

    gains, by_shock = jax.grad(right_side, has_aux=True)(r)
    return value - by_shock, gains


def evaluation_loss(rule: Rule, residuals: Array) -> Array:
    """One point's term in L_V (28)."""
    return squared_expectation(rule, residuals)


def improvement_loss(gains: Array, r: Array) -> Array:
    """Zero, with the gradient of one point's term in L_π (29) by the chain rule through r."""
    return -jnp.sum(jax.lax.stop_gradient(gains) * (r - jax.lax.stop_gradient(r)))
