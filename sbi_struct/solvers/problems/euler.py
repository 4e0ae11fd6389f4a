"""A dynamic model, stated by its Euler equations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names
from sbi_struct.core.options import check_between
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems.problem import Problem
from sbi_struct.solvers.problems.region import Named


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerProblem(Problem):
    """A dynamic model. Its functions take dicts by name, for one point, and are written in JAX.

    Args:
        parameters: Name → (low, high). The policy is learned for all values in these ranges.
        states: Name → (low, high), the region to train on, or → a `MarkovChain`. Bounds that are
            arrays make a vector. May be a function `states(p)` of the parameters.
        controls: Name → (low, high), which the policy never leaves. Either may be infinite. May
            be a function `controls(s, p)` of the states and parameters.
        transition: `transition(s, c, e, p)` gives next period's states, except the chains. `e`
            holds next period's shocks and the chains' next values.
        residual: `residual(s, c, s_next, c_next, p)` gives one value for each Euler equation, as
            a scalar, a vector or a dict. Its expectation is zero at the solution. Make it free of
            units, as in `1 - beta * R_next * mu_next / mu`.
        shocks: Names of independent standard normal shocks, or name → length, with `()` for a
            scalar.
        binding: Control → "lower", "upper" or "both": the bounds that it may rest on. Its equation
            must bear its name, and be positive where raising the control pays.
        weights: Equation's name → the weight of its square in the loss. By default 1.
    """

    residual: Callable[..., Any]
    weights: Mapping[str, float] = field(default_factory=dict)

    equation = "Euler"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.weights, Mapping):
            raise ModelError(
                f"weights must be a dict from equations' names to numbers; got {self.weights!r}."
            )
        for name, weight in self.weights.items():
            check_between(f"The weight of '{name}'", weight, 0, np.inf)

    def equations(self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Named:
        """`residual` as a dict of arrays."""
        with explained("residual"):
            value = self.residual(s, c, s_next, c_next, p)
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

    def weighted(self, equations: Named) -> Array:
        """End to end, keeping the first axis, and scaled so that squares carry the weights."""
        scaled = (part * self.weights.get(name, 1.0) ** 0.5 for name, part in equations.items())
        return jnp.concatenate([part.reshape(len(part), -1) for part in scaled], -1)

    def payoffs(self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        equations = self.equations(s, c, s_next, c_next, p)
        return self.weighted({name: equations[name][None] for name in sorted(equations)})[0]
