"""A second, more accurate solution of a problem, to set against the one that a model uses."""

from dataclasses import replace
from typing import Any

import numpy as np

from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import child_seed
from sbi_struct.model.solutions import Source, Visit
from sbi_struct.solvers.grid.layout import choice_counts, point_counts
from sbi_struct.solvers.grid.solver import GridSolver
from sbi_struct.solvers.neural.solver import BellmanSolver, EulerSolver, NeuralSolver
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import BellmanProblem, Problem, region
from sbi_struct.solvers.traced import InSimulation, TracedSolver

_STEP = 0.5  # where a parameter's whole range is 2 wide


def second_solution(
    source: Source,
    seen: list[Visit],
    solver: NeuralSolver | GridSolver | TracedSolver | None,
    seed: int,
    progress: bool,
) -> Policy | GridSolver | TracedSolver:
    """What to use in place of `source`: from `solver`, or by default from a better one of its kind.

    The first of the calls that were `seen` must be at the estimate.
    """
    problem = source.problem
    if isinstance(source, InSimulation):
        if not isinstance(solver, GridSolver | TracedSolver | None):
            raise ModelError(
                "This model is solved in each simulation. Give a GridSolver or a TracedSolver."
            )
        if isinstance(source.solver, TracedSolver):
            return solver or source.solver.finer()
        assert isinstance(source.solver, GridSolver)
        return solver or _finer(source.solver, problem)
    assert isinstance(source, Policy)
    if isinstance(solver, TracedSolver):
        raise ModelError(
            "This model is solved once, and a TracedSolver runs in each simulation. Give "
            "reference=, the model that simulates with it."
        )
    if solver is None:
        on_grid = source.fixed_params is not None
        solver = _finer_than(problem, source.solution) if on_grid else _better_net(source)
    if isinstance(solver, GridSolver):
        place = seen[0].points[0, : problem.n_parameters]
        return solver.solve(problem, problem.parameters_at(place), progress=progress)
    # One net for a small part of the parameters has less to learn than one for all.
    low, high = map(problem.parameters_at, part_around(problem, seen))
    near = {name: (np.asarray(low[name]), np.asarray(high[name])) for name in low}
    near_problem = replace(problem, parameters=near)
    return solver.train(near_problem, child_seed(seed, "second", source.record.seed), progress)


def part_around(problem: Problem, seen: list[Visit]) -> np.ndarray:
    """The ends of about half of each parameter's range, which nearby estimates have in common."""
    places = np.vstack([visit.points[:, : problem.n_parameters] for visit in seen]) / _STEP
    ends = np.floor(np.nanmin(places, 0) - 0.5), np.ceil(np.nanmax(places, 0) + 0.5)
    return (_STEP * np.array(ends)).clip(-1, 1) + 0.0


def _better_net(policy: Policy) -> NeuralSolver:
    """The policy's own solver, with at least the default size and training."""
    kind = BellmanSolver if isinstance(policy.problem, BellmanProblem) else EulerSolver
    nets: Any = getattr(policy.solution, "nets", policy.solution)
    shape = {"hidden": nets.hidden, "conditioning": "film" if nets.film else "concatenate"}
    own, usual = kind(**(policy.record.options or shape)), kind()
    steps, finish_steps = own.usual_steps(policy.problem)
    # Where the finish was turned off for a larger net, it would do harm or take too long.
    small = sum(own.hidden) <= sum(usual.hidden)
    finish = own.finish_steps
    if small or finish:
        finish = max(finish or 0, finish_steps)
    return replace(
        own,
        hidden=usual.hidden if small else own.hidden,
        steps=max(own.steps or 0, steps),
        finish_steps=finish,
        finish_points=max(own.finish_points, usual.finish_points),
        batch_size=max(own.batch_size, usual.batch_size),
    )


def _finer_than(problem: Problem, grid: Any) -> GridSolver:
    """The solver for a grid with a point between each two of this one's."""
    ranges, points = problem.state_ranges(grid.params), {}
    for name, place in problem.state_layout.slices.items():
        if name not in problem.finite_sizes:
            ends = np.min(ranges[name][0]), np.max(ranges[name][1])
            axis = region.from_unit({name: grid.axes[place.start]}, {name: ends})[name]
            stretched = isinstance(ranges[name], region.LogRange)
            points[name] = _halved(len(axis) if stretched else np.asarray(axis))
    return GridSolver(points=points)


def _finer(solver: GridSolver, problem: Problem) -> GridSolver:
    """With half the steps between grid points, and between choices."""
    centre = problem.parameters_at(np.zeros(problem.n_parameters))
    points = {name: _halved(one) for name, one in point_counts(problem, solver.points).items()}
    finer = replace(solver, points=points, iterations=2 * solver.iterations)
    if not isinstance(problem, BellmanProblem):  # whose accuracy rests as much on its quadrature
        return replace(finer, nodes=solver.nodes + 2)
    counts = choice_counts(problem, centre, solver.choices, solver.nodes)
    choices = {k: _halved(counts[at.start]) for k, at in problem.control_layout.slices.items()}
    return replace(finer, choices=choices)


def _halved(points: Any) -> Any:
    """For a count of points, an array of them, or a function that gives one."""
    if callable(points):
        return lambda p: _halved(points(p))
    if np.ndim(points) == 0:
        return 2 * points - 1
    points = np.asarray(points) if isinstance(points, list | tuple) else points
    place = np.arange(2 * len(points) - 1)
    return (points[place // 2] + points[(place + 1) // 2]) / 2
