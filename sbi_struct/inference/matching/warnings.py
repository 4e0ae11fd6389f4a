"""Warnings on a point estimate whose standard errors may mislead."""

from collections.abc import Iterator

import numpy as np

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.inference.matching import lopsided
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.standard_errors import StandardErrors
from sbi_struct.inference.matching.weighting import fixed_root
from sbi_struct.inference.misfit.reporting import MODEL_NOISE, USE_ROBUST, discounted
from sbi_struct.inference.refine import OTHER_DATA
from sbi_struct.results.answer import Answer

J_REJECTED = 0.01  # the J test's p-value
_TIED = 6.0  # chi-square units
_APART = 4.0  # standard errors
_MOST_SCATTER = 1.0  # of the fold nets' estimates, in standard errors


def point_warnings(point: PointEstimate, errors: StandardErrors, answer: Answer) -> Iterator[str]:
    """The warnings for an answer that has its tables."""
    moments, position, task = point.search.moments, point.position, point.task
    coordinates, space = moments.coordinates, moments.coordinates.space
    labels, sd = np.array(space.z_layout.labels), np.sqrt(np.diag(errors.covariance))
    if answer.p_value < J_REJECTED:
        misfit = answer.diagnostics["moments"]["t"].abs().fillna(0)
        worst = misfit[misfit >= 0.7 * misfit.max()]
        consequence = (
            "The estimate then depends on the weights, and its standard errors may be wrong. "
            f"{USE_ROBUST}"
        )
        if errors.margin is not None:
            if point.search.discounting:
                worst = discounted(answer.diagnostics["discounts"])
            consequence = (
                "The estimate is of the pseudo-true value, at which the model comes nearest under "
                "these weights; quote it with diagnostics['moments']."
            ) + MODEL_NOISE * (point.given is None)
            consequence += "" if point.search.robust else f" {USE_ROBUST}"
        yield (
            Notice(
                "misfit",
                f"The J test rejects the model (p = {answer.p_value:.2g}), above all in "
                f"{quoted(worst.index)}. {consequence}",
            )
        )
    yield from point.noise.warnings
    if errors.weak.any():
        what = quoted(labels[errors.weak])
        if errors.weak.sum() > max((errors.sizes < 1).sum(), 1):
            what = f"a combination of {what}"
        message = (
            f"These statistics leave {what} not identified: the moments hardly move in that "
            "direction, so the estimate is arbitrary there. Add statistics that respond to it, or "
            "fix a parameter with model.fix."
        )
        if moments.folds and (~errors.resolved & (errors.sizes > 1)).any():
            message += (
                " The nets may be the cause, since the folds disagree about the slopes: fit with "
                "more simulations, or give rough statistics a larger variance."
            )
        yield Notice("not-identified", message)
    if not answer.converged:
        root, units = fixed_root(point.search.weighting, moments.screen), moments.warp.slope
        ratio = 0 if root is None else lopsided.ratio(root / units(point.observed), point.noise.S)
        message = (
            "The search did not converge, so the standard errors include the step that was left. "
            "Look at ss.identification(result); more replicates or simulations make a smoother "
            "criterion."
        )
        if ratio:
            message += (
                f" The likely cause is the weights: in these units, one moment counts {ratio:.0e} "
                "times as much as another. Use weighting='diagonal'."
            )
        yield Notice("not-converged", message)

    cost, ends = point.ends.cost[:, 0], point.ends.position[:, 0]
    apart = (np.abs(ends - position) > _APART * sd) & ~errors.weak
    rivals = np.flatnonzero(apart.any(1) & (cost < cost.min() + _TIED))
    scatter = np.median(np.abs(task.start - position), axis=0) / sd
    if rivals.size:
        other = coordinates.values_of(ends[rivals[cost[rivals].argmin()]])
        yield (
            Notice(
                "several-minima",
                f"The criterion has several minima, so {quoted(labels[apart[rivals].any(0)])} is "
                f"not identified: {space.layout.describe(other)} fits about as well. The standard "
                "errors describe one minimum. Narrow the prior to it, or add statistics that tell "
                "them apart.",
            )
        )
    elif (unsure := (scatter > _MOST_SCATTER) & ~errors.weak).any():
        yield (
            Notice(
                "rough-nets",
                f"The folds' estimates of {quoted(labels[unsure])} differ by up to "
                f"{scatter[unsure].max():.1f} standard errors, so the nets are rough here. Call "
                "refine, or fit with more simulations.",
            )
        )

    around = (position + np.vstack([task.stencil, -task.stencil])).clip(task.low, task.high)
    if not coordinates.is_feasible(around).all():
        yield (
            Notice(
                "failure-edge",
                "The estimate is at the edge of the region where most simulations fail, which the "
                "search keeps out of, so a better fit may lie within it. Mend the simulator there.",
            )
        )
    elif coordinates.barred and not coordinates.admitted(around).all():
        yield (
            Notice(
                "constraint-edge",
                "The estimate is at the edge of the constraint, where normal intervals are "
                "unreliable. Use ss.bootstrap, or an estimator that gives a posterior.",
            )
        )
    if space.box is not None:
        near = np.abs(np.stack([task.low, task.high]) - position) < np.minimum(2 * sd, 0.05)
        if (cut := (near & (space.box > 0) & (space.box < 1)).any(0)).any():
            yield (
                Notice(
                    "refined-edge",
                    f"The estimate of {quoted(labels[cut])} reaches the edge of the region that "
                    f"this fit was refined to. {OTHER_DATA}",
                )
            )
