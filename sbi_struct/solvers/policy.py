"""A solved policy."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from sbi_struct.model.errors import ModelError, missing_names
from sbi_struct.model.flags import flag
from sbi_struct.model.options import check_count
from sbi_struct.networks.mlp import MLP
from sbi_struct.solvers import dynamics
from sbi_struct.solvers.problem import EulerProblem, Named

_ROUNDING = 1e-6


class Policy:
    """Controls as a function of states and parameters. `EulerSolver.solve` makes one.

    Attributes:
        problem: The problem that was solved.
        errors: Absolute Euler errors at held-out points, on `simulated` states and over the whole
            training `region`, with a finer quadrature than training used.
        warnings: What to know before relying on the policy.
    """

    def __init__(
        self, problem: EulerProblem, net: MLP, errors: pd.DataFrame, warnings: list[str]
    ) -> None:
        self.problem, self.errors, self.warnings = problem, errors, warnings
        self._net = net
        self._controls = jax.jit(jax.vmap(partial(dynamics.controls, problem, net)))
        self._path = jax.jit(partial(dynamics.path, problem, net))

    def __repr__(self) -> str:
        table = self.errors.to_string(float_format="{:.1e}".format)
        return "\n".join(["Policy net. Absolute Euler errors, held out:", table, *self.warnings])

    def __call__(self, states: Mapping[str, Any], params: Mapping[str, Any]) -> Named:
        """The controls. States and parameters may be arrays, which are broadcast together."""
        p = _select(params, self.problem.parameters, "params")
        s = _select(states, self.problem._region(p), "states")
        self._flag_outside(s, p)
        shape = jnp.broadcast_shapes(*(value.shape for value in [*s.values(), *p.values()]))
        c = self._controls(*jax.tree.map(lambda v: jnp.broadcast_to(v, shape).ravel(), (s, p)))
        return {name: c[name].reshape(shape) for name in self.problem.controls}

    def simulate(
        self,
        key: Array,
        params: Mapping[str, Any],
        n: int,
        *,
        burn_in: int = 100,
        initial: Mapping[str, Any] | None = None,
    ) -> Named:
        """`n` periods of states and controls by name, after `burn_in` more that are dropped.

        The path starts from the `initial` states, by default the centre of the training region.
        Leaving that region gives a warning, also when this runs inside a `Model`.
        """
        check_count("n", n)
        check_count("burn_in", burn_in, least=0)
        p = _select(params, self.problem.parameters, "params")
        region = self.problem._region(p)
        centre = {name: (low + high) / 2 for name, (low, high) in region.items()}
        start = _select(centre if initial is None else initial, region, "initial")
        shocks = jax.random.normal(key, (burn_in + n, len(self.problem.shocks)), jnp.float32)
        s, c = jax.tree.map(lambda x: x[burn_in:], self._path(start, p, shocks.astype(float)))
        self._flag_outside(s, p)
        return {name: s[name] for name in region} | {k: c[k] for k in self.problem.controls}

    def _flag_outside(self, s: Named, p: Named) -> None:
        for kind, values, ranges in (
            ("Parameter", p, self.problem.parameters),
            ("State", s, self.problem._region(p)),
        ):
            for name, place in dynamics.to_unit(values, ranges).items():
                flag(
                    f"{kind} '{name}' left the region that the policy net was trained on, where "
                    "the policy may be wrong. Widen its range in the EulerProblem and solve again.",
                    jnp.any(jnp.abs(place) > 1 + _ROUNDING),
                )


def _select(given: Mapping[str, Any], wanted: Mapping[str, Any], argument: str) -> Named:
    if missing := missing_names(wanted, given.keys()):
        raise ModelError(f"{argument} lacks {missing}, which the policy needs.")
    return {name: jnp.asarray(given[name], float) for name in wanted}
