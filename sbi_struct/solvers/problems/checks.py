"""Refusing a problem that is misstated, with the place at which that shows."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import quick_jit
from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.solvers.problems import chains, motion, region
from sbi_struct.solvers.problems.problem import SIDES, Problem
from sbi_struct.solvers.problems.region import Named, describe

_MOST_CHECKED = 400_000  # rows of chances


def check(problem: Problem) -> None:
    """All that does not depend on the kind of equation."""
    s, p = problem.unpack(np.zeros(problem.point_size))
    _check_names(problem)
    _check_binding(problem, s, p)
    for side in SIDES if problem.draw_sizes else ():
        at_side, p_side = problem.unpack(np.full(problem.point_size, side))
        for taken in problem.with_each_option(at_side):
            _check_chances(problem, taken, p_side)
    if any(callable(one.probabilities) for one in motion.draws_of(problem, p).values()):
        _check_all_chances(problem)
    if problem.initial is not None:
        problem.stated_initial(jax.random.key(0), p)


def _check_names(problem: Problem) -> None:
    states = problem.state_layout.shapes
    shocks = [*problem.shock_layout.shapes, *problem.discrete_shocks]
    for other, names, among in (
        ("control", [*problem.control_layout.shapes, problem.choice], states),
        ("shock", shocks, problem.chain_sizes),
        ("profile", problem.horizon.profiles if problem.horizon else {}, states),
    ):
        if twice := [name for name in among if name in names]:
            raise ModelError(f"{quoted(twice)} is both a state and a {other}. Rename one.")
    moving = [*problem.chain_sizes, "age"] if problem.horizon else problem.chain_sizes
    if unknown := missing_names(problem.permanent, [k for k in states if k not in moving]):
        raise ModelError(
            f"permanent names {unknown}, which is not a state with a range or Discrete values."
        )
    if unknown := missing_names(problem.common, [*states, *shocks]):
        raise ModelError(f"common names {unknown}, which is neither a state nor a shock.")


def _check_binding(problem: Problem, s: Named, p: Named) -> None:
    binding, sides = problem.binding, ("lower", "upper", "both")
    if not isinstance(binding, Mapping) or any(side not in sides for side in binding.values()):
        raise ModelError(
            f"binding must be a dict from controls to 'lower', 'upper' or 'both'; got {binding!r}."
        )
    controls = problem.control_bounds(s, p)
    if unknown := missing_names(binding, controls):
        raise ModelError(f"binding names {unknown}, which is not a control.")
    for name, side in binding.items():
        for end, bound in zip(("lower", "upper"), controls[name], strict=True):
            if side in (end, "both") and region.is_infinite(bound):
                raise ModelError(
                    f"The {end} bound of '{name}' is infinite, so it cannot bind. Give the bound "
                    "in controls, or change binding."
                )


def _check_chances(problem: Problem, s: Named, p: Named) -> None:
    """At these states, with each control mid-range."""
    c, options = problem.mid_controls(s, p), len(problem.options)
    e: Named = {}
    for name, entry in motion.draws_of(problem, p).items():
        if np.ndim(entry.probabilities) == 3 and len(entry.probabilities) != options:
            raise ModelError(
                f"The Markov chain '{name}' has {len(entry.probabilities)} matrices, for {options} "
                "options. Give one matrix, or one for each option of a Choice in controls."
            )
        if not chains.has_one_matrix(entry):
            row = motion.stated_chances(problem, name, s, c, p, e)
            if row.shape != (len(entry.values),) or not chains.are_chances(row):
                raise ModelError(
                    f"The probabilities of '{name}' are {row}{describe(s | c | p)}. Give a chance "
                    f"for each of its {len(entry.values)} values, and make them sum to 1."
                )
        e[name] = jnp.asarray(entry.values[0], float)


def _check_all_chances(problem: Problem) -> None:
    """A solver would take one wrong row of a table for an option that is not feasible."""

    def nan_if_wrong(problem: Problem, name: str, *given: Named) -> Array:
        row = motion.stated_chances(problem, name, *given)
        return jnp.where(jnp.abs(row.sum() - 1) > chains.ROUNDING, np.nan, jnp.ones_like(row))

    def is_wrong(s: Named, p: Named) -> Array:
        _, marks = motion.joint_chances(problem, s, problem.mid_controls(s, p), p, nan_if_wrong)
        return jnp.isnan(marks).any()

    def by_option(point: Array) -> Array:
        s, p = problem.unpack(point)
        wrong = jnp.stack([is_wrong(taken, p) for taken in problem.with_each_option(s)])
        return wrong & problem.feasible(s, p) if problem.choice else wrong

    finite_states = math.prod(problem.finite_sizes.values())
    count = np.clip(20 * finite_states, 256, _MOST_CHECKED // problem.joint_draws)
    points = np.random.default_rng(0).uniform(-1, 1, (count, problem.point_size))
    with jax.core.eval_context():
        found = np.argwhere(quick_jit(jax.vmap(by_option))(points))
    if len(found):
        s, p = problem.unpack(points[found[0, 0]])
        taken = problem.with_each_option(s)[found[0, 1]]
        _check_chances(problem, taken, p)
        raise ModelError(f"Some probabilities do not sum to 1{describe(taken | p)}. Mend them.")
