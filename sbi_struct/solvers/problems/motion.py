"""How the states move: one draw of next period, or all its outcomes with their chances.

The *draws* are the Markov chains and then the `Discrete` shocks. The chances of each may depend on
the states, the controls, and the draws before it.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import product
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.layout import Layout
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import chains
from sbi_struct.solvers.problems.problem import Problem
from sbi_struct.solvers.problems.region import Named

Tree = TypeVar("Tree")  # of arrays
Outcome = Callable[[Named, Named], Tree]  # of next period's states and shocks


def forecast_name(state: str) -> str:
    """Where the controls hold the forecast of an aggregate that `transition` leaves out."""
    return f"{state}_forecast"


def draws_of(problem: Problem, p: Named) -> dict[str, chains.Finite]:
    listed = problem.state_ranges(p) | problem.discrete_shocks
    return {name: listed[name] for name in problem.draw_sizes}


def has_fixed_chances(problem: Problem, p: Named) -> bool:
    """Whether every draw is a chain with one matrix."""
    return all(map(chains.has_one_matrix, draws_of(problem, p).values()))


def stated_chances(problem: Problem, name: str, s: Named, c: Named, p: Named, e: Named) -> Array:
    """Of each of a draw's values."""
    entry = draws_of(problem, p)[name]
    if callable(entry.probabilities):
        with explained(f"probabilities of '{name}'"):
            return jnp.asarray(entry.probabilities(*problem.shown(s, c), e, p), float)
    if isinstance(entry, chains.Discrete):
        return jnp.asarray(entry.probabilities, float)
    matrix = entry.probabilities
    if not chains.has_one_matrix(entry):
        matrix = matrix[problem.option(s)]
    return matrix[chains.position(entry, s[name])]


def _rescaled_chances(problem: Problem, name: str, s: Named, c: Named, p: Named, e: Named) -> Array:
    """They sum to 1, or are NaN if more than rounding is wrong, which stops a solver."""
    row, entry = stated_chances(problem, name, s, c, p, e), draws_of(problem, p)[name]
    if isinstance(entry, chains.MarkovChain) and not callable(entry.probabilities):
        return row  # of a matrix that has been checked and rescaled
    return jnp.where(chains.are_chances(row), row / row.sum(), np.nan)


def _drawn(problem: Problem, s: Named, c: Named, noise: Array, p: Named) -> Named:
    """Next period's shocks and draws, from a standard normal for each."""
    size = len(problem.shock_layout)
    e: Named = {}
    for (name, entry), normal in zip(draws_of(problem, p).items(), noise[size:], strict=False):
        index = chains.pick(stated_chances(problem, name, s, c, p, dict(e)), normal)
        e[name] = chains.value_at(entry.values, index)
    return problem.shock_layout.split(noise[:size]) | e


def _stated_states(problem: Problem, s: Named, c: Named, e: Named, p: Named) -> object:
    with explained("transition"):
        return problem.transition(*problem.shown(s, c), e, p)


def unstated_aggregates(problem: Problem) -> Layout:
    """Those that `transition` leaves out, which a solver must forecast."""
    if problem.aggregates is None:
        return Layout({})
    s, p = problem.unpack(np.zeros(problem.point_size))
    totals = problem.aggregates_of(jax.tree.map(lambda x: jnp.stack([x, x]), s), p)
    s = problem.with_each_option(s)[0]
    c = problem.mid_controls(s, p)
    stated = _stated_states(
        problem, s, c, _drawn(problem, s, c, jnp.zeros(problem.noise_size), p), p
    )
    names = [name for name in totals if not isinstance(stated, Mapping) or name not in stated]
    if names and (problem.horizon or problem.equation != "Euler"):
        raise ModelError(
            f"A forecast of {quoted(names)} can be learned only in an EulerProblem without ages. "
            "Return the law of motion that agents believe in from transition."
        )
    return Layout({name: totals[name].shape for name in names})


