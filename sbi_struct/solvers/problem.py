"""A dynamic model, stated by its Euler equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.model.errors import ModelError, missing_names, quoted
from sbi_struct.model.tracing import explained

Named = dict[str, Array]
Ranges = Mapping[str, tuple[Any, Any]]


@dataclass(frozen=True, kw_only=True, eq=False)
class EulerProblem:
    """A dynamic model. Its functions take dicts of scalars by name and are written in JAX.

    Args:
        parameters: Name → (low, high). The policy is learned for all values in these ranges.
        states: Name → (low, high), the region to train on, or a function `states(p)` that gives
            it for the parameters `p`.
        controls: Name → (low, high), which the policy never leaves. Either may be infinite.
        shocks: Names of independent standard normal shocks.
        transition: `transition(s, c, e, p)` gives next period's states from the states, the
            controls, next period's shocks and the parameters.
        residual: `residual(s, c, s_next, c_next, p)` gives one value for each Euler equation, as
            a scalar, a vector or a dict. Its expectation is zero at the solution. Make it free of
            units, as in `beta * R_next * mu_next / mu - 1`.
    """

    parameters: Ranges
    states: Ranges | Callable[[Named], Ranges]
    controls: Ranges
    shocks: Sequence[str]
    transition: Callable[..., Mapping[str, Any]]
    residual: Callable[..., Any]

    def __post_init__(self) -> None:
        if isinstance(self.shocks, str):
            object.__setattr__(self, "shocks", (self.shocks,))
        _check_ranges("parameters", self.parameters)
        _check_ranges("controls", self.controls, finite=False)
        for share in (0.5, 0.0, 1.0):
            p = {k: low + share * (high - low) for k, (low, high) in self.parameters.items()}
            _check_ranges("states", self._region({k: jnp.asarray(v) for k, v in p.items()}))
        if not self.controls or not self._region(p):
            raise ModelError("An EulerProblem needs at least one state and one control.")

    def _region(self, p: Named) -> Ranges:
        with explained("states"):
            return self.states(p) if callable(self.states) else self.states

    def _next_states(self, s: Named, c: Named, shocks: Array, p: Named) -> Named:
        with explained("transition"):
            moved = self.transition(s, c, dict(zip(self.shocks, shocks, strict=True)), p)
        if not isinstance(moved, Mapping) or set(moved) != set(s):
            lacking = missing_names(s, moved if isinstance(moved, Mapping) else [])
            raise ModelError(
                f"transition must return a dict of exactly the states {quoted(s)}"
                + (f"; it lacks {lacking}." if lacking else ".")
            )
        return {name: jnp.asarray(moved[name], float) for name in s}

    def _residuals(self, s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        with explained("residual"):
            value = self.residual(s, c, s_next, c_next, p)
            parts = value.values() if isinstance(value, Mapping) else [value]
            flat = jnp.concatenate([jnp.asarray(part, float).ravel() for part in parts])
        if len(flat) < len(self.controls):
            raise ModelError(
                f"residual gives {len(flat)} equation(s) for {len(self.controls)} controls, which "
                "leaves the policy undetermined. Return one for each control."
            )
        return flat


def _check_ranges(what: str, ranges: Any, finite: bool = True) -> None:
    if not isinstance(ranges, Mapping):
        raise ModelError(f"{what} must be a dict from names to (low, high); got {ranges!r}.")
    for name, bounds in ranges.items():
        try:
            low, high = map(float, bounds)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high or (finite and not np.isfinite(high - low)):
            raise ModelError(
                f"The range of '{name}' in {what} is {bounds!r}. Give two "
                f"{'finite ' if finite else ''}numbers (low, high), the lower one first."
            )
