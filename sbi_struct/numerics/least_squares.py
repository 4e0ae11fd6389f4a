"""Nonlinear least squares by Levenberg-Marquardt, within limits and a constraint.

With residuals r, their Jacobian J and the damping d, a step solves (J'J + d I) move = -J'r. The
caller supplies J. For a net, a gradient for each residual is far cheaper than the forward-mode
pass for each weight that general-purpose solvers make.

`minimize_rows` solves many small problems at once, each in a row of its arrays. `step` is for one
large problem.
"""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sbi_struct.core.threads import cores

_MOST_STEPS = 80
_MOST_TRIES = 12
_LEVEL = 0.2  # a cost that changes by less than this share is not going to zero
_GRAM_ROWS, _GRAM_BLOCKS = 1500, 8  # not by the cores, or rounding would depend on them
_DIRECTIONS, _BISECTIONS = 24, 8  # of a detour around a constraint

Admits = Callable[[np.ndarray], np.ndarray]  # whether a constraint allows each position


class _State(NamedTuple):
    position: np.ndarray
    cost: np.ndarray  # the sum of squared residuals
    gradient: np.ndarray  # J'r
    curvature: np.ndarray  # J'J
    damping: np.ndarray
    stalled: np.ndarray  # the last proposal did not lower the cost

    def take(self, rows: np.ndarray) -> "_State":
        return _State(*(part[rows] for part in self))


def _state_at(position: np.ndarray, r: np.ndarray, J: np.ndarray) -> _State:
    cost, gradient = (r**2).sum(-1), (r[..., None, :] @ J)[..., 0, :]
    cost = np.where(np.isfinite(cost + gradient.sum(-1)), cost, np.inf)
    # This much damping keeps the first step within five units.
    return _State(position, cost, gradient, J.mT @ J, 0.01 * cost, cost < 0)


def _next_damping(
    damping: np.ndarray | float, curvature: np.ndarray, move: np.ndarray, better: np.ndarray | bool
) -> np.ndarray:
    """A fifth of it after a move that lowered the cost, and otherwise at least four times as much.

    After a failure it is also at least the curvature along the move, which about halves that move.
    """
    halving = _quadratic(curvature, move) / ((move**2).sum(-1) + 1e-300)
    return np.where(better, damping / 5, np.maximum(4 * damping, halving))


def _update(state: _State, tried: _State) -> _State:
    """Move to the state that was tried if it is better, and otherwise shorten the next step."""
    better = tried.cost < state.cost
    damping = _next_damping(state.damping, state.curvature, tried.position - state.position, better)
    position, cost, gradient, curvature = (
        np.where(better.reshape(better.shape + (1,) * (new.ndim - better.ndim)), new, old)
        for new, old in zip(tried[:4], state[:4], strict=True)
    )
    return _State(position, cost, gradient, curvature, damping, ~better)


