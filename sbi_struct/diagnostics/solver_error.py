"""How far the error in a model's solution moves an estimate.

Let m(theta) be the statistics' mean with the solution in use, and m(theta) + d(theta) their mean
with a more accurate one. The estimator turns observed statistics s into T(s). With the accurate
solution it would give the theta for which theta = T(s - d(theta)). Newton's method solves that,
from the estimate, and the delta method carries over T's covariance V:

    step = R^-1 (T(s - d) - theta),    covariance = R^-1 V R^-T,    R = I - dT(s - d) / dtheta.

d is measured with the same shocks under both solutions, so a few simulations suffice.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, Notice, quoted, warn
from sbi_struct.core.options import check_count
from sbi_struct.inference.second_solution import (
    DATASETS,
    MOST_SHIFT,
    Comparison,
    Reference,
    compared,
    second_model,
)
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.result import Result, check_result
from sbi_struct.results.tables import Displayed, Table, rounded
from sbi_struct.simulation.run import check_budget

_MOST_RATIO = 1.2  # which takes a 95% interval's coverage down by 5 points
_MOST_HALVINGS, _MOST_STEPS = 8, 5
_LINEAR = 0.5  # sds, within which one Newton step is enough


@dataclass(frozen=True, eq=False, repr=False)
class SolverError(Displayed):
    """An estimate beside the one that a second solution implies. `ss.solver_error` makes one.

    Attributes:
        table: By parameter: the `estimate` and its `sd`; the `second_estimate` and `second_sd`;
            the `shift` between the estimates, in the first's sds; and the `sd_ratio`, second over
            first. `second_sd` is NaN for a grid that was solved at the estimate alone.
        statistics: By statistic: how far its mean at the estimate differs under the second
            solution (`gap`), also in sds of one dataset (`gap_in_sds`).
        errors: The mean Euler or Bellman error of the `first` and the `second` solution, on the
            states visited near the estimate; NaN for one that is not a policy.
    """

    method: str
    table: pd.DataFrame
    statistics: pd.DataFrame
    errors: pd.Series
    warnings: list[str]
    origin: Provenance

    def as_table(self) -> Table:
        rows = [["", "Estimate", "SD", "Second solution", "Its SD", "Shift in SDs"]]
        for name, row in self.table.iterrows():
            cells = [rounded(value, row["sd"]) for value in row.iloc[:4]]
            rows.append([str(name), *cells, f"{row['shift']:+.2f}"])
        notes = ["The estimate that a second solution of the model implies."]
        if self.errors.notna().all():
            notes.append(
                "Mean errors on the states visited near the estimate: {:.1e} in use, and {:.1e} in "
                "the second.".format(*self.errors)
            )
        return Table(f"Solver error in {self.method}", rows, notes, self.warnings)


def solver_error(
    result: Result,
    reference: Reference = None,
    simulations: int = DATASETS,
    seed: int = 0,
    *,
    progress: bool = True,
) -> SolverError:
    """Measure how far the estimate and its sd would move with a more accurate solution.

    Args:
        reference: The second solution. By default a net is trained again near the estimate, or a
            grid is solved again with half its steps. Or give a solver to use, a `Policy` with the
            same states and controls, or the whole model with another solution.
        simulations: Datasets under each solution, at the estimate and at two points for each
            parameter.
    """
    check_result(result)
    check_count("simulations", simulations, least=2)
    check_count("seed", seed, least=0)
    model, answer = result.model, result.answer
    if model.nuisances:
        raise ValueError(
            f"solver_error needs an estimate of {quoted(model.nuisances)} too. Fit again without "
            "the option parameters."
        )
    if not np.isfinite(answer.estimate).all() or np.isnan(answer.sd).all():
        raise DataError("This result has no estimate with an sd, so there is nothing to move.")
    points = _around(model, answer.estimate, answer.covariance)
    check_budget(model, simulations * len(points))
    second, everywhere = second_model(model, reference, points, seed, progress)
    points = points if everywhere else points[:1]
    compare = partial(compared, model, second, simulations, seed)
    first = compare(points)
    estimate, sd, doubts = _second_estimate(result, first, compare if everywhere else None)

    table = result.summary()[["estimate", "sd"]]
    table["second_estimate"], table["second_sd"] = estimate, sd if everywhere else np.nan
    table["shift"] = (estimate - answer.estimate) / answer.sd
    table["sd_ratio"] = table["second_sd"] / table["sd"]
    errors = pd.Series([_mean_error(one, points) for one in (model, second)], ["first", "second"])
    warnings = first.warnings + _verdict(table, errors) + doubts
    warn(warnings)
    columns = {"gap": first.gaps[0], "gap_in_sds": first.gaps[0] / first.noise}
    origin = result.origin.then("solver_error", f"seed {seed}, {simulations:,} simulations")
    return SolverError(
        result.method,
        table,
        pd.DataFrame(columns, result.statistics.index).rename_axis("statistic"),
        errors,
        warnings,
        origin,
    )


def _around(model: BaseModel, estimate: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The estimate, and one sd either way along each axis, or as far as the prior allows."""
    space = model.space
    spread = np.ptp(np.quantile(space.values_of(space.reference), [0.3, 0.7], axis=0), axis=0)
    unit = np.nan_to_num(covariance / np.outer(spread, spread), posinf=1)
    variances, axes = np.linalg.eigh(unit)
    steps = (axes * np.sqrt(variances.clip(0, 1)))[:, variances > 1e-14].T * spread
    steps = np.vstack([steps, -steps])
    for _ in range(_MOST_HALVINGS):
        steps[~space.contains(estimate + steps)] /= 2
    return np.vstack([estimate, estimate + steps[space.contains(estimate + steps)]])


