"""What a solver finds, and the paths that follow from it."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers.problems import BellmanProblem, Named, Quadrature

_PRICING_NODES = 7


class Solution(Protocol):
    """A pytree of arrays. Its methods take one point."""

    def controls(self, problem: Any, s: Named, p: Named) -> Named: ...

    def errors(self, problem: Any, rule: Quadrature, s: Named, p: Named) -> Array:
        """How far each equation is from holding, free of units."""


def prices(solution: Any, problem: BellmanProblem, s: Named, p: Named) -> Named:
    """The expected prices at the policy's choice."""
    rule, c = problem.quadrature(_PRICING_NODES), solution.controls(problem, s, p)
    return problem.expected_prices(s, c, p, rule, lambda to: solution.value(problem, to, p))


def path(
    problem: Any, solution: Any, start: Named, p: Named, noise: Array, entrants: Any = None
) -> Named:
    """States and controls in each period.

    An agent who exits is replaced by one at `start`, or else by one with that period's `entrants`
    for states and the leaver's for any that those lack.
    """
    leaves = getattr(problem, "exit_value", None) is not None

    def advance(carry: tuple[Named, Array], given: Any) -> tuple[tuple[Named, Array], Named]:
        s, (shocks, entrant) = {name: carry[0][name] for name in problem.state_layout.shapes}, given
        c = solution.controls(problem, s, p)
        s_next, exited = problem.next_states(s, c, shocks, p), carry[1]
        if leaves:
            floor = problem.exit_value_at(p)
            exited = solution.value(problem, s_next, p) < floor
            if entrant is not None:  # who may be worth less than leaving
                exited |= solution.value(problem, s, p) < floor
            new = start if entrant is None else s_next | entrant
            s_next = {name: jnp.where(exited, new[name], s_next[name]) for name in s}
        return (s_next, exited), s | c | ({"exited": carry[1]} if leaves else {})

    return jax.lax.scan(advance, (start, jnp.bool(False)), (noise, entrants))[1]
