"""How the states move: one draw of next period, or all its outcomes with their chances.

The *draws* are the Markov chains and then the `Discrete` shocks. The chances of each may depend on
the states, the controls, and the draws before it.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.problems import chains
from sbi_struct.solvers.problems.region import Named
from sbi_struct.solvers.problems.statement import Statement, describe

Outcome = Callable[[Named, Named], Any]  # of next period's states and shocks


def forecast_name(state: str) -> str:
    """Where the controls hold the forecast of an aggregate that `transition` leaves out."""
    return f"{state}_forecast"


def draws_of(problem: Statement, p: Named) -> dict[str, chains.Finite]:
    listed = problem.state_ranges(p) | problem.discrete_shocks
    return {name: listed[name] for name in problem.draw_sizes}


def _is_plain(entry: chains.Finite) -> bool:
    """Whether it is a chain with one matrix."""
    return np.ndim(entry.probabilities) == 2


def _row(problem: Statement, name: str, s: Named, c: Named, p: Named, e: Named) -> Array:
    """The chances of each of a draw's values."""
    entry = draws_of(problem, p)[name]
    if callable(entry.probabilities):
        with explained(f"probabilities of '{name}'"):
            return jnp.asarray(entry.probabilities(*problem.shown(s, c), e, p), float)
    if isinstance(entry, chains.Discrete):
        return jnp.asarray(entry.probabilities, float)
    matrix = entry.probabilities if _is_plain(entry) else entry.probabilities[problem.option(s)]
    return matrix[chains.position(entry, s[name])]


def _sum_to_one(row: Array) -> Array:
    return (jnp.abs(row.sum() - 1) <= chains.ROUNDING) & (row.min() >= 0)


def _checked_row(problem: Statement, name: str, *given: Named) -> Array:
    """NaN if they are no chances, which stops a solver."""
    row = _row(problem, name, *given)
    if isinstance(entry := draws_of(problem, given[2])[name], chains.MarkovChain) and not callable(
        entry.probabilities
    ):
        return row
    return jnp.where(_sum_to_one(row), row / row.sum(), np.nan)


def check_draws(problem: Statement, s: Named, c: Named, p: Named) -> None:
    """Refuse chances that are wrong at these states and controls."""
    e: Named = {}
    for name, entry in draws_of(problem, p).items():
        options = len(problem.options) if problem.choice else 0
        if np.ndim(entry.probabilities) == 3 and len(entry.probabilities) != options:
            raise ModelError(
                f"The Markov chain '{name}' has {len(entry.probabilities)} matrices, for {options} "
                "options. Give one matrix, or one for each option of a Choice in controls."
            )
        if not _is_plain(entry):
            row = _row(problem, name, s, c, p, e)
            if row.shape != (len(entry.values),) or not _sum_to_one(row):
                raise ModelError(
                    f"The probabilities of '{name}' are {row}{describe(s | c | p)}. Give a chance "
                    f"for each of its {len(entry.values)} values, and make them sum to 1."
                )
        e[name] = jnp.asarray(entry.values[0], float)


def has_wrong_sum(problem: Statement, s: Named, c: Named, p: Named) -> Array:
    """Whether some chances here fail to sum to 1, whatever the draws before them."""
    moves = np.array(list(product(*map(range, problem.draw_sizes.values()))), int)
    values = {
        name: jnp.asarray(entry.values, float)[move]
        for (name, entry), move in zip(draws_of(problem, p).items(), moves.T, strict=True)
    }

    def wrong(e: Named) -> Array:
        names = list(problem.draw_sizes)
        rows = [
            _row(problem, k, s, c, p, {j: e[j] for j in names[:i]}) for i, k in enumerate(names)
        ]
        return jnp.stack([jnp.abs(row.sum() - 1) > chains.ROUNDING for row in rows]).any()

    return jax.vmap(wrong)(values).any()


def stated_states(problem: Statement, s: Named, c: Named, e: Named, p: Named) -> Any:
    """What the user's `transition` returns."""
    with explained("transition"):
        return problem.transition(*problem.shown(s, c), e, p)


