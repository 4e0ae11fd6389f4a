"""A dynamic model, stated by its Euler equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names
from sbi_struct.core.options import check_between
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import checks, motion
from sbi_struct.solvers.problems.expectations import Quadrature
from sbi_struct.solvers.problems.problem import Problem, needs
from sbi_struct.solvers.problems.region import Named

DecisionRule = Callable[[Named, Named], Named]  # the controls, from the states and the parameters


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerProblem(Problem):
    """A dynamic model. Its functions take dicts by name, for one point, and are written in JAX.

    Args:
        parameters: Name → (low, high). The policy is learned for all values in these ranges.
        states: Name → (low, high), the region to solve on, or → a `LogRange`, `MarkovChain` or
            `Discrete`. Bounds that are arrays make a vector. May be a function `states(p)`.
        controls: Name → (low, high), which the policy never leaves. Either may be infinite. May
            be a function `controls(s, p)` of the states and parameters.
        transition: `transition(s, c, e, p)` gives next period's states, except those that move
            by themselves. `e` holds next period's shocks and the chains' next values.
        residual: `residual(s, c, s_next, c_next, p)` gives one value for each Euler equation, as
            a scalar, a vector or a dict. Its expectation is zero at the solution. Make it free of
            units, as in `1 - beta * R_next * mu_next / mu`. It may take the shocks `e` as a
            sixth argument.
        shocks: Names of independent standard normal shocks, or name → length, with `()` for a
            scalar, or name → a `Discrete`.
        binding: Control → "lower", "upper" or "both": the bounds that it may rest on. Its equation
            must bear its name, and be positive where raising the control pays.
        weights: Equation's name → the weight of its square in the loss. By default 1.
        ages: For a finite horizon, the ages in order, or a count of periods. `s["age"]` is then a
            state that moves by itself.
        profiles: Name → a value for each age, as a dict or a DataFrame. `s` holds them by name.
        terminal_controls: With `ages`, `terminal_controls(s, p)` gives the controls at the last.
        initial: The states with which an agent starts, or `initial(key, p)`, which draws them.
        permanent: States that never move, such as a type.
        common: Shocks and states that all agents of a panel share.
        aggregates: `aggregates(panel, p)` gives some common states from the states of all agents,
            such as mean capital. If `transition` leaves one out, the solver learns its forecast.
    """

    residual: Callable[..., Any]
    weights: Mapping[str, float] = field(default_factory=dict)
    terminal_controls: Callable[[Named, Named], Mapping[str, Any]] | None = None

    equation = "Euler"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check(self)
        self.keep(forecast_layout=motion.unstated_aggregates(self))
        if not isinstance(self.weights, Mapping):
            raise ModelError(
                f"weights must be a dict from equations' names to numbers; got {self.weights!r}."
            )
        for name, weight in self.weights.items():
            check_between(f"The weight of '{name}'", weight, 0, np.inf)
        if self.choice:
            raise ModelError(
                f"The choice '{self.choice}' needs the value of each option, which Euler equations "
                "do not give. State a BellmanProblem."
            )
        if (self.horizon is None) != (self.terminal_controls is None):
            raise ModelError(
                "ages and terminal_controls go together, since an Euler equation does not say what "
                "to do at the last age. Give both or neither."
            )
        if self.horizon:
            s, p = self.unpack(np.ones(self.point_size))
            self.with_terminal(self.mid_controls(s, p), s, p)

    def with_terminal(self, c: Named, s: Named, p: Named) -> Named:
        """These controls, or at the last age the terminal ones."""
        if self.horizon is None or self.terminal_controls is None:
            return c
        with explained("terminal_controls"):
            last = self.terminal_controls(self.shown(s)[0], p)
            if lacking := missing_names(c, last if isinstance(last, Mapping) else []):
                raise ModelError(f"terminal_controls must return a dict, with {lacking}.")
            is_last = self.horizon.is_last(s)
            return {k: jnp.where(is_last, jnp.broadcast_to(last[k], c[k].shape), c[k]) for k in c}

    def equations(
        self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named
    ) -> Named:
        """`residual` as a dict of arrays."""
        with explained("residual"):
            given = *self.shown(s, c), *self.shown(s_next, c_next), p
            value = self.residual(*given, e) if needs(self.residual, 6) else self.residual(*given)
            parts = value if isinstance(value, Mapping) else {"residual": value}
            equations = {name: jnp.asarray(part, float) for name, part in parts.items()}
        count = sum(part.size for part in equations.values())
        if count < len(self.control_layout):
            raise ModelError(
                f"residual gives {count} equation(s) for {len(self.control_layout)} controls, "
                "which leaves the policy undetermined. Return one for each control."
            )
        for argument, names in (("binding", self.binding), ("weights", self.weights)):
            if lacking := missing_names(names, equations):
                raise ModelError(
                    f"{argument} names {lacking}, so residual must return a dict with an equation "
                    "of that name."
                )
        for name in self.binding:
            if equations[name].shape != self.control_layout.shapes[name]:
                raise ModelError(
                    f"Equation '{name}' has the shape {equations[name].shape}, and the control "
                    f"{self.control_layout.shapes[name]}. A binding control needs one equation "
                    "an element."
                )
        return equations

    def residuals(self, s: Named, c: Named, p: Named, shocks: Array, policy: DecisionRule) -> Named:
        """The equations by name, for each row of shocks. `policy(s, p)` gives the next controls."""

        def equations(s_next: Named, e: Named) -> Named:
            return self.equations(s, c, s_next, policy(s_next, p), p, e)

        return motion.mean_over_draws(self, equations, s, c, shocks, p)

    def errors(self, s: Named, p: Named, rule: Quadrature, policy: DecisionRule) -> Array:
        """Each equation's error under a policy. On a bound, only a wish to leave it is one."""
        ended = self.horizon.is_last(s) if self.horizon else False
        if self.horizon:  # the last age has no Euler equation
            s = s | {"age": jnp.minimum(s["age"], self.horizon.ages[-2])}
        c, bounds = policy(s, p), self.control_bounds(s, p)
        gaps = jax.tree.map(rule.mean, self.residuals(s, c, p, rule.shocks(), policy))
        for name, side in self.binding.items():
            low, high = (jnp.isclose(c[name], bound, 1e-12, 1e-14) for bound in bounds[name])
            held = low & (side != "upper") & (gaps[name] < 0)
            held |= high & (side != "lower") & (gaps[name] > 0)
            gaps[name] = jnp.where(held, 0, gaps[name])
        return jnp.where(ended, 0, jnp.concatenate([gap.ravel() for gap in gaps.values()]))

    def weighted(self, equations: Named) -> Array:
        """End to end, keeping the first axis, and scaled so that squares carry the weights."""
        scaled = (part * self.weights.get(name, 1.0) ** 0.5 for name, part in equations.items())
        return jnp.concatenate([part.reshape(len(part), -1) for part in scaled], -1)

    def payoffs(
        self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named, e: Named
    ) -> Array:
        equations = self.equations(s, c, s_next, c_next, p, e)
        found = self.weighted({name: equations[name][None] for name in sorted(equations)})[0]
        if self.horizon:
            last = self.with_terminal(c, s | {"age": jnp.asarray(self.horizon.ages[-1])}, p)
            return jnp.append(found, self.flat_controls(last))
        return found
