"""Plots of a solved policy."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from sbi_struct.reporting.plots.canvas import Figure, panels, require, selected
from sbi_struct.reporting.plots.draws import Names
from sbi_struct.solvers.assessment import errors_at
from sbi_struct.solvers.points import EDGE
from sbi_struct.solvers.policy import Policy

_POINTS = 128
_MOST_STATES = 4


def policy(
    solved: Policy, params: Mapping[str, ArrayLike] | None = None, states: Names = None
) -> Figure:
    """Each control along each state, with the other states at the centre of the region.

    There is a line for the lowest, middle and highest value of the first finite state, such as
    age, and for each option of a choice, whose probabilities are drawn too.
    By default `params` are the middle of their ranges, and `states` the first four.
    """
    slices = list(_slices(solved, params, states))
    problem, controls = solved.problem, solved.problem.control_layout.labels
    options = [f"{problem.choice} = {value:g}" for value in problem.options] or [""]
    titles = [*controls, "Choice probability"] if problem.choice else list(controls)
    with panels([k for k in titles for _ in slices]) as (figure, axes):
        for j, (label, across, lines) in enumerate(slices):
            for name, points in lines.items():
                at = jax.vmap(problem.unpack)(points)
                shown = [
                    *solved(*at).values(),
                    *([solved.probabilities(*at)] if problem.choice else []),
                ]
                chosen = np.dstack([np.reshape(one, (_POINTS, len(options), -1)) for one in shown])
                for axis, by_option in zip(axes[j :: len(slices)], chosen.T, strict=True):
                    for option, column in zip(options, by_option, strict=True):
                        axis.plot(
                            across, column, label=", ".join(filter(None, (name, option))) or None
                        )
                    axis.set(xlabel=label)
    return figure


def policy_errors(
    solved: Policy, params: Mapping[str, ArrayLike] | None = None, states: Names = None
) -> Figure:
    """The largest absolute Euler or Bellman error, along the same lines as `policy`."""
    slices = list(_slices(solved, params, states))
    with panels([f"{solved.problem.equation} error"] * len(slices)) as (figure, axes):
        for axis, (label, across, lines) in zip(axes, slices, strict=True):
            for name, points in lines.items():
                errors = np.abs(errors_at(solved.problem, solved.solution, points)).max(1)
                axis.plot(across, np.log10(errors.clip(1e-16)), label=name)
            axis.set(xlabel=label, ylabel="log10")
    return figure


def _slices(
    solved: Policy, params: Mapping[str, ArrayLike] | None, states: Names
) -> Iterator[tuple[str, Any, dict[Any, Any]]]:
    """A state's label and values, and the points of each line along it."""
    require(solved, Policy, "a solver's solve")
    problem, size = solved.problem, solved.problem.n_parameters
    centre, layout = np.zeros(problem.point_size), problem.state_layout
    if params is not None or solved.fixed_params is not None:
        centre[:size] = problem.parameter_places(solved.params_from(params))
    labels = [one for one in layout.labels if one not in problem.finite_sizes] or layout.labels
    for label in labels[:_MOST_STATES] if states is None else selected(layout.labels, states):
        j, points = layout.labels.index(label), np.tile(centre, (_POINTS, 1))
        points[:, size + j] = np.linspace(-EDGE, EDGE, _POINTS)
        s = jax.vmap(problem.unpack)(points)[0]
        across = np.hstack([np.reshape(s[k], (_POINTS, -1)) for k in layout.shapes])[:, j]
        lines: dict[Any, Any] = {}
        for chain in [name for name in problem.finite_sizes if name != label][:1]:
            for place in (-EDGE, 0, EDGE):  # which may be the same value
                moved = points.copy()
                moved[:, size + layout.labels.index(chain)] = place
                lines[f"{chain} = {problem.unpack(moved[0])[0][chain]:.3g}"] = moved
        yield label, across, lines or {None: points}
