"""What a point estimate says besides its numbers: its notes, tables and warnings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.inference.gmm import JTest
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.standard_errors import StandardErrors
from sbi_struct.inference.matching.weighting import fixed_root, lopsided_ratio
from sbi_struct.inference.measured import Measured
from sbi_struct.inference.misfit.reporting import (
    MODEL_NOISE,
    USE_ROBUST,
    describe_discounts,
    discounted,
)
from sbi_struct.inference.refine import OTHER_DATA
from sbi_struct.results.answer import Answer

J_REJECTED = 0.01  # the J test's p-value
_TIED = 6.0  # chi-square units
_APART = 4.0  # standard errors
_MOST_SCATTER = 1.0  # of the fold nets' estimates, in standard errors


def describe(point: PointEstimate, errors: StandardErrors, test: JTest, answer: Answer) -> None:
    """Add them all to the answer, with the J test corrected for a covariance from few clusters."""
    S = point.noise.S
    if isinstance(answer.measured, Measured):
        test, S = answer.measured.j_test(test), S / answer.measured.widening
    answer.p_value = test.p_value
    answer.notes = [_source_of_errors(point, errors), _outcome(test)]
    _add_tables(point, errors, S, answer)
    answer.diagnostics["j_test"] = pd.DataFrame([test], ["J"])
    if test.p_value < J_REJECTED:
        answer.warnings.append(_rejection(point, errors, answer))
        if point.search.robust:
            answer.explained = answer.diagnostics["moments"]["model"].to_numpy()
    answer.warnings += point.noise.warnings
    answer.warnings += _search_warnings(point, errors, answer.converged)
    answer.warnings += _edge_warnings(point, errors)


def _source_of_errors(point: PointEstimate, errors: StandardErrors) -> str:
    kind = "Sandwich standard errors"
    source = "the model" if point.given is None else "the given covariance"
    if errors.margin is not None:
        kind = "Standard errors for the pseudo-true value, valid under misfit,"
        if errors.margin > 1:
            source += f", whose variances are raised by {errors.margin - 1:.0%}"
    if further := point.search.moments.error_source:
        source += f", with {further}"
    return f"{kind} from {source}."


def _outcome(test: JTest) -> str:
    J, degrees, p_value = test
    if np.isfinite(p_value):
        return f"J = {J:.2f} on {degrees} degrees of freedom, p = {p_value:.3f}."
    if degrees > 0:
        return "There are too few clusters for a J test."
    return "No moment is left over for a J test."


def _add_tables(
    point: PointEstimate, errors: StandardErrors, S: np.ndarray, answer: Answer
) -> None:
    moments = point.search.moments
    coordinates, stretch = moments.coordinates, moments.warp.slope(point.observed)
    names = pd.Index(moments.screen.labels, dtype=object)
    labels = pd.Index(coordinates.space.layout.labels, dtype=object)
    # What is left of g after fitting has the covariance (I - G Lambda) S (I - G Lambda)'.
    sd, left = np.sqrt(np.diag(S)), np.eye(len(S)) - point.jacobians[0] @ errors.sensitivity
    sd_left = np.sqrt(np.einsum("ij,jk,ik->i", left, S, left).clip(0))
    misfit = moments.warp(point.observed) - point.fitted
    t = misfit / np.where(sd_left > 0.01 * sd, sd_left, np.nan)
    fit = np.stack([point.observed, moments.warp.inverse(point.fitted), sd / stretch, t], 1)
    sensitivity = coordinates.jacobian(point.position) @ errors.sensitivity
    sensitivity[np.isinf(answer.sd)] = np.nan
    cost, ends = point.ends.cost[:, 0], coordinates.values_of(point.ends.position[:, 0])
    reached = cost.argsort()[: np.isfinite(cost).sum()]
    sizes, directions = pd.Index(errors.sizes, name="value"), coordinates.space.z_layout.labels
    answer.diagnostics |= {
        "moments": pd.DataFrame(fit, names, ["observed", "model", "se", "t"]),
        "sensitivity": pd.DataFrame(sensitivity * stretch, labels, names),
        "scaled_sensitivity": pd.DataFrame(sensitivity * sd / answer.sd[:, None], labels, names),
        "singular_values": pd.DataFrame(errors.axes, sizes, directions),
        "minima": pd.DataFrame(ends[reached], pd.Index(cost[reached], name="criterion"), labels),
    }
    if point.noise.simulated is not None:
        table = answer.diagnostics["moments"]
        table["model"] = table["simulated"] = moments.warp.inverse(point.noise.simulated)
    if point.search.robust:
        variances = np.diag(point.noise.S)
        weights = variances / np.diag(point.noise.S + point.noise.discounts)
        error = misfit * (1 - weights)
        cleaned = moments.warp.inverse(moments.warp(point.observed) - error)
        cleaned = np.where(weights < 1, cleaned, point.observed)
        describe_discounts(answer, moments.screen, point.observed, cleaned, error / sd, weights)
    if moments.folds:
        folds = coordinates.values_of(point.task.start[1:])
        table = pd.DataFrame(folds, pd.RangeIndex(len(folds), name="fold"), labels)
        listed = ", ".join(f"{label} {value:.2g}" for label, value in table.std().items())
        answer.notes.append(f"SD of the estimate across {len(folds)} folds: {listed}.")
        answer.diagnostics["folds"] = table


def _rejection(point: PointEstimate, errors: StandardErrors, answer: Answer) -> str:
    misfit = answer.diagnostics["moments"]["t"].abs().fillna(0)
    worst = misfit[misfit >= 0.7 * misfit.max()]
    consequence = "The estimate then depends on the weights, and its standard errors may be wrong."
    if errors.margin is not None:
        if point.search.discounting:
            worst = discounted(answer.diagnostics["discounts"])
        consequence = (
            "The estimate is of the pseudo-true value, at which the model comes nearest under "
            "these weights; quote it with diagnostics['moments']."
        )
        if point.given is None:
            consequence += MODEL_NOISE
    if not point.search.robust:
        consequence += f" {USE_ROBUST}"
    finding = f"The J test rejects the model (p = {answer.p_value:.2g})"
    return Notice("misfit", f"{finding}, above all in {quoted(worst.index)}. {consequence}")


def _search_warnings(
    point: PointEstimate, errors: StandardErrors, converged: bool
) -> Iterator[str]:
    """Where the criterion has no single, clear minimum, or the search did not reach it."""
    moments, position, task = point.search.moments, point.position, point.task
    coordinates, space = moments.coordinates, moments.coordinates.space
    labels, sd = np.array(space.z_layout.labels), np.sqrt(np.diag(errors.covariance))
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
    if not converged:
        root, units = fixed_root(point.search.weighting, moments.screen), moments.warp.slope
        ratio = 0 if root is None else lopsided_ratio(root / units(point.observed), point.noise.S)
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


def _edge_warnings(point: PointEstimate, errors: StandardErrors) -> Iterator[str]:
    """Where the search was stopped by something other than the prior's own bounds."""
    coordinates, position, task = point.search.moments.coordinates, point.position, point.task
    space, sd = coordinates.space, np.sqrt(np.diag(errors.covariance))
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
                    f"The estimate of {quoted(np.array(space.z_layout.labels)[cut])} reaches the "
                    f"edge of the region that this fit was refined to. {OTHER_DATA}",
                )
            )
