"""All that `MomentNetworks(rough=True)` does differently. None of it is in the paper.

A simulator that solves on a grid has moments with ripples that are too fine for a net. The folds
agree in smoothing them away, and the nets' error at one point says nothing of that at the next. So
their held-out error near the estimate is added to S. The criterion is then a chi-square all around
the estimate, which lets the bounds shrink faster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sbi_struct.core.errors import Notice
from sbi_struct.inference import gmm
from sbi_struct.inference.matching.compiled import CompiledMap
from sbi_struct.inference.matching.departures import LEAST_RISE, secants
from sbi_struct.inference.matching.moment_map import (
    AtEstimate,
    Minimizations,
    Noise,
    Stage,
    simulate_at_estimates,
)
from sbi_struct.inference.matching.profile import ProfileCriterion
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.shrinkage import Guards
from sbi_struct.inference.matching.weighting import weighting_name
from sbi_struct.numerics import least_squares
from sbi_struct.simulation.run import simulate_at

_NEIGHBOURS, _NEIGHBOURS_EACH = 300, 30  # that show the nets' error: at least, and for each moment
_SECANT_REACH = 2.0  # standard errors each way
_LEAST_SIDE = 0.25  # of its width, that an interval keeps in one round
_MOST_GAP = 3.5  # standard errors between the nets and the simulator
_TOLERANCE = np.array([1e-3])  # of the criterion's size


@dataclass(eq=False)
class RoughMoments(CompiledMap):
    check_simulations: int
    held_out: tuple[np.ndarray, np.ndarray]  # predictions, and their errors

    # The folds need agree only on a slope's sign. With the nets' error in S, a slope that is only
    # error gives a standard error about as wide as the prior.
    fold_margin = 1.0

    def linearize(self, tasks: Minimizations, stage: Stage) -> Sequence[np.ndarray]:
        """For the standard errors, by secants across the whole interval.

        The nets keep some of the ripples, which may swamp a small slope.
        """
        if stage is not Stage.REPORTING:
            return super().linearize(tasks, stage)

        def of_all_folds(points: np.ndarray) -> np.ndarray:
            g = self.linearize_at(points.reshape(-1, points.shape[2]))[0]
            return g.reshape(*points.shape[:2], -1)

        x, steps = tasks.start[:, 0], _SECANT_REACH * tasks.stencil
        g, G = secants(of_all_folds, x, steps, self.coordinates)
        shape = len(x), 1 + self.folds, -1
        return g.reshape(shape), G.reshape(*shape, x.shape[1])

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, stage: Stage
    ) -> list[Noise]:
        if given is None:
            runs = simulate_at_estimates(self, positions, seeds, self.check_simulations, stage)
            sampling = [(self.screen.sampled(one.covariance), one.warnings) for one in runs]
        else:
            sampling = [(Sigma, []) for Sigma in given]
        errors = [held_out_error(g[0], *self.held_out) for g in self.linearize_at(positions)[0]]
        pairs = zip(sampling, errors, strict=True)
        return [Noise(Sigma, Sigma + error, warnings) for (Sigma, warnings), error in pairs]


def held_out_error(predicted: np.ndarray, held_out: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The covariance of the nets' `errors` on the held-out simulations that are most like this one.

    The errors include one simulation's noise.
    """
    size = len(predicted)
    distances = np.linalg.norm((held_out - predicted) / held_out.std(0), axis=1)
    count = max(_NEIGHBOURS, _NEIGHBOURS_EACH * size)
    reach = np.partition(distances, count)[count] if len(distances) > count else np.inf
    # Weights that fall to zero keep S continuous in the parameters.
    weights = (1 - (distances / max(reach, 1e-12)) ** 8).clip(0)
    effective = weights.sum() ** 2 / np.sum(weights**2)
    return (weights * errors.T) @ errors / weights.sum() * gmm.inverse_bias(effective, size)


def guards(point: PointEstimate) -> Guards:
    """Keep a share of each range, and only those ends of searches that the criterion accepts.

    The paper keeps 5% of the volume, and shrinks hundreds of times. With eight parameters, a few
    such steps leave most of each range.
    """
    rise = discounted_rise(point.noise)
    ends = point.ends.position[np.isfinite(point.ends.cost[:, 0]), 0]
    cost = ProfileCriterion(point).minimize(np.vstack([point.position, ends])).cost[:, 0]
    plausible = np.vstack([point.task.start, ends[cost[1:] <= cost[0] + rise]])
    return Guards(rise, np.zeros(len(point.position), bool), plausible, least_side=_LEAST_SIDE)


def discounted_rise(noise: Noise) -> float:
    """The rise in the loss at which to cut the bounds, which is lower under robust weights.

    Weights that are w times the optimal ones flatten the criterion, and its noise falls with the
    root of w. With the usual rise the bounds would stay wide, and the nets as rough as they began.
    """
    w = np.median(np.diag(noise.S) / np.diag(noise.S + noise.discounts))
    return LEAST_RISE * np.sqrt(w)


def polished(point: PointEstimate) -> np.ndarray:
    """The position, moved to where the simulator itself fits better.

    Nets that span a wide box can be off by a hundred of the data's standard errors. Their slopes
    are good enough to remove most of that: Levenberg-Marquardt takes the Jacobian from the nets,
    and the moments from one simulation with fixed shocks at each step. Optimal weights here leave
    out the nets' error.
    """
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
