"""The criterion on a grid of two parameters."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd

from sbi_struct.core.errors import missing_names
from sbi_struct.core.options import check_count, check_memory
from sbi_struct.diagnostics.identification import criterion_of, held_alone, values_along
from sbi_struct.inference.matching.profile import ProfileCriterion
from sbi_struct.results.result import Result


def criterion_surface(
    result: Result,
    first: str,
    second: str,
    *,
    target: Literal["model", "data"] = "model",
    points: int = 21,
    ranges: Mapping[str, tuple[float, float]] | None = None,
) -> pd.DataFrame:
    """The loss on a grid of two parameters, minimized over any others.

    Rows are values of `first`, and columns of `second`. Each runs across its prior, unless
    `ranges` gives its two ends. `target` is as in `identification`. The table's `attrs` hold
    the `estimate` and the least loss (`minimum`), which the grid may miss.
    """
    criterion, ranges = criterion_of(result, target), dict(ranges or {})
    check_count("points", points, least=2)
    check_memory("grid points", points**2, 100_000)
    pairs = held_alone(criterion)
    if unknown := missing_names([first, second], pairs):
        raise ValueError(f"There is no parameter {unknown} with a prior of its own.")
    if first == second or set(ranges) - {first, second}:
        raise ValueError("Name two different parameters, and give ranges for those alone.")
    fixed, labels = np.full((points, points, len(criterion.point.position)), np.nan), []
    for axis, name in enumerate((first, second)):
        j, k = pairs[name]
        ends = _positions(criterion, name, ranges[name]) if name in ranges else criterion.extent
        grid = np.linspace(ends[0, j], ends[1, j], points)
        fixed[..., j] = np.expand_dims(grid, 1 - axis)
        labels.append(pd.Index(values_along(criterion, j, k, grid), name=name))
    # A sharp minimum falls between the grid's points, so the estimate is evaluated too.
    rows = fixed.reshape(points**2, -1)
    estimate = np.where(np.isnan(rows[0]), np.nan, criterion.point.position)
    loss = np.median(criterion.minimize(np.vstack([rows, estimate])).cost, axis=1)
    loss = np.where(np.isfinite(loss), loss, np.nan)
    surface = pd.DataFrame(loss[:-1].reshape(points, -1), *labels)
    surface.attrs["minimum"] = float(np.fmin.reduce(loss))
    surface.attrs["estimate"] = result.summary()["estimate"][[first, second]].to_dict()
    return surface


def _positions(criterion: ProfileCriterion, name: str, ends: tuple[float, float]) -> np.ndarray:
    coordinates, (_, k) = criterion.coordinates, held_alone(criterion)[name]
    values = np.tile(coordinates.values_of(criterion.point.position), (2, 1))
    low, high = coordinates.space.bounds[:, k]
    if np.shape(ends) != (2,) or not low <= ends[0] < ends[1] <= high:
        raise ValueError(
            f"The range of '{name}' must be two rising values from {low:g} to {high:g}; got {ends}."
        )
    values[:, k] = ends
    return coordinates.of_z(coordinates.space.z_of_rows(values))
