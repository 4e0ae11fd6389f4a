"""The estimate of rough nets, moved to where the simulator itself fits better.

Nets that span a wide box can be off by a hundred of the data's standard errors. Their slopes are
good enough to remove most of that: Levenberg-Marquardt takes the Jacobian from the nets, and the
moments from one simulation with fixed shocks at each step.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbi_struct.core.errors import Notice
from sbi_struct.inference import gmm
from sbi_struct.inference.matching.at_estimate import AtEstimate, simulate_at_estimates
from sbi_struct.inference.matching.moment_map import Stage
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.weighting import weighting_name
from sbi_struct.numerics import least_squares
from sbi_struct.simulation.run import simulate_at

_MOST_GAP = 3.5  # standard errors between the nets and the simulator
_TOLERANCE = np.array([1e-3])  # of the criterion's size


def polished(point: PointEstimate) -> np.ndarray:
    """The position. Optimal weights here leave out the nets' error."""
    moments, task, noise = point.search.moments, point.task.repeated(1), point.noise
    coordinates, screen, root = moments.coordinates, moments.screen, point.task.root
    if weighting_name(point.search.weighting) == "optimal":
        exact = np.diag(screen.conditions * np.diag(noise.S))  # they have no sampling noise
        root = gmm.optimal_root(noise.sampling + exact + noise.discounts)

    def evaluate(x: np.ndarray, _: np.ndarray) -> Sequence[np.ndarray]:
        m = simulate_at(moments.model, coordinates.values_of(x), point.seed, "polish").statistics
        G = moments.linearize(task._replace(start=x[:, None]), Stage.ESTIMATING)[1][:, 0]
        return gmm.residuals(moments.warp(m[:, screen.kept]) - task.target, root), root @ G

    admits = coordinates.admitted if coordinates.barred else None
    limits = task.low, task.high, _TOLERANCE, admits
    return least_squares.minimize_rows(evaluate, task.start[:, 0], *limits)[0][0]


def verified(point: PointEstimate, count: int) -> PointEstimate:
    """The estimate, polished and with the simulator's moments if `count` datasets contradict it."""
    moments, noise = point.search.moments, point.noise

    def simulated(position: np.ndarray) -> AtEstimate:
        return next(
            simulate_at_estimates(moments, position[None], [point.seed], count, Stage.LOCATING)
        )

    found = simulated(point.position)
    gaps = np.abs(found.mean - point.fitted) / np.sqrt(np.diag(noise.S))
    if found.worked > 1 and gaps.max() > _MOST_GAP:
        start = point.task.start + (polished(point) - point.position)
        task = point.task._replace(start=start.clip(point.task.low, point.task.high))
        g, G = (part[0] for part in moments.linearize(task.repeated(1), Stage.REPORTING))
        found, off = simulated(task.start[0]), moments.screen.labels[gaps.argmax()]
        warning = Notice(
            "rough-nets",
            f"The nets are off at the estimate, by {gaps.max():.1f} standard errors in '{off}', so "
            "it was moved by steps on the simulator. Its standard errors still rest on the nets' "
            "slopes. Call refine, or fit with more simulations or rounds.",
        )
        noise = replace(noise, shift=found.mean - g[0], warnings=[*noise.warnings, warning])
        task = task._replace(target=task.target - noise.shift)
        point = point._replace(task=task, moments=g, jacobians=G)
    warnings = list(dict.fromkeys([*noise.warnings, *found.warnings]))
    mean = np.where(found.worked > 1, found.mean, np.nan)
    return point._replace(noise=replace(noise, warnings=warnings, simulated=mean))
