"""What a solver finds, and the paths that follow from it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from sbi_struct.solvers.problems import BellmanProblem, Named, Problem, Quadrature, chains
from sbi_struct.solvers.problems.expectations import monomial

_NODES, _MOST_SHOCKS = 7, 3  # of an expectation that a solution takes when it is used


class Solution(Protocol):
    """A pytree of arrays. Its methods take one point."""

    def controls(self, problem: Any, s: Named, p: Named) -> Named:
        """The continuous controls, given any option that `s` holds."""

    def errors(self, problem: Any, rule: Quadrature, s: Named, p: Named) -> Array:
        """How far each equation is from holding, free of units."""


def prices(solution: Any, c: Named, problem: BellmanProblem, s: Named, p: Named) -> Named:
    """The expected prices at the controls `c`, or if that is empty, at the policy's choice."""
    rule, c = problem.quadrature(_NODES), c or solution.controls(problem, s, p)
    return problem.expected_prices(s, c, p, rule, lambda to: solution.value(problem, to, p))


def logit_probabilities(solution: Any, problem: BellmanProblem, s: Named, p: Named) -> Array:
    """The chance of each option, from its reward and the value of the states that it leads to."""
    shocks, value = len(problem.shock_layout), partial(solution.value, problem, p=p)
    rule = problem.quadrature(_NODES) if shocks <= _MOST_SHOCKS else monomial(shocks)

    def action_value(s: Named) -> Array:
        return problem.action_value(s, solution.controls(problem, s, p), p, rule, value)

    return problem.log_sum(problem.over_options(action_value, s, p), s, p)[1]


def path(
    problem: Any,
    solution: Any,
    start: Named,
    p: Named,
    noise: Array,
    entrants: Any = None,
    pooled: Callable[[Named], Named] = lambda s: s,
) -> tuple[Named, Named]:
    """The states and controls of each period, and the shocks that follow them.

    An agent who exits is replaced by one at `start`, or else by one with that period's `entrants`
    for states and the leaver's for any that those lack. `pooled` brings in what agents share.
    """
    leaves = getattr(problem, "exit_value", None) is not None

    def advance(carry: tuple[Named, Array], given: Any) -> tuple[tuple[Named, Array], Any]:
        s, (shocks, entrant) = {name: carry[0][name] for name in problem.state_layout.shapes}, given
        taken = _with_option(problem, solution, s, p, shocks)
        c = solution.controls(problem, taken, p)
        (s_next, e), exited = problem.advance(taken, c, shocks, p), carry[1]
        if leaves:
            floor = problem.exit_value_at(p)
            exited = solution.value(problem, s_next, p) < floor
            if entrant is not None:  # who may be worth less than leaving
                exited |= solution.value(problem, s, p) < floor
            new = start if entrant is None else s_next | entrant
            s_next = {name: jnp.where(exited, new[name], s_next[name]) for name in s}
        return (pooled(s_next), exited), (taken | c | ({"exited": carry[1]} if leaves else {}), e)

    return jax.lax.scan(advance, (pooled(start), jnp.bool(False)), (noise, entrants))[1]


def _with_option(problem: Problem, solution: Any, s: Named, p: Named, noise: Array) -> Named:
    if not problem.choice:
        return s
    index = chains.pick(solution.probabilities(problem, s, p), noise[-1])
    return s | {problem.choice: chains.value_at(problem.options, index)}
