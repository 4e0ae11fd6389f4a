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
from sbi_struct.solvers.problems import checks, logit, motion
from sbi_struct.solvers.problems.expectations import Quadrature, Rule
from sbi_struct.solvers.problems.problem import SIDES, Problem, needs
from sbi_struct.solvers.problems.region import Named, describe, is_infinite
from sbi_struct.solvers.problems.smoothing import positive_part
from sbi_struct.stats.quantiles import quantile

Value = Callable[[Named], Array]  # of the states, at given parameters

_MOST_CORNERS = 64
_NUDGES = np.outer([-1, 1], 0.5 / 3.0 ** np.arange(7)).ravel()  # as shares of a control's range


@dataclass(frozen=True, kw_only=True, eq=False)
class BellmanProblem(Problem):
    """V(s) = max over c of reward(s, c) + discount * E V(s_next).

    The fields that are not listed here are as in `EulerProblem`. One of the `controls` may be a
    `Choice`. The range of another may then be a function of the option that is taken.

    Args:
        reward: `reward(s, c, p)`, or with `prices`, `reward(s, c, p, prices)`. Write its jumps and
            kinks with `indicator` and `positive_part`.
        discount: A number, or a function `discount(p)` or `discount(s, p)`. Without `ages` it must
            be below 1.
        exit_value: What the agent gets by leaving at the start of a period, which it does where V
            is lower: 0 for limited liability. A number, or a function `exit_value(p)`.
        prices: `prices(s, c, s_next, v_next, p)` gives a dict whose expectation `reward` receives,
            such as a bond's payoff, which depends on next period's value through default.
        candidates: Control → a value that a grid always tries, such as zero investment under a
            fixed cost, or a function `candidates(s, p)` that gives such a dict.
        terminal_value: With `ages`, `terminal_value(s, p)` is the value of the states that the last
            age leaves, such as a bequest. By default 0.
    """

    reward: Callable[..., Any]
    discount: float | Callable[..., Any]
    exit_value: float | Callable[[Named], Any] | None = None
    prices: Callable[..., Mapping[str, Any]] | None = None
    candidates: Mapping[str, Any] | Callable[[Named, Named], Mapping[str, Any]] | None = None
    terminal_value: Callable[[Named, Named], Any] | None = None

    equation = "Bellman"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check(self)
        motion.unstated_aggregates(self)  # refuses any
        names = self.state_layout.shapes | self.control_layout.shapes
        if self.exit_value is not None and "exited" in names:
            raise ModelError("With an exit_value, 'exited' names a simulated series. Rename yours.")
        if self.exit_value is not None and (self.horizon or self.choice):
            raise ModelError(
                "An exit_value cannot go with ages or a Choice. Make exit an option of the Choice, "
                "which leads to a Discrete state that is never left."
            )
        if self.terminal_value is not None and not self.horizon:
            raise ModelError("A terminal_value needs a last age. Give the problem its ages.")
        self.candidate_controls(*self.unpack(jnp.zeros(self.point_size)))
        corners = islice(product([-1.0, 1.0], repeat=self.n_parameters), _MOST_CORNERS)
        for corner in [*corners, [1.0] * self.n_parameters]:
            self.check_discount(self.parameters_at(np.array(corner)))

    def check_discount(self, p: Named) -> None:
        places = np.outer(SIDES, np.ones(len(self.state_layout)))
        for s in [self.states_at(one, p) for one in places] if needs(self.discount, 2) else [{}]:
            if not 0 <= (discount := self.discount_at(s, p)) < (np.inf if self.horizon else 1):
                limit = "" if self.horizon else " and below 1, or the value is not finite"
                raise ModelError(
                    f"The discount factor is {discount:g}{describe(s | p)}. It must be at least "
                    f"0{limit}."
                )

    def candidate_controls(self, s: Named, p: Named) -> Named:
        with explained("candidates"):
            given = self.candidates or {}
            given = given(self.shown(s)[0], p) if callable(given) else given
            if unknown := missing_names(given, self.control_layout.shapes):
                raise ModelError(f"candidates names {unknown}, which is not a control.")
            shapes = self.control_layout.shapes
            return {k: jnp.broadcast_to(jnp.asarray(v, float), shapes[k]) for k, v in given.items()}

    def discount_at(self, s: Named, p: Named) -> Array:
        if needs(self.discount, 2):
            return self._number("discount", self.shown(s)[0], p)
        return self._number("discount", p)

    def next_value(self, s: Named, s_next: Named, p: Named, value: Value) -> Array:
        """The `value` of next period's states, or after the last age their terminal value."""
        if self.horizon is None:
            return value(s_next)
        return jnp.where(self.horizon.is_last(s), self._terminal(s_next, p), value(s_next))

    def _terminal(self, s: Named, p: Named) -> Array:
        if self.terminal_value is None:
            return jnp.zeros(())
        return self._number("terminal_value", self.shown(s)[0], p)

    def exit_value_at(self, p: Named) -> Array:
        """Zero if the problem has none."""
        return jnp.zeros(()) if self.exit_value is None else self._number("exit_value", p)

    def _number(self, name: str, *arguments: Named) -> Array:
        given = getattr(self, name)
        with explained(name):
            return jnp.asarray(given(*arguments) if callable(given) else given, float).reshape(())

    def reward_at(self, s: Named, c: Named, p: Named, prices: Named) -> Array:
        with explained("reward"):
            s, c = self.shown(s, c)
            value = self.reward(s, c, p) if self.prices is None else self.reward(s, c, p, prices)
            reward = jnp.asarray(value, float)
        if reward.shape:
            raise ModelError(f"reward must return one number; got the shape {reward.shape}.")
        return reward

    def _priced(self, s: Named, c: Named, s_next: Named, v_next: Array, p: Named) -> Named:
        with explained("prices"):
            shown = *self.shown(s, c), self.shown(s_next)[0]
            given = {} if self.prices is None else self.prices(*shown, v_next, p)
            return {name: jnp.asarray(price, float) for name, price in given.items()}

    def expected_prices(self, s: Named, c: Named, p: Named, rule: Rule, value: Value) -> Named:
        def payoffs(s_next: Named, _: Named) -> Named:
            return self._priced(s, c, s_next, self.next_value(s, s_next, p, value), p)

        found = motion.mean_over_draws(self, payoffs, s, c, rule.shocks(None), p)
        return jax.tree.map(rule.mean, found)

    def action_values(
        self, s: Named, c: Named, p: Named, rule: Rule, shocks: Array, value: Value, target: Value
    ) -> Array:
        """reward + discount * max(V(s_next), exit_value) for each row of shocks.

        V is `value`. The reward gets the expected prices that the value `target` implies.
        """

        def later(s_next: Named, _: Named) -> tuple[Array, Named]:
            v_next = self.next_value(s, s_next, p, value)
            lagged = v_next if target is value else self.next_value(s, s_next, p, target)
            payoffs = self._priced(s, c, s_next, lagged, p)
            if self.exit_value is None:
                return v_next, payoffs
            floor = self.exit_value_at(p)
            return floor + positive_part(v_next - floor), payoffs

        future, payoffs = motion.mean_over_draws(self, later, s, c, shocks, p)
        reward = self.reward_at(s, c, p, jax.tree.map(rule.mean, payoffs))
        return reward + self.discount_at(s, p) * future

    def action_value(self, s: Named, c: Named, p: Named, rule: Quadrature, value: Value) -> Array:
        """reward + discount * E V(s_next)."""
        return rule.mean(self.action_values(s, c, p, rule, rule.shocks(), value, value))

    def log_sum(self, v: Array, s: Named, p: Named) -> tuple[Array, Array]:
        """The expected value of the best option, and the chance of each, from their values."""
        return logit.log_sum(v, self.feasible(s, p), self.taste_scale(s, p))

    def over_choice(self, function: Callable[[Named], Array], s: Named, p: Named) -> Array:
        """The log-sum of `function(s)` over the options; without a `Choice`, the function."""
        if not self.choice:
            return function(s)
        return self.log_sum(self.over_options(function, s, p), s, p)[0]

    def bellman_error(
        self, s: Named, p: Named, rule: Quadrature, policy: Callable[[Named], Named], value: Value
    ) -> Array:
        """The Bellman residual of a policy, plus what moving any one control would gain."""

        def own_and_best(s: Named) -> tuple[Array, Array]:
            q = self._nudged(s, policy(s), p, rule, value)
            return q[0], jnp.nanmax(q)

        if self.choice:
            own, best = (self.log_sum(v, s, p)[0] for v in self.over_options(own_and_best, s, p))
        else:
            own, best = own_and_best(s)
        return jnp.abs(value(s) - own) + best - own

    def _nudged(self, s: Named, c: Named, p: Named, rule: Quadrature, value: Value) -> Array:
        """The action value of `c`, and then of several moves in each control."""
        bounds = self.control_bounds(s, p)

        def action_value(move: Array) -> Array:
            tried = {}
            for name, share in self.control_layout.split(move).items():
                low, high = bounds[name]
                span = 1 + jnp.abs(c[name]) if is_infinite(low) or is_infinite(high) else high - low
                tried[name] = jnp.clip(c[name] + share * span, low, high)
            return self.action_value(s, tried, p, rule, value)

        moves = np.kron(np.eye(len(self.control_layout)), _NUDGES[:, None])
        return jax.vmap(action_value)(jnp.asarray(np.pad(moves, ((1, 0), (0, 0)))))

    def typical_reward(self, point: Array) -> Array:
        """The reward with each control mid-range, no shock, and a value just above any exit."""
        s, p = self.unpack(point)

        def reward(s: Named) -> Array:
            c = self.mid_controls(s, p)
            s_next, e = motion.advance(self, s, c, jnp.zeros(self.noise_size), p)
            return self.payoffs(s, c, s_next, c, p, e)[0]

        return self.over_choice(reward, s, p)

    def payoffs(
        self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named
    ) -> Array:
        floor, leaves = self.exit_value_at(p), float(self.exit_value is not None)
        prices = (self._priced(s, c, s_next, floor + v, p) for v in (1, -1))
        rewards = [self.reward_at(s, c, p, one) for one in prices]
        last = [self._terminal(s_next, p)] if self.horizon else []
        return jnp.stack([*rewards, self.discount_at(s, p), floor, leaves, *last])


@simulator_jit
def centre_and_scale(rewards: Array | np.ndarray) -> tuple[Array, Array]:
    """The median and half the central 68% range, which is the unit of Bellman errors."""
    low, centre, high = quantile(rewards, np.array([0.16, 0.5, 0.84]))
    size = jnp.where(centre == 0, 1.0, abs(centre))
    return centre, jnp.where(high - low > 1e-9 * abs(centre), (high - low) / 2, size)
