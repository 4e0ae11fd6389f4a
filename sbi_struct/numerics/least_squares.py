"""Nonlinear least squares by Levenberg-Marquardt, within limits and a constraint.

With residuals r, their Jacobian J and the damping d, a step solves (J'J + d I) move = -J'r. The
caller supplies J. For a net, a gradient for each residual is far cheaper than the forward-mode
pass for each weight that general-purpose solvers make.

`minimize` runs in compiled code, and `minimize_rows` from Python on many problems at once. Their
parts take traced JAX arrays, or NumPy arrays with a leading axis. `step` is for large problems.
"""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import linalg

from sbi_struct.core.threads import cores
from sbi_struct.numerics.linear_algebra import one_at_a_time

_MOST_STEPS = 80
_MOST_TRIES = 12
_LEVEL = 0.2  # a cost that changes by less than this share is not going to zero
_GRAM_ROWS, _GRAM_BLOCKS = 1500, 8  # not by the cores, or rounding would depend on them
_DIRECTIONS, _BISECTIONS = 24, 8  # of a detour around a constraint

Admits = Callable[[Any], Any] | None  # whether a constraint allows each position


class _State(NamedTuple):
    position: Any
    cost: Any  # the sum of squared residuals
    gradient: Any  # J'r
    curvature: Any  # J'J
    damping: Any
    stalled: Any  # the last proposal did not lower the cost


def _state_at(position: Any, r: Any, J: Any) -> _State:
    xp, cost, gradient = r.__array_namespace__(), (r**2).sum(-1), (r[..., None, :] @ J)[..., 0, :]
    cost = xp.where(xp.isfinite(cost + gradient.sum(-1)), cost, np.inf)
    # This much damping keeps the first step within five units.
    return _State(position, cost, gradient, J.mT @ J, 0.01 * cost, cost < 0)


def _next_damping(damping: Any, curvature: Any, move: Any, better: Any) -> Any:
    """A fifth of it after a move that lowered the cost, and otherwise at least four times as much.

    After a failure it is also at least the curvature along the move, which about halves that move.
    """
    xp = move.__array_namespace__()
    halving = _quadratic(curvature, move) / ((move**2).sum(-1) + 1e-300)
    return xp.where(better, damping / 5, xp.maximum(4 * damping, halving))


def _update(state: _State, tried: _State) -> _State:
    """Move to the state that was tried if it is better, and otherwise shorten the next step."""
    xp, better = state.position.__array_namespace__(), tried.cost < state.cost
    damping = _next_damping(state.damping, state.curvature, tried.position - state.position, better)
    position, cost, gradient, curvature = (
        xp.where(better.reshape(better.shape + (1,) * (new.ndim - better.ndim)), new, old)
        for new, old in zip(tried[:4], state[:4], strict=True)
    )
    return _State(position, cost, gradient, curvature, damping, ~better)


def _quadratic(matrix: Any, vector: Any) -> Any:
    return (matrix * vector[..., None] * vector[..., None, :]).sum((-2, -1))


def _move(state: _State, damping: Any, free: Any, forced: Any) -> Any:
    """The damped step in the free coordinates, given the forced one in the rest."""
    xp = state.position.__array_namespace__()
    damping = xp.maximum(damping, 1e-14 * xp.linalg.trace(state.curvature) + 1e-200)
    ridge = xp.where(free, damping[..., None], 1)[..., None] * xp.eye(free.shape[-1])
    matrix = xp.where(free[..., None] & free[..., None, :], state.curvature, 0) + ridge
    pull = state.gradient + (state.curvature * forced[..., None, :]).sum(-1)
    solve = np.linalg.solve if xp is np else one_at_a_time(lambda a, b: jnp.linalg.solve(a, b))
    return forced - solve(matrix, xp.where(free, pull, 0)[..., None])[..., 0]


