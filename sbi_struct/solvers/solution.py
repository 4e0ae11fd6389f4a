"""What a solver finds, and what follows from that whichever solver it was.

A new method need only give the controls at a state, and for a `BellmanProblem` the value.
"""

from functools import partial
from typing import Any, Protocol, cast

import jax
import numpy as np
from jax import Array

from sbi_struct.solvers.problems import BellmanProblem, EulerProblem, Named, Problem, Quadrature
from sbi_struct.solvers.problems.bellman import Value, centre_and_scale
from sbi_struct.solvers.problems.expectations import monomial

_NODES, _MOST_SHOCKS = 7, 3  # of an expectation that a solution takes when it is used
_SCALE_POINTS = 256  # states whose rewards give the unit of Bellman errors


class Solution(Protocol):
    """A pytree of arrays, whose methods take one point. One for a single value has its `params`."""

    def controls(self, problem: Any, s: Named, p: Named) -> Named:
        """The continuous controls, given any option that `s` holds, and any forecasts."""


class BellmanSolution(Solution, Protocol):
    """It may have a `scale`, the spread of the reward, and a faster way to its `probabilities`."""

    def value(self, problem: BellmanProblem, s: Named, p: Named) -> Array: ...


def fixed_params(solution: Solution) -> Named | None:
    return getattr(solution, "params", None)


def coefficients(solution: Solution) -> Array | None:
    """Of the forecast of the aggregates, if one was learned."""
    return getattr(solution, "coefficients", None)


def value_function(problem: BellmanProblem, solution: Solution, p: Named) -> Value:
    return partial(cast(BellmanSolution, solution).value, problem, p=p)


def prices(problem: BellmanProblem, solution: Solution, c: Named, s: Named, p: Named) -> Named:
    """The expected prices at the controls `c`, or if that is empty, at the policy's choice."""
    rule, c = problem.quadrature(_NODES), c or solution.controls(problem, s, p)
    return problem.expected_prices(s, c, p, rule, value_function(problem, solution, p))


def probabilities(problem: BellmanProblem, solution: Solution, s: Named, p: Named) -> Array:
    """The chance of each option."""
    if own := getattr(solution, "probabilities", None):
        return own(problem, s, p)
    return logit_probabilities(problem, solution, s, p)


def logit_probabilities(problem: BellmanProblem, solution: Solution, s: Named, p: Named) -> Array:
    """From each option's reward, and the value of the states that it leads to."""
    p, shocks = fixed_params(solution) or p, len(problem.shock_layout)
    rule = problem.quadrature(_NODES) if shocks <= _MOST_SHOCKS else monomial(shocks)
    value = value_function(problem, solution, p)

    def action_value(s: Named) -> Array:
        return problem.action_value(s, solution.controls(problem, s, p), p, rule, value)

    return problem.log_sum(problem.over_options(action_value, s, p), s, p)[1]


def errors(problem: Problem, solution: Solution, rule: Quadrature, s: Named, p: Named) -> Array:
    """How far each equation is from holding, free of units."""
    if isinstance(problem, EulerProblem):
        return problem.errors(s, p, rule, partial(solution.controls, problem))
    assert isinstance(problem, BellmanProblem)
    if (scale := getattr(solution, "scale", None)) is None:
        scale = _spread_of_rewards(problem, solution, rule, fixed_params(solution) or p)
    policy, value = partial(solution.controls, problem, p=p), value_function(problem, solution, p)
    return problem.bellman_error(s, p, rule, policy, value)[None] / scale


def _spread_of_rewards(
    problem: BellmanProblem, solution: Solution, rule: Quadrature, p: Named
) -> Array:
    value = value_function(problem, solution, p)

    def reward(s: Named) -> Array:
        c = solution.controls(problem, s, p)
        return problem.reward_at(s, c, p, problem.expected_prices(s, c, p, rule, value))

    def at(place: np.ndarray) -> Array:
        return problem.over_choice(reward, problem.states_at(place, p), p)

    shape = _SCALE_POINTS, len(problem.state_layout)
    return centre_and_scale(jax.vmap(at)(np.random.default_rng(0).uniform(-1, 1, shape)))[1]
