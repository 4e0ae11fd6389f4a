"""The part of the prior that one dataset leaves plausible.

Cutting the prior to a box leaves the posterior unchanged as long as the box holds all of its
mass. So the box is generous, and a posterior that comes near its wall is refused.
"""

import numpy as np
from scipy import special

from sbi_struct.core.errors import DataError
from sbi_struct.model.base import BaseModel
from sbi_struct.model.marginal import columns
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer

_STRETCH = 2.2  # times the distance from the median to the 1% and 99% points: 5.1 sds of a normal
_NOT_WORTH_CUTTING = 0.1  # a tail with less prior mass than this, relative to the box
_LEAST_ROOM = 0.1  # times that distance, beyond those points: a normal that is cut at 2.1 sds
OTHER_DATA = "A refined fit serves the data it was refined on: refine the first fit on these data."


def narrowed(model: BaseModel, answer: Answer, reported: BaseModel) -> BaseModel:
    """A copy of the model whose prior is cut to a box around the posterior of `reported`."""
    if answer.z is None:
        raise DataError(
            "refine needs a posterior to narrow the prior to, and this fit gave none for these "
            f"data. {' '.join(answer.warnings)}"
        )
    space = reported.space
    z = space.widen(answer.z.reshape(-1, space.dimension))
    middle, tails = np.median(z, axis=0), np.quantile(z, [0.01, 0.99], axis=0)
    low, high = middle + _STRETCH * (tails - middle)
    low, high = special.ndtr([np.minimum(low, z.min(0)), np.maximum(high, z.max(0))])
    low[list(space.discrete)], high[list(space.discrete)] = 0, 1  # a cut would split a cell
    if not np.all(high - low > 1e-9):
        raise DataError(
            "These data put the posterior so far in the prior's tail that there is nothing to "
            "narrow to. Check the data's units, or widen the prior."
        )
    least = _NOT_WORTH_CUTTING * (high - low)
    whole = model.space
    box = np.outer([0.0, 1], np.ones(whole.dimension)) if whole.box is None else whole.box.copy()
    ends = np.where(low < least, 0, low), np.where(1 - high < least, 1, high)
    box[:, columns(whole.z_layout, space.z_layout)] = ends
    return cut_to(model, box)


def cut_to(model: BaseModel, box: np.ndarray) -> BaseModel:
    """The model with its prior cut to a box of probabilities, as [lower or upper, coordinate]."""
    return model.copy_with(space=model.space.narrowed(box))


def cut_off(space: ParameterSpace, answer: Answer) -> list[str]:
    """The parameters whose posterior, or point estimate, presses on a wall of the prior's box."""
    if space.box is None or np.isnan(answer.estimate).any():
        return []
    walls = special.ndtri(space.box)
    if answer.z is None:
        near = np.abs(space.whole.z_of_rows(answer.estimate) - walls) < 1e-4
    else:
        z = space.widen(answer.z.reshape(-1, space.dimension))
        middle, tails = np.median(z, axis=0), np.quantile(z, [0.01, 0.99], axis=0)
        near = np.abs(walls - tails) < _LEAST_ROOM * np.abs(tails - middle)
    return list(np.array(space.z_layout.labels)[near.any(0)])
