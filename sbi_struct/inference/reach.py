"""Telling data that no parameter value comes near, such as a misread file, from mere misfit."""

import numpy as np

from sbi_struct.inference.refine import OTHER_DATA
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.warnings import FITS, prior_warnings, unidentified
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer

_MANY, _HALF = 0.2, 0.5  # of the statistics
_CHECK_UNITS = (
    "Check the data's units, and how its file was read. If they are right, widen the prior, or "
    "name a statistic that the model cannot match in the estimator's option untargeted."
)


def out_of_reach(
    space: ParameterSpace, screen: Screen, observed: np.ndarray, answer: Answer
) -> list[str]:
    """The refusal, if there is one. An answer that is refused already gets its likely cause."""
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
    if not (np.isfinite(answer.error).any() and np.isfinite(answer.estimate).all()):
        return far >= _MANY  # and nothing else is known
    discounted = answer.explained is not None
    if answer.z is None:  # a point estimate that fits has come near the data
        at_edge = bool(np.isinf(answer.sd).any() or prior_warnings(space, answer))
        return answer.p_value < FITS and at_edge and (far >= _MANY if discounted else far > 0)
    if discounted and far < _HALF:
        z = space.widen(answer.z.reshape(-1, space.dimension))
        return far >= _MANY and bool(unidentified(space.whole, z))
    return far > 0 and (np.isnan(answer.p_value) or bool(prior_warnings(space, answer)))
