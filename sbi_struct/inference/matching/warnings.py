"""Warnings on a point estimate whose standard errors may mislead."""

import numpy as np

from sbi_struct.core.errors import quoted
from sbi_struct.inference.matching.lopsided import lopsidedness
from sbi_struct.inference.matching.search import PointEstimate, Search
from sbi_struct.inference.matching.standard_errors import Sandwich
from sbi_struct.inference.matching.weighting import fixed_whitener
from sbi_struct.inference.refine import OTHER_DATA

_TIED = 6.0  # chi-square units
_APART = 4.0  # standard errors
_MOST_SCATTER = 1.0  # of the members' estimates, in standard errors


def estimate_warnings(
    search: Search, point: PointEstimate, parts: Sandwich, converged: bool
) -> list[str]:
    coordinates, position = search.moments.coordinates, point.position
    space, sd = coordinates.space, np.sqrt(np.diag(parts.covariance))
    labels, warnings = np.array(space.z_layout.labels), list(point.noise.warnings)
    if parts.weak.any():
        what = "a combination of " * int(parts.weak.sum() > max((parts.sizes < 1).sum(), 1))
        warnings.append(
            f"These statistics leave {what}{quoted(labels[parts.weak])} not identified: the "
            "moments hardly move in that direction, so the estimate is arbitrary there. Add "
            "statistics that respond to it, or fix a parameter with model.fix."
        )
        if search.moments.members > 1 and (~parts.resolved & (parts.sizes > 1)).any():
            warnings[-1] += (
                " The nets may be the cause, since the folds disagree about the slopes: fit with "
                "more simulations, or give rough statistics a larger variance."
            )
    if not converged:
        warnings.append(
            "The search did not converge, so the estimate may not be the minimum. Look at "
            "ss.identification(result); more replicates or simulations make a smoother criterion."
            + _lopsided(search, point)
        )

    cost, ends = point.ends.cost[:, 0], point.ends.position[:, 0]
    apart = (np.abs(ends - position) > _APART * sd) & ~parts.weak
    rivals = np.flatnonzero(apart.any(1) & (cost < cost.min() + _TIED))
    if rivals.size:
        other = coordinates.values_of(ends[rivals[cost[rivals].argmin()]])
        warnings.append(
            f"The criterion has several minima, so {quoted(labels[apart[rivals].any(0)])} is not "
            f"identified: {space.layout.describe(other)} fits about as well. The standard errors "
            "describe one minimum. Narrow the prior to it, or add statistics that tell them apart."
        )
    scatter = np.median(np.abs(point.task.start - position), axis=0) / sd
    if not rivals.size and (unsure := (scatter > _MOST_SCATTER) & ~parts.weak).any():
        warnings.append(
            f"The folds' estimates of {quoted(labels[unsure])} differ by up to "
            f"{scatter[unsure].max():.1f} standard errors, so the nets are rough here. Call "
            "refine, or fit with more simulations."
        )

    stencil = np.vstack([point.task.stencil, -point.task.stencil])
    around = (position + stencil).clip(*_limits(point))
    if not coordinates.works(around).all():
        warnings.append(
            "The estimate is at the edge of the region where most simulations fail, which the "
            "search keeps out of, so a better fit may lie within it. Mend the simulator there."
        )
    elif coordinates.barred and not coordinates.admitted(around).all():
        warnings.append(
            "The estimate is at the edge of the constraint, where normal intervals are "
            "unreliable. Use ss.bootstrap, or an estimator that gives a posterior."
        )
    if space.box is not None:
        near = np.abs(_limits(point) - position) < np.minimum(2 * sd, 0.05)
        if (cut := (near & (space.box > 0) & (space.box < 1)).any(0)).any():
            warnings.append(
                f"The estimate of {quoted(labels[cut])} reaches the edge of the region that this "
                f"fit was refined to. {OTHER_DATA}"
            )
    return warnings


def _lopsided(search: Search, point: PointEstimate) -> str:
    root = fixed_whitener(search.weighting, search.screen)
    units = search.moments.warp.slope(point.observed)
    if root is None or not (ratio := lopsidedness(root / units, point.discrepancy)):
        return ""
    return (
        f" The likely cause is the weights: in these units, one moment counts {ratio:.0e} times as "
        "much as another. Use weighting='diagonal'."
    )


def _limits(point: PointEstimate) -> np.ndarray:
    return np.stack([point.task.low, point.task.high])
