"""What a solver finds, and the paths that follow from it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers.expectations import Quadrature
from sbi_struct.solvers.problem import Problem
from sbi_struct.solvers.region import Named


class Solution(Protocol):
    """A pytree of arrays. Its methods take one point."""

    def controls(self, problem: Any, s: Named, p: Named) -> Named: ...

    def errors(self, problem: Any, rule: Quadrature, s: Named, p: Named) -> Array:
        """How far each equation is from holding, free of units."""


def path(problem: Problem, solution: Any, start: Named, p: Named, noise: Array) -> Named:
    """States and controls in each period. An agent who exits is replaced by one at `start`."""
    leaves = getattr(problem, "exit_value", None) is not None

    def advance(carry: tuple[Named, Array], shocks: Array) -> tuple[tuple[Named, Array], Named]:
        s = {name: carry[0][name] for name in problem._s.shapes}
        c = solution.controls(problem, s, p)
        s_next, exited = problem._next_states(s, c, shocks, p), carry[1]
        if leaves:
            floor = problem._number("exit_value", p)  # type: ignore[attr-defined]
            exited = solution.value(problem, s_next, p) < floor
            s_next = {name: jnp.where(exited, start[name], s_next[name]) for name in s}
        return (s_next, exited), s | c | ({"exited": carry[1]} if leaves else {})

    return jax.lax.scan(advance, (start, jnp.bool(False)), noise)[1]
