"""Where every point estimator departs from textbook GMM, or from Duarte and Fonseca (2026).

Longer departures stand with the code that they change: see `tests/departures/points.py`.
"""

from collections.abc import Callable

import numpy as np

from sbi_struct.inference import gmm
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Noise, Stage
from sbi_struct.numerics.spacing import far_apart

# Iterated weights. Two-step GMM measures S once, at a first estimate. If S changes with the
# parameters, the answer then depends on the first step's arbitrary weights, and the standard errors
# belong to another point than the estimate. So S is measured again until the estimate stays put.
ROUNDS = (Stage.LOCATING, *5 * [Stage.ESTIMATING])
SETTLED = 0.5  # standard errors that the estimate may lie from where S was measured

# The paper's level rule (A.9.2) takes any rise in the loss that leaves enough volume. Used again
# and again, it cuts into the confidence interval. This rise keeps five standard errors.
LEAST_RISE = 25.0

_LEAST_SINGULAR_VALUE = 0.01  # a standard error of 100 prior sds


def starts(pilots: np.ndarray, distances: np.ndarray, count: int) -> np.ndarray:
    """Starts far apart among the tenth of the pilots whose statistics are nearest the data's.

    The paper draws them at random (A.8.3), which can miss a narrow basin among many.
    """
    nearest = pilots[np.argsort(distances)[: max(len(pilots) // 10, count)]]
    return nearest[far_apart(nearest, count)]


def secants(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, steps: np.ndarray, box: Coordinates
) -> tuple[np.ndarray, np.ndarray]:
    """A function's value at each row of `x`, and its Jacobian by secants over the row's `steps`.

    Statistics that move in jumps have derivatives that are zero or wrong, which `roughness` in
    `inference/matching/smoothness.py` detects. Over about a standard error, an average of many
    small jumps is smooth. A secant is one-sided where its other end is barred or fails.

    Args:
        function: From positions [row, point, coordinate] to values [row, point, value].
    """
    centre = x[:, None]
    points = np.concatenate([centre, centre + steps, centre - steps], 1).clip(box.low, box.high)
    points = np.where(box.admitted(points)[..., None], points, centre)
    found = function(points)
    worked = np.isfinite(found).all(2, keepdims=True)
    runs = np.subtract(*np.split(np.where(worked, points, centre)[:, 1:], 2, 1))
    rises = np.subtract(*np.split(np.where(worked, found, found[:, :1])[:, 1:], 2, 1))
    return found[:, 0], (np.linalg.pinv(runs) @ rises).mT


def resolved_directions(
    jacobians: np.ndarray, root: np.ndarray, noise: Noise, fold_margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whitened Jacobian's singular values and axes, and along which axes the moments move.

    The sandwich takes G to have full rank. Where it does not, rounding or the nets' error in G
    fills the gap, and would give a finite standard error to a parameter that is not identified.
    So an axis counts only if its singular value exceeds a floor, and the fold nets agree on it.
    """
    white = gmm.optimal_root(root @ (noise.S + noise.downweighting) @ root.T) @ root @ jacobians
    _, sizes, axes = np.linalg.svd(white[0], full_matrices=False)
    error = np.sqrt((((white - white[0]) @ axes.T) ** 2).sum((0, 1)) / max(len(white) - 1, 1))
    floor = max(_LEAST_SINGULAR_VALUE, 1e-7 * sizes[0])
    return sizes, axes, sizes > np.maximum(fold_margin * error, floor)


def off_bounds(position: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The coordinates that the J test may move.

    One that rests on a bound cannot remove any misfit, so the test keeps its degree of freedom.
    """
    return (low < position) & (position < high)
