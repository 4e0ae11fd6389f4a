"""Whether automatic derivatives describe how the statistics respond to the parameters."""

import numpy as np

from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.seeds import key_data
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.simulation.rows import run_common

_POINTS, _DATASETS = 12, 8
_STEP = 0.05  # prior sds
_MOST_MISSED = 0.05  # of a change
_NEGLIGIBLE = 1e-4  # of a statistic's size or spread: rounding, where the true response is zero


def roughness(
    model: BaseModel, screen: Screen, coordinates: Coordinates, positions: np.ndarray
) -> str | None:
    """Why derivatives cannot be used, or None if they can.

    Where a statistic moves in jumps, as a share of discrete choices does, its automatic derivative
    is zero or wrong. Over a short step, the integral of the derivative must give the change. That
    holds across a kink, but misses every jump.
    """
    if not isinstance(model, Model):
        return "the simulator is a black box"
    size = positions.shape[1]
    try:
        run_common(
            model, np.zeros((1, 2), np.uint32), coordinates.values_of(positions[:1]), 1, True
        )
    except (ModelError, TypeError, ValueError, NotImplementedError):
        return "JAX cannot differentiate the simulator"

    step = np.minimum(_STEP, (coordinates.high - coordinates.low) / 20)
    centres = positions[:_POINTS].clip(coordinates.low + 2 * step, coordinates.high - 2 * step)
    # [point, coordinate that moves, end or middle of the step, coordinate]
    points = centres[:, None, None] + np.diag(step)[:, None] * np.arange(-1, 2)[:, None]
    points[~coordinates.admitted(points).all(2)] = np.nan
    flat = np.where(np.isnan(points), positions[0], points).reshape(-1, size)
    keys = np.repeat([key_data(0, "smoothness", i) for i in range(len(centres))], 3 * size, 0)
    statistics, jacobians = run_common(model, keys, coordinates.values_of(flat), _DATASETS, True)
    jacobians = jacobians[:, :, screen.kept] @ coordinates.jacobian(flat)[:, None]
    statistics = statistics[:, :, screen.kept].reshape(*points.shape[:3], _DATASETS, -1)
    jacobians = np.einsum("pjesmj->pjesm", jacobians.reshape(*statistics.shape, size))

    usable = np.asarray(np.isfinite(statistics + points[..., :1, None]).all((2, 4)))
    labels = np.array(screen.labels)
    if (broken := (~np.isfinite(jacobians).all(2))[usable].mean(0) > 0.05).any():
        return f"the derivatives of {quoted(labels[broken], most=3)} are not finite"

    def total(array: np.ndarray) -> np.ndarray:
        return np.where(usable[..., None], np.nan_to_num(array), 0).sum(2)

    with np.errstate(invalid="ignore", over="ignore"):
        change = total(statistics[:, :, 2] - statistics[:, :, 0])
        integral = total(np.einsum("pjesm,e,j->pjsm", jacobians, np.array([1, 4, 1]) / 3, step))
        floor = _NEGLIGIBLE * total(np.abs(statistics[:, :, 1]) / 10 + screen.spread)
    extent = np.maximum(np.abs(change), np.abs(integral))
    moved = extent > floor
    missed = moved & (np.abs(change - integral) > _MOST_MISSED * extent)
    rough = (missed.sum(0) > moved.sum(0) / 2).any(0)
    return f"{quoted(labels[rough], most=3)} moves in jumps" if rough.any() else None