def _second_estimate(
    result: Result, at: Comparison, compare: Callable[[np.ndarray], Comparison] | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The estimate, its sd and any warning, by Newton's method or without `compare` by one step."""
    model, answer, known = result.model, result.answer, set(at.warnings)
    fit = result.origin.rebuild()
    for _ in range(_MOST_STEPS):
        answers = fit.answers_like(
            answer, result.origin.seed, result.statistics.to_numpy() - at.gaps
        )
        found, moves = np.array([one.estimate for one in answers]), at.points - at.points[0]
        unit = np.where(moves.any(0), np.abs(moves).max(0), 1)
        response = np.linalg.lstsq(moves / unit, (found - found[0]) / unit)[0].T
        inverse = unit[:, None] * np.linalg.pinv(np.eye(len(unit)) - response) / unit
        estimate = at.points[0] + (step := inverse @ (found[0] - at.points[0]))
        near = (np.abs(step) <= _LINEAR * answer.sd).all()
        if near or compare is None or not model.space.contains(estimate[None]).all():
            break
        at = compare(_around(model, estimate, answer.covariance))
    variances = np.diag(inverse @ np.nan_to_num(answers[0].covariance, posinf=0) @ inverse.T)
    sd = np.where(np.isinf(answers[0].sd), np.inf, np.sqrt(variances))
    if compare is None or (near and known.issuperset(at.warnings)):
        return estimate, sd, []
    text = (
        "The second estimate is rough, since the search for it did not settle, or went beyond the "
        "prior or the second solution. Do not report it; fit again with a more accurate solution."
    )
    return estimate, sd, [Notice("poor-second-solution", text)]


def _mean_error(model: BaseModel, points: np.ndarray) -> float:
    visits = model.visits_at(points) if isinstance(model, Model) else {}
    means = [one.accuracy(seen).errors.loc["visited", "mean"] for one, seen in visits.items()]
    return max(means, default=np.nan)


def _verdict(table: pd.DataFrame, errors: pd.Series) -> list[str]:
    moved, ratio = table["shift"].abs(), np.maximum(table["sd_ratio"], 1 / table["sd_ratio"])
    effects = []
    if (far := moved > MOST_SHIFT).any():
        effects.append(f"moves {quoted(table.index[far])} by up to {moved.max():.2f} sds")
    if (off := ratio > _MOST_RATIO).any():
        effects.append(
            f"changes the sd of {quoted(table.index[off])} by a factor of up to {ratio.max():.2f}"
        )
    warnings: list[str] = []
    if effects:
        text = (
            f"A second solution of the model {' and '.join(effects)}. Solve the model more "
            "accurately, and fit again."
        )
        warnings.append(Notice("solver-error", text))
    if errors["second"] > errors["first"]:
        text = (
            "The second solution is the less accurate one, so the shift shows its error more than "
            "the first's. Give a better reference."
        )
        warnings.append(Notice("poor-second-solution", text))
    return warnings
