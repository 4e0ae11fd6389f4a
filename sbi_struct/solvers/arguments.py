"""What a user gives a policy: checked, and brought to the shapes that the solution needs."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.flags import Fault, flag
from sbi_struct.model.layout import Layout
from sbi_struct.solvers.panels import Agents, normals
from sbi_struct.solvers.problems import Named, Problem

_NO_START = "The initial state '{}' is NaN for some agents. Give each a value, or leave them out."


def select(given: Mapping[str, Any], layout: Layout, argument: str) -> Named:
    """The layout's names from what the user gave as this `argument`, as arrays."""
    if not hasattr(given, "keys"):
        raise ModelError(f"{argument} must be a dict by name; got {type(given).__name__}.")
    if missing := missing_names(layout.shapes, given.keys()):
        raise ModelError(f"{argument} lacks {missing}, which the policy needs.")
    return {name: jnp.asarray(given[name], float) for name in layout.shapes}


def batch_shape(*groups: tuple[Named, Layout]) -> tuple[int, ...]:
    shapes = {
        name: value.shape[: max(value.ndim - len(layout.shapes[name]), 0)]
        for values, layout in groups
        for name, value in values.items()
    }
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ModelError(
            f"The states and parameters cannot be broadcast together: their shapes are {shapes}."
        ) from None


def broadcast(
    given: Mapping[str, Any], layout: Layout, batch: tuple[int, ...], argument: str = "params"
) -> Named:
    values, spread = select(given, layout, argument), {}
    for name, shape in layout.shapes.items():
        try:
            spread[name] = jnp.broadcast_to(values[name], batch + shape)
        except ValueError:
            raise ModelError(
                f"'{name}' in {argument} has the shape {values[name].shape}, and the policy needs "
                f"{batch + shape} or one that broadcasts to it."
            ) from None
    return spread


def _shared_or_each(given: Any, layout: Layout, batch: tuple[int, ...], argument: str) -> Named:
    """Each value in its own shape, or with an axis of agents if it has one."""
    values = select(given, layout, argument)
    found: Named = {}
    for name, shape in layout.shapes.items():
        axes = batch if values[name].ndim > len(shape) else ()
        found |= broadcast(values, Layout({name: shape}), axes, argument)
    return found


def agents_for(
    problem: Problem, key: Array, p: Named, shape: tuple[int, ...], initial: Any, entrants: Any
) -> Agents:
    """What a simulation of this `shape` starts from: [agent, period], or [period] for one."""
    batch, states = shape[:-1], problem.state_layout
    p = _shared_or_each(p, problem.parameter_layout, batch, "params")
    own = {
        name: 0 if p[name].ndim > len(one) else None
        for name, one in problem.parameter_layout.shapes.items()
    }
    if problem.common and 0 in own.values():
        raise ModelError(
            "Agents who share states must share the parameters too. Make what differs among them "
            "a permanent state."
        )

    def each(function: Any, *rows: Array) -> Named:
        """`function(*rows, p)` for every agent."""
        if not batch or not (rows or 0 in own.values()):
            return function(*rows, p)
        return jax.vmap(function, (*[0] * len(rows), own))(*rows, p)

    start = problem.initial_states(key, p) if problem.horizon and problem.initial is None else {}
    if problem.initial is not None:
        key, first = jax.random.split(key)
        start = each(problem.initial_states, jax.random.split(first, batch) if batch else first)
        if problem.horizon and not _gives_age(problem, first, p, own):
            start["age"] = jnp.asarray(problem.horizon.ages[0])
    if initial is None or problem.initial is not None:
        lasting = problem.permanent
        start = {k: v for k, v in each(problem.central_states).items() if k not in lasting} | start
    if initial is not None:
        if not hasattr(initial, "keys"):
            raise ModelError(f"initial must be a dict by name; got {type(initial).__name__}.")
        if (problem.horizon or problem.initial is not None) and (
            stray := _misspelt(initial, states)
        ):
            raise ModelError(f"initial lacks {stray}. Rename it.")
        start |= {name: initial[name] for name in states.shapes if name in initial}
    if untyped := [name for name in problem.permanent if name not in start]:
        raise ModelError(
            f"The permanent state {quoted(untyped)} has no initial value. Give each agent's in "
            "initial, or draw it in the problem's initial(key, p)."
        )
    start = _shared_or_each(start, states, batch, "initial")

    for name in problem.finite_sizes if initial is not None or problem.initial is not None else ():
        if name != "age" or start[name].ndim:
            flag(Fault(_NO_START.format(name)), jnp.isnan(start[name]).any())

    noise = normals(key, (*shape, problem.noise_size))
    if entrants is not None:
        if getattr(problem, "exit_value", None) is None:
            raise ModelError("entrants replace agents who exit. Give the problem an exit_value.")
        if unknown := missing_names(entrants, states.shapes):
            raise ModelError(f"entrants names {unknown}, which is not a state.")
        given = Layout({name: states.shapes[name] for name in entrants})
        entrants = broadcast(entrants, given, shape, "entrants")
    return Agents(p, start, noise, entrants)


def _gives_age(problem: Problem, key: Array, p: Named, own: dict[str, int | None]) -> bool:
    """Whether the problem's `initial` does. If not, agents share an age, which is faster."""
    one = {name: value if own[name] is None else value[0] for name, value in p.items()}
    initial: Any = problem.initial
    return "age" in (jax.eval_shape(partial(initial, key), one) if callable(initial) else initial)


def _misspelt(initial: Any, states: Layout) -> str:
    """A state that is left out while a near match is given, which would silently be ignored."""
    lacking = (
        missing_names([k], [j for j in dict(initial) if j not in states.shapes])
        for k in states.shapes
        if k not in initial
    )
    return ", ".join(one for one in lacking if "(is it" in one)


def checked_lengths(problem: Problem, lengths: Any, batch: tuple[int, ...], n: int) -> Array | None:
    names = [*problem.state_layout.shapes, *problem.control_layout.shapes, problem.choice]
    if "observed" in names and (lengths is not None or problem.horizon):
        raise ModelError("With lengths or ages, 'observed' names a simulated series. Rename yours.")
    if lengths is None:
        return None
    if not isinstance(lengths, jax.core.Tracer):
        lengths = np.asarray(lengths, float)
        if not ((lengths >= 0) & (lengths <= n) & (lengths % 1 == 0)).all():
            raise ModelError(
                f"lengths must be whole numbers from 0 to n, which is {n}; got values from "
                f"{lengths.min():g} to {lengths.max():g}."
            )
    return broadcast({"lengths": lengths}, Layout({"lengths": ()}), batch, "simulate")["lengths"]


def shocks_named_twice(problem: Problem) -> str:
    series = [*problem.state_layout.shapes, *problem.control_layout.shapes, problem.choice]
    return quoted(
        k for k in [*problem.shock_layout.shapes, *problem.discrete_shocks] if k in series
    )