def moved(problem: Statement, s: Named, c: Named, e: Named, p: Named) -> Named:
    """Next period's states, given all its shocks and draws."""
    others = {name: e[name] for name in problem.chain_sizes}
    others |= {name: s[name] for name in problem.permanent}
    others |= {name: c.get(forecast_name(name), s[name]) for name in problem.forecast_layout.shapes}
    if problem.horizon:
        others["age"] = problem.horizon.next_age(s)
    stated = stated_states(problem, s, c, e, p)
    wanted = [name for name in problem.state_layout.shapes if name not in others]
    if not isinstance(stated, Mapping) or set(stated) != set(wanted):
        lacking = missing_names(wanted, stated if isinstance(stated, Mapping) else [])
        raise ModelError(
            f"transition must return a dict of exactly the states {quoted(wanted)}"
            + (f"; it lacks {lacking}." if lacking else ".")
            + " A Markov chain moves by itself." * bool(problem.chain_sizes)
            + " So does age." * bool(problem.horizon)
            + " A permanent state stays as it is." * bool(problem.permanent)
        )
    following = {name: jnp.asarray(value, float) for name, value in stated.items()} | others
    for name, shape in problem.state_layout.shapes.items():
        if following[name].shape != shape:
            raise ModelError(
                f"transition gives '{name}' the shape {following[name].shape}, and its range "
                f"in states has the shape {shape}. Make them agree."
            )
    return {name: following[name] for name in problem.state_layout.shapes}


def drawn(problem: Statement, s: Named, c: Named, noise: Array, p: Named) -> Named:
    """Next period's shocks and draws, from a standard normal for each."""
    size, e = len(problem.shock_layout), {}
    for (name, entry), normal in zip(draws_of(problem, p).items(), noise[size:], strict=False):
        if isinstance(entry, chains.MarkovChain) and _is_plain(entry):
            e[name] = chains.draw(entry, s[name], normal)
        else:
            index = chains.pick(_row(problem, name, s, c, p, dict(e)), normal)
            e[name] = chains.value_at(entry.values, index)
    return problem.shock_layout.split(noise[:size]) | e


def joint_chances(problem: Statement, s: Named, c: Named, p: Named) -> tuple[Named, Array]:
    """The draws' values in each way that they can fall together, and the chance of each way."""
    moves = np.array(list(product(*map(range, problem.draw_sizes.values()))), int)
    chances = jnp.ones(1)
    values: Named = {}
    for (name, entry), move in zip(draws_of(problem, p).items(), moves.T, strict=True):
        row = partial(_checked_row, problem, name, s, c, p)
        earlier = {key: value[:: len(moves) // len(chances)] for key, value in values.items()}
        rows = jax.vmap(row)(earlier) if earlier and callable(entry.probabilities) else row({})
        chances, values[name] = (chances[:, None] * rows).ravel(), jnp.asarray(entry.values)[move]
    return values, chances


def outcomes(
    problem: Statement, function: Outcome, s: Named, c: Named, shocks: Array, p: Named
) -> tuple[Any, Array]:
    """The function as [row of shocks, way that the draws fall], and the chance of each way.

    It runs within the same `vmap`s as the transition, so that work on a state that no shock
    touches is done once.
    """
    values, chances = joint_chances(problem, s, c, p)

    def given(shock: Array) -> Any:
        def reached(draws: Named) -> Any:
            e = problem.shock_layout.split(shock) | draws
            return function(moved(problem, s, c, e, p), e)

        return jax.vmap(reached, axis_size=len(chances))(values)

    return jax.vmap(given)(shocks), chances


def mean_over_draws(
    problem: Statement, function: Outcome, s: Named, c: Named, shocks: Array, p: Named
) -> Any:
    """For each row of shocks, the function's expectation over the draws."""
    found, chances = outcomes(problem, function, s, c, shocks, p)
    plain = all(map(_is_plain, draws_of(problem, p).values()))

    def mean(values: Array) -> Array:
        if not plain:  # what cannot happen may be infinite
            possible = (chances != 0).reshape(-1, *[1] * (values.ndim - 2))
            values = jnp.where(possible | jnp.isfinite(values), values, 0)
        if len(chances) > chains.FEW:
            return jnp.sum(jnp.moveaxis(values, 1, -1) * chances, -1)
        return reduce(jnp.add, (values[:, i] * chances[i] for i in range(len(chances))))

    return jax.tree.map(mean, found)
