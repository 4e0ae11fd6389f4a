"""The sandwich and the J test of a point estimate, in the directions that the moments resolve."""

from typing import NamedTuple

import numpy as np

from sbi_struct.inference import gmm
from sbi_struct.inference.matching import departures, pseudo_true
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.misfit.method import COMMON_VARIANCE, J_LIMITS, weight_on_errors


class StandardErrors(NamedTuple):
    """In coordinates, and for moments on the map's own scale."""

    sensitivity: np.ndarray
    covariance: np.ndarray
    sizes: np.ndarray  # singular values of the whitened Jacobian
    axes: np.ndarray  # a row for each
    resolved: np.ndarray  # the axes along which the moments move
    undetermined: np.ndarray  # the coordinates that lie mostly along the other axes
    margin: float | None = None  # for a pseudo-true value, the factor by which S was raised

    @property
    def weak(self) -> np.ndarray:
        """The coordinates whose standard errors exceed the prior's sd."""
        return self.undetermined | (np.diag(self.covariance) > 1)


def standard_errors(point: PointEstimate) -> StandardErrors:
    """The sandwich along the resolved axes. Along the others, the variance of the prior.

    If the J test casts doubt on the model, the sandwich is that for the pseudo-true
    value. A model that misses the statistics' means is unlikely to have their noise exactly, so
    its own S is then raised by as much as a robust posterior expects before it sees the data.
    """
    root, S = point.task.root, point.noise.S
    sizes, axes, resolved = departures.resolved_directions(
        point.jacobians, root, point.noise, point.search.moments.fold_margin
    )
    basis, G = axes[resolved].T, point.jacobians[0] @ axes[resolved].T
    known, unknown = basis @ gmm.sandwich(G, root, S) @ basis.T, axes[~resolved].T @ axes[~resolved]
    sensitivity, undetermined = basis @ gmm.sensitivity(G, root), np.diag(unknown) > np.diag(known)
    usual = StandardErrors(sensitivity, known + unknown, sizes, axes, resolved, undetermined)
    if not (point.search.pseudo_true and resolved.any()):
        return usual
    test = j_test(point, usual)
    if not (weight := weight_on_errors(test.p_value, J_LIMITS)):
        return usual
    Lambda, noise = pseudo_true.influence(point, basis, np.sqrt(test.statistic / test.degrees))
    margin = 1 + COMMON_VARIANCE * weight if point.given is None else 1.0
    known = basis @ (margin * Lambda @ S @ Lambda.T + noise) @ basis.T
    return usual._replace(sensitivity=basis @ Lambda, covariance=known + unknown, margin=margin)


def j_test(point: PointEstimate, errors: StandardErrors) -> gmm.JTest:
    """The test of the misfit that no move along a resolved axis, within the bounds, can remove."""
    free = departures.off_bounds(point.position, point.task.low, point.task.high)
    G = point.jacobians[0] @ (errors.axes[errors.resolved] * free).T
    return gmm.j_test(point.moments[0] - point.task.target, G, point.noise.S)
