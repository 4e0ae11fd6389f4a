"""The part of the prior in which simulations work. Beyond it a surrogate has seen nothing."""

from typing import Any

import numpy as np
from scipy import special

_LEAST_FAILURES, _MOST_ROWS = 20, 5000
_LEAST_KEPT = 0.9  # of the simulations that worked
_NEWTON_STEPS = 25


def log_odds(form: np.ndarray, positions: Any) -> Any:
    """Of a simulation working, for NumPy arrays or traced JAX arrays."""
    xp = positions.__array_namespace__()
    x = xp.concatenate([positions, xp.ones_like(positions[..., :1])], axis=-1)
    return (x[..., None] * form * x[..., None, :]).sum((-2, -1))


def workable(positions: np.ndarray, worked: np.ndarray) -> np.ndarray | None:
    """The quadratic form of a logistic regression, or None if it finds no region of failures."""
    positions, worked = positions[:_MOST_ROWS], worked[:_MOST_ROWS]
    if (~worked).sum() < _LEAST_FAILURES:
        return None
    x = np.column_stack([positions, np.ones(len(positions))])
    pairs = np.triu_indices(x.shape[1])
    terms, weights = x[:, pairs[0]] * x[:, pairs[1]], np.zeros(len(pairs[0]))
    ridge = 0.01 * np.eye(len(weights))
    for _ in range(_NEWTON_STEPS):
        chance = special.expit(terms @ weights)
        curvature = (terms.T * chance * (1 - chance)) @ terms + ridge
        weights += np.linalg.solve(curvature, terms.T @ (worked - chance) - ridge @ weights)
    form = np.zeros((x.shape[1], x.shape[1]))
    form[pairs] = weights
    inside = terms @ weights > 0
    return form if inside[worked].mean() >= _LEAST_KEPT and not inside.all() else None
