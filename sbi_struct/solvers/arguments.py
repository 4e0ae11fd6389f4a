"""What a user gives a policy: checked, and brought to the shapes that the solution needs."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.model.flags import Fault, flag
from sbi_struct.model.layout import Layout
from sbi_struct.solvers.panels import Agents, normals, own_axes
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem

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


def _shared_or_each(
    given: Mapping[str, Any], layout: Layout, batch: tuple[int, ...], argument: str
) -> Named:
    """Each value in its own shape, or with an axis of agents if it has one."""
    values = select(given, layout, argument)
    found: Named = {}
    for name, shape in layout.shapes.items():
        axes = batch if values[name].ndim > len(shape) else ()
        found |= broadcast(values, Layout({name: shape}), axes, argument)
    return found


def agents_for(
    problem: Problem,
    key: Array,
    p: Named,
    shape: tuple[int, ...],
    initial: Mapping[str, Any] | None,
    entrants: Mapping[str, Any] | None,
) -> Agents:
    """What a simulation of this `shape` starts from: [agent, period], or [period] for one."""
    batch, states = shape[:-1], problem.state_layout
    p = _shared_or_each(p, problem.parameter_layout, batch, "params")
    if problem.common and 0 in own_axes(p, problem.parameter_layout).values():
        raise ModelError(
            "Agents who share states must share the parameters too. Make what differs among them "
            "a permanent state."
        )
    start: dict[str, Any] = {}
    if initial is None or problem.initial is not None:
        centre = _for_each(problem, problem.central_states, p)
        start = {name: value for name, value in centre.items() if name not in problem.permanent}
    if problem.horizon:
        start["age"] = problem.horizon.ages[0]
    if problem.initial is not None:
        key, first = jax.random.split(key)
        start |= _drawn_states(problem, first, p, batch)
    if initial is not None:
        _check_initial(problem, initial)
        start |= {name: initial[name] for name in states.shapes if name in initial}
    if untyped := [name for name in problem.permanent if name not in start]:
        raise ModelError(
            f"The permanent state {quoted(untyped)} has no initial value. Give each agent's in "
            "initial, or draw it in the problem's initial(key, p)."
        )
    start = _shared_or_each(start, states, batch, "initial")
    if initial is not None or problem.initial is not None:
        for name in problem.finite_sizes:
            if name != "age" or start[name].ndim:
                flag(Fault(_NO_START.format(name)), jnp.isnan(start[name]).any())

    if entrants is not None:
        if not isinstance(problem, BellmanProblem) or problem.exit_value is None:
            raise ModelError("entrants replace agents who exit. Give the problem an exit_value.")
        if unknown := missing_names(entrants, states.shapes):
            raise ModelError(f"entrants names {unknown}, which is not a state.")
        given = Layout({name: states.shapes[name] for name in entrants})
        entrants = broadcast(entrants, given, shape, "entrants")
    return Agents(p, start, normals(key, (*shape, problem.noise_size)), entrants)


def _for_each(problem: Problem, function: Callable[[Named], Named], p: Named) -> Named:
    """`function(p)` for each agent, or once if they share their parameters."""
    axes = own_axes(p, problem.parameter_layout)
    return jax.vmap(function, (axes,))(p) if 0 in axes.values() else function(p)


def _drawn_states(problem: Problem, key: Array, p: Named, batch: tuple[int, ...]) -> Named:
    """Those that the problem's `initial` gives. Agents share any other age, which is faster."""
    if not batch:
        return problem.stated_initial(key, p)
    axes = 0, own_axes(p, problem.parameter_layout)
    return jax.vmap(problem.stated_initial, axes)(jax.random.split(key, batch), p)


def _check_initial(problem: Problem, initial: Mapping[str, Any]) -> None:
    """Where a state may be left out, a misspelt one would silently be ignored."""
    if not hasattr(initial, "keys"):
        raise ModelError(f"initial must be a dict by name; got {type(initial).__name__}.")
    states = problem.state_layout.shapes
    spare = [name for name in dict(initial) if name not in states]
    lacking = [missing_names([name], spare) for name in states if name not in initial]
    misspelt = [one for one in lacking if "(is it" in one]
    if misspelt and (problem.horizon or problem.initial is not None):
        raise ModelError(f"initial lacks {', '.join(misspelt)}. Rename it.")


def check_series_names(problem: Problem, shocks: bool, lengths: bool) -> None:
    """A simulation with these options returns further series, whose names must be free."""
    series = [*problem.state_layout.shapes, *problem.control_layout.shapes, problem.choice]
    twice = [k for k in [*problem.shock_layout.shapes, *problem.discrete_shocks] if k in series]
    if shocks and twice:
        raise ModelError(f"The shock {quoted(twice)} has the name of a series. Rename it.")
    if "observed" in series and (lengths or problem.horizon):
        raise ModelError("With lengths or ages, 'observed' names a simulated series. Rename yours.")


def checked_lengths(lengths: ArrayLike | None, batch: tuple[int, ...], n: int) -> Array | None:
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