def _next_states(problem: Problem, s: Named, c: Named, e: Named, p: Named) -> Named:
    others = {name: e[name] for name in problem.chain_sizes}
    others |= {name: s[name] for name in problem.permanent}
    others |= {name: c.get(forecast_name(name), s[name]) for name in problem.forecast_layout.shapes}
    if problem.horizon:
        others["age"] = problem.horizon.next_age(s)
    stated = _stated_states(problem, s, c, e, p)
    wanted = [name for name in problem.state_layout.shapes if name not in others]
    if not isinstance(stated, Mapping) or set(stated) != set(wanted):
        message = f"transition must return a dict of exactly the states {quoted(wanted)}"
        lacking = missing_names(wanted, stated if isinstance(stated, Mapping) else [])
        message += f"; it lacks {lacking}." if lacking else "."
        if others:
            message += " A Markov chain moves by itself, as does age. A permanent state stays."
        raise ModelError(message)
    following = {name: jnp.asarray(value, float) for name, value in stated.items()} | others
    for name, shape in problem.state_layout.shapes.items():
        if following[name].shape != shape:
            raise ModelError(
                f"transition gives '{name}' the shape {following[name].shape}, and its range "
                f"in states has the shape {shape}. Make them agree."
            )
    return {name: following[name] for name in problem.state_layout.shapes}


def advance(problem: Problem, s: Named, c: Named, noise: Array, p: Named) -> tuple[Named, Named]:
    """Next period's states and shocks. `noise` holds `noise_size` standard normals."""
    e = _drawn(problem, s, c, noise, p)
    return _next_states(problem, s, c, e, p), e


def joint_chances(
    problem: Problem, s: Named, c: Named, p: Named, row_of: Callable[..., Array] = _rescaled_chances
) -> tuple[Named, Array]:
    """The draws' values in each way that they can fall together, and the chance of each way."""
    moves = np.array(list(product(*map(range, problem.draw_sizes.values()))), int)
    chances = jnp.ones(1)
    values: Named = {}
    for (name, entry), move in zip(draws_of(problem, p).items(), moves.T, strict=True):
        row = partial(row_of, problem, name, s, c, p)
        earlier = {key: value[:: len(moves) // len(chances)] for key, value in values.items()}
        rows = jax.vmap(row)(earlier) if earlier and callable(entry.probabilities) else row({})
        chances, values[name] = (chances[:, None] * rows).ravel(), jnp.asarray(entry.values)[move]
    return values, chances


def outcomes(
    problem: Problem, function: Outcome[Tree], s: Named, c: Named, shocks: Array, p: Named
) -> tuple[Tree, Array]:
    """The function as [row of shocks, way that the draws fall], and the chance of each way.

    It runs within the same `vmap`s as the transition, so that work on a state that no shock
    touches is done once.
    """
    values, chances = joint_chances(problem, s, c, p)

    def given(shock: Array) -> Tree:
        def reached(draws: Named) -> Tree:
            e = problem.shock_layout.split(shock) | draws
            return function(_next_states(problem, s, c, e, p), e)

        return jax.vmap(reached, axis_size=len(chances))(values)

    return jax.vmap(given)(shocks), chances


def mean_over_draws(
    problem: Problem, function: Outcome[Tree], s: Named, c: Named, shocks: Array, p: Named
) -> Tree:
    """For each row of shocks, the function's expectation over the draws."""
    found, chances = outcomes(problem, function, s, c, shocks, p)
    fixed = has_fixed_chances(problem, p)

    def mean(values: Array) -> Array:
        if not fixed:  # what cannot happen may be infinite
            possible = (chances != 0).reshape(-1, *[1] * (values.ndim - 2))
            values = jnp.where(possible | jnp.isfinite(values), values, 0)
        if len(chances) > chains.FEW:
            return jnp.sum(jnp.moveaxis(values, 1, -1) * chances, -1)
        return reduce(jnp.add, (values[:, i] * chances[i] for i in range(len(chances))))

    return jax.tree.map(mean, found)
