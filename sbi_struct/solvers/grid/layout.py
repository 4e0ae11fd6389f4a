"""From the grid solver's options to the points and the choices of one problem."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sbi_struct.core.errors import ModelError, missing_names, quoted
from sbi_struct.core.options import check_count, check_memory
from sbi_struct.model.tracing import explained
from sbi_struct.solvers.grid.solution import GridSolution
from sbi_struct.solvers.problems import BellmanProblem, Named, Problem, region

_STATES, _STATES_WITH_AGES, _CHOICES = 4000, 20_000, 100  # about as many in all, by default
_MOST_POINTS, _LEAST_POINTS = 1001, 9


def choice_counts(problem: BellmanProblem, p: Named, choices: Any, nodes: int) -> tuple[int, ...]:
    layout, bounds = problem.control_layout, problem.control_bounds(problem.central_states(p), p)
    if unbounded := [k for k, ends in bounds.items() if any(map(region.is_infinite, ends))]:
        raise ModelError(f"A grid needs finite bounds for control {quoted(unbounded)}.")
    given = _by_name("choices", choices, list(bounds), _CHOICES, len(layout))
    for name, count in given.items():
        check_count(f"choices for '{name}'", count, least=2)
    counts = tuple(int(given[k]) for k in bounds for _ in range(math.prod(layout.shapes[k])))
    check_memory("choices", math.prod(counts), 64 * _reached(problem, nodes))
    return counts


def point_counts(problem: Problem, points: Any) -> dict[str, Any]:
    """The option `points` for each continuous state, with defaults for those that it leaves out."""
    continuous = [name for name in problem.state_layout.shapes if name not in problem.finite_sizes]
    size = len(problem.state_layout) - len(problem.finite_sizes)
    finite = math.prod(problem.finite_sizes.values())
    total = (_STATES_WITH_AGES if problem.horizon else _STATES) / finite
    return _by_name("points", points, continuous, total, size)


def axes_of(problem: Problem, p: Named, points: Any, nodes: int) -> tuple[jax.Array, ...]:
    if shapes := [k for k, shape in problem.parameter_layout.shapes.items() if p[k].shape != shape]:
        raise ModelError(
            f"A grid is solved for one value of {quoted(shapes)}, not several. Make an agent's "
            "type a permanent state."
        )
    ranges = problem.state_ranges(p)
    given = point_counts(problem, points)
    with explained("points"):
        given = {k: v(p) if callable(v) else v for k, v in given.items()} | problem.finite_sizes
    names = [k for k, shape in problem.state_layout.shapes.items() for _ in range(math.prod(shape))]
    for name in names:
        if np.ndim(given[name]) == 0:
            check_count(f"points for '{name}'", given[name], least=2)
        elif isinstance(ranges[name], region.LogRange):
            raise ValueError(f"The LogRange of '{name}' spaces its points. Give only their count.")
    n = math.prod(len(given[k]) if np.ndim(given[k]) else int(given[k]) for k in names)
    stored = not problem.horizon and problem.equation == "Bellman"  # a matrix of transitions
    check_memory("grid points", n, 64 * (_reached(problem, nodes) if stored else 4))
    return tuple(_axis(name, given[name], ranges[name]) for name in names)


def blank_grid(problem: BellmanProblem, p: Named, points: Any, nodes: int) -> GridSolution:
    axes = axes_of(problem, p, points, nodes)
    n, options = math.prod(map(len, axes)), [len(problem.options)] if problem.choice else []
    shares = jnp.zeros((*options, n, len(problem.control_layout)))
    values = jnp.full(n, problem.exit_value_at(p) + 1, float)  # at which nobody exits
    return GridSolution(p, axes, shares, values, jnp.ones(()))


def _reached(problem: Problem, nodes: int) -> int:
    """The grid points that one state and choice can lead to."""
    corners = 2 ** (len(problem.state_layout) - len(problem.finite_sizes))
    return int(corners * nodes ** len(problem.shock_layout) * problem.joint_draws)


def _by_name(option: str, given: Any, names: list[str], total: float, size: int) -> dict[str, Any]:
    default = int(np.clip(total ** (1 / max(size, 1)), _LEAST_POINTS, _MOST_POINTS)) | 1
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given or default)
    if unknown := missing_names(given, names):
        raise ValueError(f"{option} names {unknown}; it can name {quoted(names)}.")
    return {name: given.get(name, default) for name in names}


def _axis(name: str, given: Any, ends: Any) -> jax.Array:
    """Points that depend on traced parameters cannot be checked here."""
    if np.ndim(given) == 0:
        return jnp.asarray(np.linspace(-1, 1, given))
    with jax.ensure_compile_time_eval():
        low, high = jnp.min(ends[0]), jnp.max(ends[1])
        axis = (2 * jnp.asarray(given, float) - low - high) / (high - low)
    if not isinstance(axis, jax.core.Tracer):
        places = np.asarray(axis)
        ordered = places.ndim == 1 and len(places) > 1 and (np.diff(places) > 0).all()
        if not ordered or not np.allclose(places[[0, -1]], [-1, 1]):
            raise ValueError(
                f"points for '{name}' must increase from {low:g} to {high:g}, its range."
            )
    return axis
