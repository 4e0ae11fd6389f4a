"""A step around a constraint that says only yes or no."""

from collections.abc import Callable
from typing import Any

import numpy as np

_DIRECTIONS, _BISECTIONS = 24, 8


def detour(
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
