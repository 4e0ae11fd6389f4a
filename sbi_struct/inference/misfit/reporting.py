"""What a result says about the model's fit: its notes, tables and warnings."""

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.inference.misfit.specification import Verdict
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.results.answer import Answer
from sbi_struct.results.tables import rounded
from sbi_struct.simulation.run import simulate_at

USE_ROBUST = "Change the model, or fit with robust=True, which discounts what it cannot match."
LEAVE_ROBUST_ON = (
    "Change the model, or fit without robust=False or calibration, which discounts what it cannot "
    "match."
)
MODEL_NOISE = (
    " The intervals take the sampling noise from the model. If the misfit is in the noise itself, "
    "they need a covariance measured in the data: pass infer(data, covariance=...), as from "
    "ss.stats.bootstrap_covariance."
)
_LARGE_ERROR = 2.0  # sampling sds
_FAR_OUTSIDE = 0.25  # of a statistic's simulated range
_MOST_LISTED = 5
_UNTARGETED_SIMULATIONS = 400


def describe_test(
    answer: Answer, screen: Screen, observed: np.ndarray, verdict: Verdict | None
) -> None:
    """Add the specification test's p-value and table, or the reason that there are none."""
    if verdict is None:
        answer.notes.append("The model's fit cannot be tested: no statistic is left over.")
        return
    answer.notes.append(f"Specification test of the model's fit: {_p(verdict)}.")
    columns = {"observed": observed, "expected": verdict.expected, "t": verdict.t}
    answer.diagnostics["specification"] = _by_statistic(columns, screen.labels)


def rejection(screen: Screen, observed: np.ndarray, verdict: Verdict, remedy: str) -> str:
    """The warning of a fit that is not robust."""
    names, first = np.array(screen.labels)[verdict.blamed], verdict.blamed[0]
    evidence = (
        f": '{names[0]}' is {observed[first]:.4g}, where the other statistics imply "
        f"{verdict.expected[first]:.4g}"
    )
    if np.isnan(verdict.expected[first]):
        evidence = ""
    return Notice(
        "misfit",
        f"The model does not fit these data ({_p(verdict)}), above all in {quoted(names, 5)}"
        f"{evidence}. The estimates assume that it fits, and may be far off. {remedy}",
    )


def robust_rejection(
    answer: Answer, screen: Screen, observed: np.ndarray, verdict: Verdict, given: bool
) -> str:
    """The warning of a robust posterior, whose answer has its table of discounts."""
    far = screen.support.beyond(observed, _FAR_OUTSIDE)
    message = (
        f"The model does not fit these data ({_p(verdict)}), so the robust posterior discounts "
        f"{quoted(discounted(answer.diagnostics['discounts']).index, 5)}. It describes the "
        "parameters that match the rest; quote it with diagnostics['discounts']."
    )
    if far.any():
        message += (
            f" The data's {quoted(np.array(screen.labels)[far], 5)} lies outside everything "
            "simulated: check its units, and that the prior allows it."
        )
    return Notice("misfit", message if given else message + MODEL_NOISE)


def describe_discounts(
    answer: Answer,
    screen: Screen,
    observed: np.ndarray,
    cleaned: np.ndarray,
    error_sds: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add the table of a robust answer's errors, and a note on the largest."""
    columns = {"observed": observed, "model": cleaned, "error": observed - cleaned}
    table = _by_statistic(columns | {"error_sds": error_sds, "weight": weights}, screen.labels)
    answer.diagnostics["discounts"] = table
    if (weights == 1).all():
        answer.notes.append("Robust: no statistic is discounted.")
        return
    sizes = discounted(table)["error_sds"]
    listed = ", ".join(f"{name} {size:+.1f}" for name, size in sizes[:_MOST_LISTED].items())
    more = f" and {len(sizes) - _MOST_LISTED} more" if len(sizes) > _MOST_LISTED else ""
    answer.notes.append(
        f"Robust: the largest errors, in sampling sds, are {listed}{more}. The median statistic "
        f"keeps {np.median(weights):.0%} of its weight."
    )


def discounted(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of a table of discounts with large errors, or else the largest, worst first."""
    size = table["error_sds"].abs().sort_values(ascending=False)
    return table.loc[size.index[size >= min(_LARGE_ERROR, size.max())]]


def describe_stated(
    answer: Answer, model: BaseModel, screen: Screen, observed: np.ndarray, seed: int
) -> None:
    """Add a note on any tolerances, and set the untargeted statistics beside the model's."""
    if screen.tolerance is not None:
        pairs = zip(screen.labels, screen.tolerance, strict=True)
        listed = ", ".join(f"{label} {sd:g}" for label, sd in pairs if sd)
        answer.notes.append(f"Tolerances, as sds of an error: {listed}.")
    if not (held := list(screen.untargeted)):
        return
    labels = [screen.layout.labels[j] for j in held]
    table = _by_statistic({"observed": observed[held]}, labels)
    table[["model", "lower", "upper"]] = np.nan
    answer.diagnostics["untargeted"] = table
    if model.simulate is None or model.nuisances or np.isnan(answer.estimate).any():
        answer.notes.append(
            f"Untargeted: {quoted(labels)}. The model's values need its simulator, and an "
            "estimate of every parameter."
        )
        return
    points = answer.estimate if answer.values is None else answer.values
    points = points.reshape(-1, len(answer.estimate))
    rows = np.linspace(0, len(points) - 1, _UNTARGETED_SIMULATIONS).astype(int)
    runs = pd.DataFrame(simulate_at(model, points[rows], seed, "untargeted").statistics)
    runs = runs.loc[np.isfinite(runs).all(axis=1), held]
    table[["model", "lower", "upper"]] = np.c_[runs.mean(), runs.quantile([0.025, 0.975]).T]
    for label, row in table[:_MOST_LISTED].iterrows():
        seen, mean, lower, upper = (rounded(x, row["upper"] - row["lower"]) for x in row)
        answer.notes.append(
            f"Untargeted {label}: observed {seen}, model {mean} [{lower}, {upper}]."
        )
    if len(table) > _MOST_LISTED:
        answer.notes.append(f"diagnostics['untargeted'] has {len(table) - _MOST_LISTED} more.")


def _p(verdict: Verdict) -> str:
    """The p-value, which is only a bound if no simulation fitted worse."""
    least = verdict.p_value * (verdict.compared + 1) < 1.5
    return f"p {'<=' if least else '='} {max(verdict.p_value, 0.001):.3f}"


def _by_statistic(columns: dict[str, np.ndarray], labels: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.Index(labels, object, name="statistic"), copy=True)
