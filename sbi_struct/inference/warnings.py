"""What follows from setting an answer beside the prior: warnings, and data out of its reach."""

import numpy as np
from scipy import linalg, special

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.inference.refine import OTHER_DATA
from sbi_struct.inference.screening import Screen
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer

_UNLEARNED = 0.85  # a posterior sd above this share of the prior's
_EDGE_SDS = 1.6  # a posterior that peaks on a bound has its mean 1 to 1.3 sds from it
_PRESSING_SDS = 1.25  # nearer than this, the likelihood peaks beyond the bound
_OUTER_SHARE = 0.15
_FAR_TAIL, _THIN = 0.002, 0.1  # of the prior's mass, and of its density at the median
_ON_BOUND = 1e-5  # of the prior's range
FITS = 0.01  # the test's p-value
_OTHER_HALF = 0.2  # of the draws, past the prior's median: the sd is then that between two modes
_MANY, _HALF = 0.2, 0.5  # of the statistics
_CHECK_UNITS = (
    "Check the data's units, and how its file was read. If they are right, widen the prior, or "
    "name a statistic that the model cannot match in the estimator's option untargeted."
)


def prior_warnings(space: ParameterSpace, answer: Answer) -> list[str]:
    """Warn where the estimate owes more to the prior, or to its bounds, than to the data."""
    if answer.z is None:
        return _at_edge(space, answer, space.whole.z_of_rows(answer.estimate)[None])
    z = space.widen(answer.z.reshape(-1, space.dimension))
    return [*unidentified(space.whole, z), *_at_edge(space, answer, z)]


def unidentified(space: ParameterSpace, z: np.ndarray) -> list[str]:
    """Look for directions in which the draws z vary about as much as the prior does."""
    # A discrete parameter's probabilities show for themselves how little was learned.
    kept = np.delete(np.arange(space.dimension), list(space.discrete))
    if not len(kept):
        return []
    # As shares of the prior, since a posterior that is piled against a bound is wide in z.
    z, reference = special.ndtr(z[:, kept]), special.ndtr(space.reference[:, kept])
    posterior, prior = (np.atleast_2d(np.cov(draws.T)) for draws in (z, reference))
    if not np.isfinite(posterior).all():
        return []
    ratios, directions = linalg.eigh(posterior, prior)
    flat = (prior @ directions)[:, ratios > _UNLEARNED**2]
    if not flat.size:
        return []
    labels = np.array(space.z_layout.labels)[kept]
    alone = np.diag(posterior) > _UNLEARNED**2 * np.diag(prior)
    involved = (flat**2).sum(1) / np.diag(prior) > 0.1
    what = quoted(labels[involved])
    if involved.sum() > 1 and not alone[involved].all():
        what = f"a combination of {what}"
    message = (
        f"These statistics leave {what} not identified, or with several modes: in that direction "
        "the posterior is as wide as the prior, and the estimate reflects the prior. Add "
        "statistics that respond to it, or fix a parameter."
    )
    return [Notice("not-identified", message)]


def _at_edge(space: ParameterSpace, answer: Answer, z: np.ndarray) -> list[str]:
    """Look for estimates in a far tail of the prior, or near a bound. z has draws, or one point."""
    centre, warnings = np.median(z, axis=0), list[str]()
    for i, j in zip(*space.elementwise, strict=True):
        # In a model that fits, an undetermined estimate says nothing by resting on a bound.
        idle = np.isinf(answer.sd[j]) and answer.p_value > FITS
        if idle or np.mean(z[:, i] * centre[i] < 0) > _OTHER_HALF:
            continue
        upper, tail = int(centre[i] > 0), special.ndtr(-abs(centre[i]))
        gap = abs(space.bounds[upper, j] - answer.estimate[j])
        what = f"The estimate of '{space.layout.labels[j]}' ({answer.estimate[j]:.4g})"
        side, sd = "upper" if upper else "lower", answer.sd[j]
        if tail < _OUTER_SHARE and (gap < _EDGE_SDS * sd < np.inf or _on_bound(space, j, gap)):
            verdict = (
                "the true value may lie beyond"
                if gap > _PRESSING_SDS * sd
                else "the range probably misses the true value"
            )
            message = (
                f"{what} is at the {side} edge of its prior, which shapes the interval; {verdict}. "
                "Widen the prior if the model allows."
            )
            warnings.append(Notice("prior-edge", message))
        elif tail < _FAR_TAIL and _is_thin(space, centre, i, j):
            message = (
                f"{what} lies far in the {side} tail of its prior, so the data and the prior "
                "disagree. Check the data's units, and move the prior if the model allows."
            )
            warnings.append(Notice("prior-tail", message))
    return warnings


def _on_bound(space: ParameterSpace, j: int, gap: float) -> bool:
    """For an estimate that has no sd to measure the gap by."""
    return gap < _ON_BOUND * np.ptp(space.bounds[:, j]) < np.inf


def _is_thin(space: ParameterSpace, z: np.ndarray, i: int, j: int) -> bool:
    """Whether the prior's density is low there. Under a flat prior, no value is in a tail."""
    points = np.tile(z, (4, 1))
    points[:, i] = z[i] - 0.05, z[i] + 0.05, -0.05, 0.05
    there, middle = np.abs(np.diff(space.whole.values_of(points)[:, j])[::2])
    return bool(np.exp(-(z[i] ** 2) / 2) * middle < _THIN * there)


def out_of_reach(
    space: ParameterSpace, screen: Screen, observed: np.ndarray, answer: Answer
) -> list[str]:
    """The refusal of data that no parameter value comes near, such as a misread file.

    An answer that is refused already gets its likely cause.
    """
    outside = screen.support.outside(observed[screen.kept], screen.labels)
    if not outside or answer.supported:
        return []
    far = screen.support.share_far(observed[screen.kept])
    if answer.refused:
        remedy = "Check their units." if space.box is None else OTHER_DATA
        return [f"No simulation came near these data: {outside}. {remedy}"]
    if not _is_driven_out(space, answer, far):
        return []
    remedy = _CHECK_UNITS if space.box is None else OTHER_DATA
    return [f"No parameter value comes near these data: {outside}. {remedy}"]


def _is_driven_out(space: ParameterSpace, answer: Answer, far: float) -> bool:
    """Whether statistics beyond the simulations have left a parameter to the prior or its edge.

    Those that are discounted do not pull at it, as long as they are a minority. Where no
    statistic is left over for a test, none can be discounted.
    """
    checked = np.isfinite(answer.error).any() or np.isinf(answer.sd).any()
    if not (checked and np.isfinite(answer.estimate).all()):
        return far >= _MANY  # and nothing else is known
    discounted = answer.explained is not None
    if answer.z is None:  # a point estimate that fits has come near the data
        at_edge = bool(np.isinf(answer.sd).any() or prior_warnings(space, answer))
        return answer.p_value < FITS and at_edge and (far >= _MANY if discounted else far > 0)
    if discounted and far < _HALF:
        z = space.widen(answer.z.reshape(-1, space.dimension))
        return far >= _MANY and bool(unidentified(space.whole, z))
    return far > 0 and (np.isnan(answer.p_value) or bool(prior_warnings(space, answer)))
