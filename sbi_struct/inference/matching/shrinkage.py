"""Adaptive shrinkage of the bounds (Duarte and Fonseca 2026, appendix A.9.2)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.inference import gmm
from sbi_struct.inference.matching import departures
from sbi_struct.inference.matching.profile import Curve, ProfileCriterion
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.standard_errors import standard_errors
from sbi_struct.numerics.spacing import runs

_POINTS = 31
_LEAST_VOLUME = 0.05
_SHARPNESS = 3.0  # sds across the folds
_RECENT, _CLOSEST_SHARE = 500, 0.1


class Guards(NamedTuple):
    """What shrinking must leave."""

    least_rise: float  # in the loss, from a curve's minimum to its new bounds
    whole: np.ndarray  # the coordinates that keep their range, whatever their curves show
    plausible: np.ndarray  # positions that the new box must contain
    least_volume: float = 0.0  # as a share of the present box
    least_side: float = 0.0  # likewise


def usual_guards(point: PointEstimate) -> Guards:
    """The paper's, which keep the simulations that fit best and the end of every search."""
    search, warp = point.search, point.search.moments.warp
    gaps = warp(search.statistics[-_RECENT:]) - warp(point.observed)
    order = np.argsort(gmm.criterion(gaps, gmm.optimal_root(point.noise.for_weights)))
    closest = search.pilots[-_RECENT:][order[: int(_CLOSEST_SHARE * len(order))]]
    plausible = np.vstack([closest, point.ends.position.reshape(-1, closest.shape[1])])
    return Guards(departures.LEAST_RISE, standard_errors(point).weak, plausible, _LEAST_VOLUME)


def shrink(point: PointEstimate, guards: Guards, progress: bool) -> tuple[np.ndarray, pd.DataFrame]:
    """The new box, as probabilities of the whole prior, and a table of what became of each side.

    Each interval is where its curve stays within a common rise of its minimum. The rise is the
    least that the guards allow.
    """
    criterion = ProfileCriterion(point)
    coordinates, box = criterion.coordinates, criterion.extent
    space, (low, high) = coordinates.space, box
    curves = criterion.curves(list(range(space.dimension)), _POINTS, progress)
    sharp = np.array([_sharp(curve, guards.least_rise) for curve in curves]) & ~guards.whole
    plausible = guards.plausible.clip(low, high)
    for rise in guards.least_rise * 1.1 ** np.arange(400):
        trial = np.array([_interval(curve, rise) for curve in curves]).T
        trial = _widened(np.where(sharp, trial, box), box, guards.least_side)
        contained = ((trial[0] <= plausible) & (plausible <= trial[1])).all()
        if contained and np.prod((trial[1] - trial[0]) / (high - low)) >= guards.least_volume:
            box = trial
            break

    cut = np.stack([box[0] > low, box[1] < high])
    before = np.outer([0.0, 1.0], np.ones(space.dimension)) if space.box is None else space.box
    after = np.where(cut, special.ndtr(space.whole.z_of_rows(coordinates.values_of(box))), before)
    table = pd.DataFrame(index=pd.Index(space.z_layout.labels, name="parameter"))
    among_z, among_values = space.elementwise
    values = space.whole.values_of(special.ndtri(after).clip(-40, 40))
    ends = np.full(after.shape, np.nan)
    ends[:, among_z] = np.where(
        after[:, among_z] % 1 == 0, space.bounds[:, among_values], values[:, among_values]
    )
    table["lower"], table["upper"] = ends
    table["outcome"] = np.select(
        [cut.any(0), ~sharp], ["shrunk", "identification guard"], "containment guard"
    )
    return after, table


def _sharp(curve: Curve, least: float) -> bool:
    """The identification guard: the curve must rise by more than the folds disagree."""
    finite = np.isfinite(curve.losses).all(1)
    if finite.sum() < 3:
        return False
    places, losses = curve.places[finite], curve.losses[finite]
    even = np.linspace(places[0], places[-1], _POINTS)
    rises = np.stack([np.interp(even, places, one - one.min()) for one in losses.T], 1)
    needed = max(_SHARPNESS * np.median(rises.std(1)), least)
    return bool(np.quantile(np.median(rises, axis=1), 0.9) > needed)


def _interval(curve: Curve, rise: float) -> tuple[float, float]:
    """The level rule: the span of every fold's stretch around its minimum, to the next point."""
    ends = []
    for losses in curve.losses.T:
        best = losses.argmin()
        inside = ~np.isfinite(losses) | (losses <= losses[best] + rise)
        ends += [(a - 1, b + 1) for a, b in runs(inside) if a <= best <= b]
    reached = np.clip(ends, 0, len(curve.places) - 1)
    return curve.places[reached.min()], curve.places[reached.max()]


def _widened(trial: np.ndarray, box: np.ndarray, share: float) -> np.ndarray:
    """The `trial` bounds, each at least that share of the present `box` wide, and within it."""
    width = np.maximum(trial[1] - trial[0], share * (box[1] - box[0]))
    low = np.clip(trial.mean(0) - width / 2, box[0], box[1] - width)
    return np.where(width > trial[1] - trial[0], np.stack([low, low + width]), trial)