def _propose(state: _State, low: Any, high: Any, tolerance: Any, admits: Admits) -> tuple[Any, Any]:
    """The next position within the limits, and whether the search has converged.

    It has if a full step promises no more than the tolerance, or a shortened one after a failure.
    """
    xp, (position, cost, gradient) = state.position.__array_namespace__(), state[:3]
    free = ~((position <= low) & (gradient >= 0) | (position >= high) & (gradient <= 0))
    still = xp.zeros_like(position)
    damped = _move(state, state.damping, free, still)
    full = _move(state, xp.where(state.stalled, state.damping, tolerance), free, still)
    done = ~(-(gradient * full).sum(-1) > tolerance * (1 + cost))
    # Coordinates that would cross a limit stop on it, and the others allow for that.
    reached = xp.clip(position + damped, low, high)
    free &= reached == position + damped
    move = _move(state, state.damping, free, xp.where(free, 0, reached - position))
    candidate = xp.where(free, xp.clip(position + move, low, high), reached)
    if admits is None:
        return candidate, done
    around = partial(_detour, position, candidate, low, high, admits, partial(_change, state))
    if xp is np:
        return candidate if admits(candidate).all() else around(), done
    return jax.lax.cond(admits(candidate).all(), lambda: candidate, around), done


def _detour(
    position: Any, candidate: Any, low: Any, high: Any, admits: Callable, change: Callable
) -> Any:
    """The candidate if it is admitted, or else the most promising admitted point near `position`.

    Points are scattered around the position, up to about as far as the candidate. Those that the
    constraint bars are drawn back to its edge by bisection. Arrays are NumPy's or traced JAX ones,
    with any leading axes.

    Args:
        admits: Whether the constraint allows each point.
        change: The predicted change in the cost for moves [..., move, coordinate].
    """
    xp, position = position.__array_namespace__(), position[..., None, :]
    direct = admits(candidate)[..., None]
    move, rng = candidate[..., None, :] - position, np.random.default_rng(0)
    scatter = rng.standard_normal((_DIRECTIONS, move.shape[-1])) / move.shape[-1] ** 0.5
    scatter *= 2 ** rng.uniform(-3, 0, (_DIRECTIONS, 1))
    length = xp.linalg.norm(move, axis=-1, keepdims=True)
    outer = xp.concatenate([move, length * scatter, -length * scatter], -2) + position
    outer = xp.clip(outer, low[..., None, :], high[..., None, :])
    inside = admits(outer)[..., None]
    anchor = ((outer * inside).sum(-2, keepdims=True) + position) / (inside.sum(-2)[..., None] + 1)
    inner = xp.where(inside, outer, xp.where(admits(anchor)[..., None], anchor, position))
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = admits(middle)[..., None]
        inner, outer = xp.where(inside, middle, inner), xp.where(inside, outer, middle)
    best = xp.take_along_axis(inner, change(inner - position).argmin(-1)[..., None, None], axis=-2)
    return xp.where(direct, candidate, xp.clip(best[..., 0, :], low, high))


def _change(state: _State, moves: Any) -> Any:
    """In the cost, for moves [..., move, coordinate], if the residuals were linear."""
    linear = 2 * (state.gradient[..., None, :] * moves).sum(-1)
    return linear + _quadratic(state.curvature[..., None, :, :], moves)


def minimize(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Array,
    low: ArrayLike,
    high: ArrayLike,
    tolerance: ArrayLike,
    admits: Admits,
) -> tuple[Any, Any, Any]:
    """Position, cost and convergence, in compiled code. `evaluate` gives r and J."""

    def advance(carry: tuple[_State, Array, Array, Array]) -> tuple[_State, Array, Array, Array]:
        state, candidate, _, count = carry
        tried = _state_at(candidate, *evaluate(candidate))
        state = jax.tree.map(lambda *pair: jnp.where(count, *pair), _update(state, tried), tried)
        return state, *_propose(state, low, high, tolerance, admits), count + 1

    start = jnp.clip(start, low, high)
    blank = _state_at(start, jnp.zeros(1), jnp.zeros((1, len(start))))
    state, _, done, _ = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < _MOST_STEPS),
        advance,
        (blank, start, jnp.bool(False), jnp.int32(0)),
    )
    allowed = True if admits is None else admits(state.position)
    return state.position, jnp.where(allowed, state.cost, np.inf), done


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
    admits: Admits,
    hybrid: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same from Python, for a row of each. `evaluate(positions, rows)` sees unfinished ones.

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
                state = _State(*(part[rows] for part in states))
                state = state._replace(curvature=state.curvature + missing[rows])
                trial, done[rows] = _propose(state, low[rows], high[rows], tolerance[rows], admits)
                trial, rows = trial[~done[rows]], rows[~done[rows]]
            if not rows.size:
                break
            state = _State(*(part[rows] for part in states))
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
        damping = max(_next_damping(damping * unit, curvature, move, reached < cost) / unit, 1e-14)
        if reached < cost:  # false for NaN
            return moved, damping, reached / cost
    return position, damping, 1.0
