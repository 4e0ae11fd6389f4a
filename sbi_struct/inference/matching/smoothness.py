"""Whether automatic derivatives describe how the statistics respond to the parameters."""

from functools import partial
from typing import NamedTuple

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
_FINE, _STILL_MISSED = 33, 0.6  # nodes; and of what three nodes miss, if jumps are the cause
_NEGLIGIBLE = 1e-4  # of a statistic's size or spread: rounding, where the true response is zero


class Roughness(NamedTuple):
    reason: str | None = None  # why derivatives cannot be used, if they cannot
    kinked: bool = False  # they can, but change at so many kinks that they are noisy


def roughness(
    model: BaseModel,
    screen: Screen,
    coordinates: Coordinates,
    positions: np.ndarray,
    progress: bool = False,
) -> Roughness:
    """Whether the statistics are smooth in the parameters, have many kinks, or jump.

    Where a statistic moves in jumps, as a share of discrete choices does, its automatic derivative
    is zero or wrong. Over a short step, the integral of the derivative must give the change. That
    holds across a kink, but misses every jump. A quantile has so many kinks that three nodes miss
    its change too. More nodes then do better, as they never do for a jump.
    """
    if not isinstance(model, Model):
        return Roughness("the simulator is a black box")
    try:
        run_common(
            model, np.zeros((1, 2), np.uint32), coordinates.values_of(positions[:1]), 1, True
        )
    except (ModelError, TypeError, ValueError, NotImplementedError):
        return Roughness("JAX cannot differentiate the simulator")

    step = np.minimum(_STEP, (coordinates.high - coordinates.low) / 20)
    centres = positions[:_POINTS].clip(coordinates.low + 2 * step, coordinates.high - 2 * step)
    labels, rough = np.array(screen.labels), np.zeros(len(screen.kept), bool)
    # Large simulations have so many small jumps or kinks that one dataset at each point shows them.
    datasets = _DATASETS if model.signature.batch_size > 1 else 1
    along = partial(_along, model, screen, coordinates, centres, positions[0], datasets, progress)
    paths = [along(direction, 3) for direction in np.diag(step)]
    if (broken := np.vstack([path.broken for path in paths]).mean(0) > 0.05).any():
        return Roughness(f"the derivatives of {quoted(labels[broken], most=3)} are not finite")
    suspects = [path.suspects(screen.spread) for path in paths]
    for path, suspect in zip(paths, suspects, strict=True):
        rough |= suspect & (path.integral == 0).all((0, 1))
    for direction, path, suspect in zip(np.diag(step), paths, suspects, strict=True):
        if suspect.any() and not rough.any():
            rough = suspect & (along(direction, _FINE).missed > _STILL_MISSED * path.missed)
    if rough.any():
        return Roughness(f"{quoted(labels[rough], most=3)} moves in jumps")
    return Roughness(kinked=bool(np.any(suspects)))


class _Paths(NamedTuple):
    """The statistics over a short step from each point, as [point, dataset, statistic]."""

    size: np.ndarray
    change: np.ndarray
    integral: np.ndarray  # of the derivative
    broken: np.ndarray  # [usable path, statistic]: whether a derivative on it is not finite

    @property
    def missed(self) -> np.ndarray:
        return np.abs(self.change - self.integral).sum((0, 1))

    def suspects(self, spread: np.ndarray) -> np.ndarray:
        """The statistics whose change the integral misses at most of the points."""
        change, integral = self.change.sum(1), self.integral.sum(1)
        extent = np.maximum(np.abs(change), np.abs(integral))
        moved = extent > _NEGLIGIBLE * (self.size / 10 + spread).sum(1)
        missed = moved & (np.abs(change - integral) > _MOST_MISSED * extent)
        return missed.sum(0) > moved.sum(0) / 2


@np.errstate(invalid="ignore", over="ignore")
def _along(
    model: BaseModel,
    screen: Screen,
    coordinates: Coordinates,
    centres: np.ndarray,
    allowed: np.ndarray,
    datasets: int,
    progress: bool,
    direction: np.ndarray,
    nodes: int,
) -> _Paths:
    """Simulate at an odd number of nodes from each centre less `direction` to it plus that."""
    points = centres[:, None] + np.linspace(-1, 1, nodes)[:, None] * direction
    admitted = np.reshape(coordinates.admitted(points).all(1), (-1, 1, 1))
    flat = np.where(admitted, points, allowed).reshape(-1, len(direction))
    keys = np.repeat([key_data(0, "smoothness", i) for i in range(len(centres))], nodes, 0)
    outputs = run_common(model, keys, coordinates.values_of(flat), datasets, True, progress)
    statistics, jacobians = (output[:, :, screen.kept] for output in outputs)
    slopes = np.einsum("nsmv,nv->nsm", jacobians, coordinates.jacobian(flat) @ direction)
    statistics, slopes = (
        a.reshape(len(centres), nodes, datasets, -1) for a in (statistics, slopes)
    )
    usable = admitted & np.isfinite(statistics).all((1, 3))[..., None]
    simpson = np.r_[1, np.resize([4, 2], nodes - 2), 1] * 2 / (3 * (nodes - 1))
    integral = np.einsum("pnsm,n->psm", slopes, simpson)
    found = np.abs(statistics[:, nodes // 2]), statistics[:, -1] - statistics[:, 0], integral
    size, change, known = (np.where(usable, np.nan_to_num(part), 0) for part in found)
    return _Paths(size, change, known, ~np.isfinite(integral)[usable[..., 0]])