def _quadratic(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return (matrix * vector[..., None] * vector[..., None, :]).sum((-2, -1))


def _move(state: _State, damping: np.ndarray, free: np.ndarray, forced: np.ndarray) -> np.ndarray:
    """The damped step in the free coordinates, given the forced one in the rest."""
    damping = np.maximum(damping, 1e-14 * np.linalg.trace(state.curvature) + 1e-200)
    ridge = np.where(free, damping[..., None], 1)[..., None] * np.eye(free.shape[-1])
    matrix = np.where(free[..., None] & free[..., None, :], state.curvature, 0) + ridge
    pull = state.gradient + (state.curvature * forced[..., None, :]).sum(-1)
    return forced - np.linalg.solve(matrix, np.where(free, pull, 0)[..., None])[..., 0]


def _propose(
    state: _State, low: np.ndarray, high: np.ndarray, tolerance: np.ndarray, admits: Admits | None
) -> tuple[np.ndarray, np.ndarray]:
    """The next position within the limits, and whether the search has converged.

    It has if a full step promises no more than the tolerance, or a shortened one after a failure.
    """
    position, cost, gradient = state[:3]
    free = ~((position <= low) & (gradient >= 0) | (position >= high) & (gradient <= 0))
    still = np.zeros_like(position)
    damped = _move(state, state.damping, free, still)
    full = _move(state, np.where(state.stalled, state.damping, tolerance), free, still)
    done = ~(-(gradient * full).sum(-1) > tolerance * (1 + cost))
    # Coordinates that would cross a limit stop on it, and the others allow for that.
    reached = np.clip(position + damped, low, high)
    free &= reached == position + damped
    move = _move(state, state.damping, free, np.where(free, 0, reached - position))
    candidate = np.where(free, np.clip(position + move, low, high), reached)
    if admits is not None and (barred := ~admits(candidate)).any():
        limits = low[barred], high[barred]
        candidate[barred] = _detour(state.take(barred), candidate[barred], *limits, admits)
    return candidate, done


def _detour(
    state: _State, candidate: np.ndarray, low: np.ndarray, high: np.ndarray, admits: Admits
) -> np.ndarray:
    """In place of a candidate that is barred, the most promising admitted point near the position.

    Points are scattered around the position, up to about as far as the candidate. Those that the
    constraint bars are drawn back to its edge by bisection.
    """
    position = state.position[:, None]
    move, rng = candidate[..., None, :] - position, np.random.default_rng(0)
    scatter = rng.standard_normal((_DIRECTIONS, move.shape[-1])) / move.shape[-1] ** 0.5
    scatter *= 2 ** rng.uniform(-3, 0, (_DIRECTIONS, 1))
    length = np.linalg.norm(move, axis=-1, keepdims=True)
    outer = np.concatenate([move, length * scatter, -length * scatter], -2) + position
    outer = np.clip(outer, low[..., None, :], high[..., None, :])
    inside = admits(outer)[..., None]
    anchor = ((outer * inside).sum(-2, keepdims=True) + position) / (inside.sum(-2)[..., None] + 1)
    inner = np.where(inside, outer, np.where(admits(anchor)[..., None], anchor, position))
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = admits(middle)[..., None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    moves = inner - position  # and the change in the cost for each, if the residuals were linear
    change = 2 * (state.gradient[:, None] * moves).sum(-1) + _quadratic(
        state.curvature[:, None], moves
    )
    return inner[np.arange(len(inner)), change.argmin(1)].clip(low, high)


def _missing_curvature(missing: np.ndarray, state: _State, tried: _State) -> np.ndarray:
    """What to add to J'J, after a trial. It leaves out the residuals' own second derivatives.

    Those matter where the cost levels off above zero and a direction is weakly identified: steps
    then overshoot. There the change in the gradient supplies them, by a BFGS update, as in the
    hybrid of Fletcher and Xu (1987).
    """
    better = (tried.cost < state.cost)[:, None, None]
    level = (np.abs(tried.cost - state.cost) < _LEVEL * state.cost)[:, None, None]
    plain = np.where(better, tried.curvature, state.curvature)
    positive = np.linalg.eigvalsh(np.nan_to_num(plain + missing, False, 0, 0, 0))[:, :1, None] >= 0
    B = plain + positive * missing
    s = (tried.position - state.position)[..., None]
    y = (tried.gradient - state.gradient)[..., None]
    updated = B - (B @ s) @ (B @ s).mT / (s.mT @ B @ s) + y @ y.mT / (s.mT @ y)
    B = np.where(level & (s.mT @ y > 0), updated, np.where(better, plain, B))
    return np.nan_to_num(B - plain, posinf=0, neginf=0)


def minimize_rows(
    evaluate: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    tolerance: np.ndarray,
    admits: Admits | None,
    hybrid: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's position, cost and convergence.

    `evaluate(positions, rows)` gives r and J for the rows that are unfinished.

    A `hybrid` search learns the curvature that J'J misses. It suits exact Jacobians near a minimum.
    """
    start, done = start.clip(low, high), np.zeros(len(start), bool)
    with np.errstate(all="ignore"):
        states = _state_at(start, *evaluate(start, np.arange(len(start))))
        if admits is not None:
            states.cost[~admits(start)] = np.inf
        missing = np.zeros_like(states.curvature)
        for _ in range(_MOST_STEPS):
            rows = np.flatnonzero(~done & np.isfinite(states.cost))
            if rows.size:
                state = states.take(rows)
                state = state._replace(curvature=state.curvature + missing[rows])
                trial, done[rows] = _propose(state, low[rows], high[rows], tolerance[rows], admits)
                trial, rows = trial[~done[rows]], rows[~done[rows]]
            if not rows.size:
                break
            state = states.take(rows)
            tried = _state_at(trial, *evaluate(trial, rows))
            if hybrid:
                missing[rows] = _missing_curvature(missing[rows], state, tried)
            for whole, part in zip(states, _update(state, tried), strict=True):
                whole[rows] = part
    return states.position, states.cost, done


def _gram(J: np.ndarray) -> np.ndarray:
    """J'J in blocks of rows, on threads that sleep when idle. Use it under `one_blas_thread`."""
    blocks = np.array_split(J, int(np.clip(len(J) // _GRAM_ROWS, 1, _GRAM_BLOCKS)))
    with ThreadPoolExecutor(min(len(blocks), cores())) as pool:
        return reduce(np.add, pool.map(lambda block: block.T @ block, blocks))


def step(
    position: np.ndarray,
    damping: float,
    residuals: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    skip_zeros: bool = False,
) -> tuple[np.ndarray, float, float]:
    """One step without limits, for a Jacobian too costly to compute at points that may fail.

    Returns the position, the damping relative to the mean curvature, and the new cost over the
    old, which is 1 if all tries failed. With `skip_zeros`, the new cost leaves out the residuals
    that were exactly zero, provided that they stay finite.
    It runs in NumPy, whose symmetric product is nearly three times as fast as XLA's.
    """
    J, r = jacobian(position), residuals(position)
    curvature, gradient, cost = _gram(J), r @ J, r @ r
    unit = np.trace(curvature) / len(position) + 1e-300
    counts = r != 0 if skip_zeros else True
    for _ in range(_MOST_TRIES if np.isfinite(cost + gradient.sum()) else 0):
        move, reached = np.zeros_like(gradient), cost
        with contextlib.suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(curvature + damping * unit * np.eye(len(position)))
            move = linalg.cho_solve((root.T, False), gradient, check_finite=False)
            moved = (position - move).astype(position.dtype)
            reached = np.sum(counts * residuals(moved) ** 2)
        damping = float(_next_damping(damping * unit, curvature, move, reached < cost))
        damping = max(damping / unit, 1e-14)
        if reached < cost:  # false for NaN
            return moved, damping, reached / cost
    return position, damping, 1.0
