"""A dynamic model, stated by its Bellman equation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import ModelError, missing_names
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems.expectations import Quadrature, Rule
from sbi_struct.solvers.problems.problem import Problem, describe
from sbi_struct.solvers.problems.region import Named, is_infinite
from sbi_struct.solvers.problems.smoothing import positive_part
from sbi_struct.stats.quantiles import quantile

Value = Callable[[Named], Array]  # of the states, at given parameters

_MOST_CORNERS = 64
_NUDGES = np.outer([-1, 1], 0.5 / 3.0 ** np.arange(7)).ravel()  # as shares of a control's range


@dataclass(frozen=True, kw_only=True, eq=False)
class BellmanProblem(Problem):
    """V(s) = max over c of reward(s, c) + discount * E V(s_next).

    `parameters`, `states`, `controls`, `transition`, `shocks` and `binding` are as in
    `EulerProblem`.

    Args:
        reward: `reward(s, c, p)`, or with `prices`, `reward(s, c, p, prices)`. Write its jumps and
            kinks with `indicator` and `positive_part`.
        discount: A number below 1, or a function `discount(p)`.
        exit_value: What the agent gets by leaving at the start of a period, which it does where V
            is lower: 0 for limited liability. A number, or a function `exit_value(p)`.
        prices: `prices(s, c, s_next, v_next, p)` gives a dict whose expectation `reward` receives,
            such as a bond's payoff, which depends on next period's value through default.
        candidates: Control → a value that a grid always tries, such as zero investment under a
            fixed cost, or a function `candidates(s, p)` that gives such a dict.
    """

    reward: Callable[..., Any]
    discount: float | Callable[[Named], Any]
    exit_value: float | Callable[[Named], Any] | None = None
    prices: Callable[..., Mapping[str, Any]] | None = None
    candidates: Mapping[str, Any] | Callable[[Named, Named], Mapping[str, Any]] | None = None

    equation = "Bellman"

    def __post_init__(self) -> None:
        super().__post_init__()
        names = self.state_layout.shapes | self.control_layout.shapes
        if self.exit_value is not None and "exited" in names:
            raise ModelError("With an exit_value, 'exited' names a simulated series. Rename yours.")
        self.candidate_controls(*self.unpack(jnp.zeros(self.point_size)))
        corners = islice(product([-1.0, 1.0], repeat=self.n_parameters), _MOST_CORNERS)
        for corner in [*corners, [1.0] * self.n_parameters]:
            self.check_discount(self.parameters_at(np.array(corner)))

    def check_discount(self, p: Named) -> None:
        if not 0 <= (discount := self.discount_at(p)) < 1:
            raise ModelError(
                f"The discount factor is {discount:g}{describe(p)}. It must be at least 0 and "
                "below 1, or the value is not finite."
            )

    def candidate_controls(self, s: Named, p: Named) -> Named:
        with explained("candidates"):
            given = self.candidates(s, p) if callable(self.candidates) else self.candidates or {}
            if unknown := missing_names(given, self.control_layout.shapes):
                raise ModelError(f"candidates names {unknown}, which is not a control.")
            shapes = self.control_layout.shapes
            return {k: jnp.broadcast_to(jnp.asarray(v, float), shapes[k]) for k, v in given.items()}

    def discount_at(self, p: Named) -> Array:
        return self._number("discount", p)

    def exit_value_at(self, p: Named) -> Array:
        """Zero if the problem has none."""
        return jnp.zeros(()) if self.exit_value is None else self._number("exit_value", p)

    def _number(self, name: str, p: Named) -> Array:
        given = getattr(self, name)
        with explained(name):
            return jnp.asarray(given(p) if callable(given) else given, float).reshape(())

    def reward_at(self, s: Named, c: Named, p: Named, prices: Named) -> Array:
        with explained("reward"):
            value = self.reward(s, c, p) if self.prices is None else self.reward(s, c, p, prices)
            reward = jnp.asarray(value, float)
        if reward.shape:
            raise ModelError(f"reward must return one number; got the shape {reward.shape}.")
        return reward

    def _priced(self, s: Named, c: Named, s_next: Named, v_next: Array, p: Named) -> Named:
        with explained("prices"):
            given = {} if self.prices is None else self.prices(s, c, s_next, v_next, p)
            return {name: jnp.asarray(price, float) for name, price in given.items()}

    def expected_prices(self, s: Named, c: Named, p: Named, rule: Rule, value: Value) -> Named:
        def payoffs(s_next: Named) -> Named:
            return self._priced(s, c, s_next, value(s_next), p)

        return jax.tree.map(rule.mean, self.mean_over_chains(payoffs, s, c, rule.shocks(None), p))

    def action_values(
        self, s: Named, c: Named, p: Named, rule: Rule, shocks: Array, value: Value, target: Value
    ) -> Array:
        """reward + discount * max(V(s_next), exit_value) for each row of shocks.

        V is `value`. The reward gets the expected prices that the value `target` implies.
        """

        def later(s_next: Named) -> tuple[Array, Named]:
            v_next = value(s_next)
            payoffs = self._priced(s, c, s_next, v_next if target is value else target(s_next), p)
            if self.exit_value is None:
                return v_next, payoffs
            floor = self.exit_value_at(p)
            return floor + positive_part(v_next - floor), payoffs

        future, payoffs = self.mean_over_chains(later, s, c, shocks, p)
        reward = self.reward_at(s, c, p, jax.tree.map(rule.mean, payoffs))
        return reward + self.discount_at(p) * future

    def bellman_error(self, s: Named, c: Named, p: Named, rule: Quadrature, value: Value) -> Array:
        """The Bellman residual of the controls `c`, plus what moving any one of them would gain."""
        bounds = self.control_bounds(s, p)

        def action_value(move: Array) -> Array:
            tried = {}
            for name, share in self.control_layout.split(move).items():
                low, high = bounds[name]
                span = 1 + jnp.abs(c[name]) if is_infinite(low) or is_infinite(high) else high - low
                tried[name] = jnp.clip(c[name] + share * span, low, high)
            return rule.mean(self.action_values(s, tried, p, rule, rule.shocks(), value, value))

        moves = np.kron(np.eye(len(self.control_layout)), _NUDGES[:, None])
        q = jax.vmap(action_value)(jnp.vstack([0 * moves[0], moves]))
        return jnp.abs(value(s) - q[0]) + jnp.nanmax(q) - q[0]

    def typical_reward(self, point: Array) -> Array:
        """The reward with each control mid-range, no shock, and a value just above any exit."""
        s, p = self.unpack(point)
        c = self.controls_from(jnp.zeros(len(self.control_layout)), s, p)
        s_next = self.next_states(s, c, jnp.zeros(self.noise_size), p)
        return self.payoffs(s, c, s_next, c, p)[0]

    def payoffs(self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        floor, leaves = self.exit_value_at(p), float(self.exit_value is not None)
        prices = (self._priced(s, c, s_next, floor + v, p) for v in (1, -1))
        rewards = [self.reward_at(s, c, p, one) for one in prices]
        return jnp.stack([*rewards, self.discount_at(p), floor, leaves])


@simulator_jit
def centre_and_scale(rewards: Any) -> tuple[Array, Array]:
    """The median and half the central 68% range, which is the unit of Bellman errors."""
    low, centre, high = quantile(rewards, np.array([0.16, 0.5, 0.84]))
    size = jnp.where(centre == 0, 1.0, abs(centre))
    return centre, jnp.where(high - low > 1e-9 * abs(centre), (high - low) / 2, size)
