"""Global identification: minimum-loss curves, and the criterion over two parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice, missing_names, quoted, warn
from sbi_struct.core.options import check_choice, check_count, check_memory
from sbi_struct.inference.matching.profile import Curve, ProfileCriterion
from sbi_struct.inference.matching.search import PointAnswer
from sbi_struct.inference.matching.standard_errors import standard_errors
from sbi_struct.numerics.spacing import runs
from sbi_struct.results.result import Result, check_result
from sbi_struct.results.tables import Displayed, Table, rounded

ACCEPTED = 3.84  # the 95% point of a chi-square with one degree of freedom
# Of the accepted stretch, the share within 1 of the minimum: 0.51 for a parabola, 1 for a plateau.
_PLATEAU = 0.8


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Displayed):
    """How well the moments can be matched at each value of each parameter.

    Attributes:
        table: By parameter: the `estimate`; the curve's `minimum`; the `lower` and `upper` ends of
            the values whose loss is within 3.84 of it; and a `verdict`: "identified", "flat" or
            "several minima".
        curves: By parameter and value: the `loss`, a median over the folds if there are any, and
            a band of two sds across them (`lower`, `upper`). NaN where no value is feasible.
    """

    method: str
    target: str
    table: pd.DataFrame
    curves: pd.DataFrame
    warnings: list[str]

    def as_table(self) -> Table:
        rows = [["", "Estimate", "Minimum", "Not rejected at 5%", "Verdict"]]
        for name, row in self.table.iterrows():
            cells = [rounded(value, (row["upper"] - row["lower"]) / 4) for value in row.iloc[:4]]
            rows.append([str(name), *cells[:2], f"[{cells[2]}, {cells[3]}]", row["verdict"]])
        aim = "the data's moments" if self.target == "data" else "the model's at the estimate"
        note = f"Minimum-loss curves, with optimal weights, against {aim}."
        return Table(f"Identification by {self.method}", rows, [note], self.warnings)


def criterion_of(result: Result, target: str = "data") -> ProfileCriterion:
    """The criterion that a point estimate minimized. Any other result is refused."""
    check_result(result)
    check_choice("target", target, ("data", "model"))
    if not isinstance(result.answer, PointAnswer):
        raise ValueError(
            f"This needs a point estimate that minimizes a criterion, and the result of "
            f"{result.method} has none. Use ss.SMM(), ss.MomentNetworks(), or to_smm() on a "
            "fitted GPSurrogate."
        )
    return ProfileCriterion(result.answer.point, implied=target == "model")


def identification(
    result: Result,
    parameters: Sequence[str] | None = None,
    *,
    target: Literal["model", "data"] = "model",
    points: int = 31,
    progress: bool = True,
) -> Identification:
    """Check that each parameter is identified over its whole range, by minimum-loss curves.

    Following Duarte and Fonseca (2026, equations 44 and 45), each parameter is held at values
    across its prior while g'Wg is minimized over the others. With optimal weights the rise above
    the minimum is a chi-square, so a rise of 3.84 rejects a value at 5%.

    Args:
        parameters: The ones to hold, by label; by default all.
        target: "model" aims at the model's own moments at the estimate, so that a poor fit cannot
            pass for poor identification. "data" aims at the observed ones.
        points: Evenly spaced values of each parameter. More are added around each minimum.

    Example:
        model = simulators.ar1(moments=2)
        data = model.simulate(jax.random.key(0), {"beta": 0.6})
        found = ss.identification(ss.SMM().fit(model).infer(data))
        print(found.table["verdict"])
    """
    criterion = criterion_of(result, target)
    check_count("points", points, least=5)
    pairs, weak = _held_alone(criterion), standard_errors(criterion.point).weak
    wanted = [parameters] if isinstance(parameters, str) else parameters
    wanted = list(result.covariance.index if wanted is None else wanted)
    if (unknown := missing_names(wanted, result.covariance.index)) or not wanted:
        raise ValueError(
            f"parameters names {unknown or 'nothing'}. Choose from "
            f"{quoted(result.covariance.index)}."
        )
    pairs = {label: pair for label, pair in pairs.items() if label in wanted}
    if not pairs:
        raise ValueError(
            f"{quoted(wanted)} has a joint prior, and so no curve of its own. Name a parameter "
            "with a prior of its own."
        )
    found = criterion.curves([j for j, _ in pairs.values()], points, progress)
    rows, curves = {}, {}
    for (label, (j, k)), curve in zip(pairs.items(), found, strict=True):
        verdict, ends = _judge(curve, weak[j])
        places = np.array([curve.places[curve.median.argmin()], *ends])
        rows[label] = [result.answer.estimate[k], *_values_along(criterion, j, k, places), verdict]
        losses = np.where(np.isfinite(curve.losses), curve.losses, np.nan)
        loss, band = np.median(losses, axis=1), 2 * losses.std(1, ddof=int(losses.shape[1] > 1))
        columns = {"loss": loss, "lower": np.maximum(loss - band, 0), "upper": loss + band}
        curves[label] = pd.DataFrame(columns, _values_along(criterion, j, k, curve.places))
    names = ["estimate", "minimum", "lower", "upper", "verdict"]
    table = pd.DataFrame.from_dict(rows, "index", columns=names).rename_axis("parameter")

    warnings: list[str] = [
        Notice(
            "not-identified",
            f"{what} {quoted(which)}, which is therefore not identified. Add statistics, narrow "
            "the prior, or fix a parameter with model.fix.",
        )
        for verdict, what in (
            ("flat", "The moments fit about as well over a range of"),
            ("several minima", "The moments fit about as well at separate values of"),
        )
        if len(which := table.index[table["verdict"] == verdict])
    ]
    if skipped := [label for label in wanted if label not in pairs]:
        warnings.append(
            Notice(
                "joint-prior", f"{quoted(skipped)} has a joint prior, and so no curve of its own."
            )
        )
    warn(warnings)
    whole = pd.concat(curves, names=["parameter", "value"])
    return Identification(result.method, target, table, whole, warnings)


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
    pairs = _held_alone(criterion)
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
        labels.append(pd.Index(_values_along(criterion, j, k, grid), name=name))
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
    coordinates, (_, k) = criterion.coordinates, _held_alone(criterion)[name]
    values = np.tile(coordinates.values_of(criterion.point.position), (2, 1))
    low, high = coordinates.space.bounds[:, k]
    if np.shape(ends) != (2,) or not low <= ends[0] < ends[1] <= high:
        raise ValueError(
            f"The range of '{name}' must be two rising values from {low:g} to {high:g}; got {ends}."
        )
    values[:, k] = ends
    return coordinates.of_z(coordinates.space.z_of_rows(values))


def _held_alone(criterion: ProfileCriterion) -> dict[str, tuple[int, int]]:
    """Label → its coordinate and its place among the values."""
    space = criterion.coordinates.space
    pairs = {space.layout.labels[k]: (j, k) for j, k in zip(*space.elementwise, strict=True)}
    if not pairs:
        raise ValueError(
            "Every parameter has a joint prior, so none can be held alone. A point estimator uses "
            "the prior only for its range: give the parameters separate ones."
        )
    return pairs


def _values_along(criterion: ProfileCriterion, j: int, k: int, places: np.ndarray) -> np.ndarray:
    positions = np.tile(criterion.point.position, (len(places), 1))
    positions[:, j] = places
    return criterion.coordinates.values_of(positions)[:, k]


def _judge(curve: Curve, weak: bool) -> tuple[str, tuple[float, float]]:
    """The verdict, and the span of the accepted places."""
    places, rise = curve.places, np.minimum(curve.median - curve.median.min(), 1e12)
    accepted, close = _stretches(places, rise, ACCEPTED), _stretches(places, rise, 1.0)
    width = np.ptp(accepted, axis=1).sum()
    # A ridge between two minima must clear the threshold well, or noise would split a plateau.
    basins = sum(rise[a : b + 1].min() < ACCEPTED for a, b in runs(rise < 2 * ACCEPTED))
    if weak or np.ptp(close, axis=1).sum() > _PLATEAU * width:
        verdict = "flat"
    elif basins > 1:
        verdict = "several minima"
    else:
        verdict = "flat" if width > np.ptp(places) / 2 else "identified"
    return verdict, (accepted.min(), accepted.max())


def _stretches(places: np.ndarray, rise: np.ndarray, level: float) -> np.ndarray:
    """Where the rise is under `level`. Its root is interpolated, which is exact for a parabola."""

    def crossing(inner: int, outer: int) -> float:
        if not 0 <= outer < len(places):
            return places[inner]
        return np.interp(np.sqrt(level), np.sqrt(rise[[inner, outer]]), places[[inner, outer]])

    return np.array([[crossing(a, a - 1), crossing(b, b + 1)] for a, b in runs(rise < level)])
