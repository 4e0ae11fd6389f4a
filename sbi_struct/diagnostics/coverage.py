"""Monte Carlo studies of bias and interval coverage at chosen true values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from sbi_struct.core.errors import DataError, ModelError, Notice, quoted, warn
from sbi_struct.core.options import check_count
from sbi_struct.core.types import FilePath
from sbi_struct.diagnostics.replications import check_fit, replicate
from sbi_struct.inference.fit import Fit
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.model.conforming import could_simulate
from sbi_struct.model.forms import by_column
from sbi_struct.model.frames import in_pandas
from sbi_struct.model.layout import Layout
from sbi_struct.model.naming import named_elements, named_vector
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.tables import Displayed, Table, rounded
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.run import check_budget, checked_model, require_survivors, simulate_at
from sbi_struct.simulation.store import keeping, store_for

LEVELS = (90, 95, 99)


@dataclass(frozen=True, eq=False, repr=False)
class Coverage(Displayed):
    """A Monte Carlo study. `ss.coverage` makes one.

    Attributes:
        table: By parameter (and first by `point`, for a grid): `truth`, `bias`, `rmse`, the
            `coverage_` and mean `width_` at 90, 95 and 99, the count `answered`, and a `verdict`.
        bands: The `lower_` and `upper_` ends of the range in which a correct coverage falls 99%
            of the time, for each level, with the index of `table`.
        estimates: The estimates in each replication; NaN where it has no answer.
        statistics: The statistics of each replication's dataset.
        p_values: The J test's p-value in each replication; NaN where there is none.
        seeds: Each replication's seed, with which `fit.infer` repeats it.
        replications: Datasets in all.
        failed: How many of them have no answer.
    """

    method: str
    table: pd.DataFrame
    bands: pd.DataFrame
    estimates: pd.DataFrame
    statistics: pd.DataFrame
    p_values: pd.Series
    seeds: list[int]
    replications: int
    failed: int
    warnings: list[str]
    origin: Provenance

    def as_table(self) -> Table:
        levels = [f"{level}%" for level in LEVELS]
        rows = [["", "Truth", "Bias", "RMSE", *levels, "95% width", "Verdict"]]
        for index, row in self.table.iterrows():
            name = f"{index[0]}: {index[1]}" if isinstance(index, tuple) else str(index)
            sizes = [rounded(row[k], row["rmse"]) for k in ("truth", "bias", "rmse", "width_95")]
            shares = [rounded(row[f"coverage_{level}"], 0.1) for level in LEVELS]
            rows.append([name, *sizes[:3], *shares, sizes[3], row["verdict"]])
        band = self.bands.iloc[int(self.table["answered"].argmax())]
        ranges = ", ".join(f"{band[f'lower_{n}']:.3f}-{band[f'upper_{n}']:.3f}" for n in LEVELS)
        note = (
            f"{self.replications - self.failed:,} of {self.replications:,} replications answered."
        )
        if band.notna().all():
            note += f" A correct coverage lies in {ranges} with probability 0.99."
        if (tested := self.p_values.dropna()).size:
            note += f" The J test rejects at 5% in {np.mean(tested < 0.05):.1%}."
        return Table(f"Coverage of {self.method}", rows, [note], self.warnings)

    def alarms(self) -> list[str]:
        verdicts = {row[0]: row[-1] for row in self.as_table().rows[1:]}
        off = [f"'{k}' is {v}" for k, v in verdicts.items() if v not in ("ok", "not scored")]
        if not off:
            return self.warnings
        message = Notice(
            "coverage-off",
            f"The coverage of {'; '.join(off)}. Chance does that to one correct coverage in 100. "
            "So can the prior where the data says little, or a net with too few simulations: "
            "ss.calibration tells those two apart, and fit.calibrated() allows for both.",
        )
        return [*self.warnings, message]


def coverage(
    fit: Fit,
    truth: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | pd.Series | pd.DataFrame,
    replications: int = 500,
    seed: int = 0,
    *,
    model: BaseModel | None = None,
    verify: bool = True,
    progress: bool = True,
    executor: Any = None,
    store: FilePath | None = None,
) -> Coverage:
    """A Monte Carlo study of an estimator's bias, RMSE and interval coverage at chosen true values.

    It simulates datasets at `truth`, and runs the fit's own inference on each.

    Args:
        truth: True values by name. A list of them, or a DataFrame with a row each, is a grid.
        replications: Datasets at each true value.
        model: A model to generate the data, in place of the fitted one. The fitted model still
            summarizes it. `truth` then holds this model's parameters, and the values against which
            to judge any fitted parameter that it lacks.
        verify: False studies a posterior estimator's own answers, as `infer` gives them with that.
        executor: A Dask `Client` on which to simulate and infer.
        store: A folder that keeps the replications as they finish, so that the same call resumes.

    Example:
        study = ss.coverage(fit, {"mu": 0.3, "sigma": 1.0}, replications=200)
        study.table[["bias", "rmse", "coverage_95"]]
    """
    check_fit(fit)
    check_count("replications", replications)
    source = fit.model if model is None else _generating(fit.model, model)
    truth = in_pandas(truth)
    grid = isinstance(truth, pd.DataFrame | Sequence)
    if isinstance(truth, pd.DataFrame):
        points = [row for _, row in truth.iterrows()]
    else:
        points = list(truth) if isinstance(truth, Sequence) else [truth]
    if not points:
        raise DataError("truth is empty. Give the true value of each parameter by name.")
    check_budget(source, replications * len(points))
    layout = fit.backend.reported.space.layout
    values = np.stack([named_vector(point, source.space.layout, "truth") for point in points])
    truths = np.stack([_true_values(point, layout, source.space.layout) for point in points])

    values = np.repeat(values, replications, axis=0)
    kept = store_for(store, source, fit.origin.seed)
    with using(executor), keeping(kept):
        runs = simulate_at(source, values, seed, "coverage", progress=progress)
    require_survivors(source, values, runs.statistics)
    conditions = np.s_[:, len(source.signature.observable) :]
    uncleared = _uncleared(source, np.split(runs.statistics[conditions], len(points)))
    runs.statistics[conditions] *= 0  # as for real data; a failure stays NaN
    size = 1 + (1 + 2 * len(LEVELS)) * len(layout)
    with using(executor):
        study = replicate(fit, runs.statistics, seed, _measure, size, progress, verify, kept)
    p_values = study.measures[:, 0]
    measures = study.measures[:, 1:].reshape(len(values), -1, len(layout))

    tables = partial(_tables, fit.backend.reported.space, fit.sets is not None)
    at_points = list(map(tables, np.split(measures, len(points)), truths))
    table, bands = (
        pd.concat(parts, keys=range(len(points)), names=["point"]) if grid else parts[0]
        for parts in zip(*at_points, strict=True)
    )
    levels = [range(len(points)), range(replications)]
    index = pd.MultiIndex.from_product(levels, names=["point", "replication"])
    rows = index if grid else index.droplevel("point")
    warnings = [*dict.fromkeys(fit.model.warnings + source.warnings), *runs.warnings]
    warnings += [*study.warnings, *uncleared, *_prior_warnings(fit, truths)]
    warn(warnings)
    return Coverage(
        method=fit.title,
        table=table,
        bands=bands,
        estimates=pd.DataFrame(measures[:, 0], rows, layout.labels),
        statistics=pd.DataFrame(runs.statistics, rows, source.signature.statistics.labels),
        p_values=pd.Series(p_values, rows, name="p_value"),
        seeds=study.seeds,
        replications=len(values),
        failed=int((~study.answered).sum()),
        warnings=warnings,
        origin=fit.provenance("coverage", f"seed {seed}, {replications:,} replications", seed),
    )


def _measure(row: int, answer: Answer) -> np.ndarray:
    """The J test's p-value, the estimates, and the ends of their intervals at each level."""
    ends = intervals(answer, [level / 100 for level in LEVELS])
    return np.r_[answer.p_value, answer.estimate, ends.ravel()]


def intervals(answer: Answer, levels: Sequence[float]) -> np.ndarray:
    """`Answer.intervals`, with an empty set running from inf to -inf, so that it holds nothing."""
    ends = answer.intervals(levels)
    return ends if answer.sets is None else np.where(np.isnan(ends), [[np.inf], [-np.inf]], ends)


def _generating(fitted: BaseModel, other: BaseModel) -> BaseModel:
    """The model that simulates as `other` does, and summarizes as the fitted one does."""
    other = checked_model(other)
    if fitted.summarize is None:
        raise ModelError(NO_SIMULATOR)

    def shapes(model: BaseModel) -> Any:
        found = {name: column.shape for name, column in model.signature.columns.items()}
        return found.get(None, found)

    wanted, given = shapes(fitted), shapes(other)
    if isinstance(wanted, dict) and isinstance(given, dict):
        given = {name: shape for name, shape in given.items() if name in wanted}
    if given != wanted and not _could_simulate(fitted, given):
        raise ModelError(
            f"The generating model simulates data of shape {given}, but the fitted model "
            f"{wanted}. Build both for the same sample."
        )
    layout = fitted.signature.statistics
    conditions = list(layout.shapes.items())[len(fitted.signature.observable.shapes) :]
    zeros = {name: np.zeros(shape) for name, shape in conditions}
    equilibrium = fitted.equilibrium and (lambda *_: zeros)
    return replace(other, summarize=fitted.summarize, equilibrium=equilibrium)


def _could_simulate(model: BaseModel, shapes: Any) -> bool:
    """Whether a black box, whose sample size may be random, gives such shapes too."""
    own, given = model.signature.columns, by_column(shapes)
    if model.traced or set(own) != set(given):
        return False
    return all(could_simulate(model, k, shape) for k, shape in given.items())


def _true_values(
    point: Mapping[str, ArrayLike] | pd.Series, fitted: Layout, generating: Layout
) -> np.ndarray:
    """The true values of the fitted parameters, NaN where none is given."""
    known = {*fitted.shapes, *fitted.labels, *generating.shapes, *generating.labels}
    if unknown := [name for name in point.keys() if name not in known]:  # noqa: SIM118
        raise DataError(f"truth has {quoted(unknown)}, which is no parameter. Remove or rename it.")
    given = dict(named_elements(point, fitted, "truth"))
    return np.array([given.get(label, np.nan) for label in fitted.labels], float)


def _uncleared(model: BaseModel, conditions: list[np.ndarray]) -> list[str]:
    """A warning if the true prices do not clear the markets, so that the model is not true."""
    labels = np.array(model.signature.statistics.labels[len(model.signature.observable) :])
    off = np.zeros(len(labels), bool)
    for gaps in conditions:
        if len(gaps := gaps[np.isfinite(gaps).all(1)]) > 1:
            off |= np.abs(gaps.mean(0)) > 4 * gaps.std(0) / np.sqrt(len(gaps)) + 1e-4
    if not off.any():
        return []
    return [
        Notice(
            "unfit-truth",
            f"The condition {quoted(labels[off])} is not zero on average at truth, so the datasets "
            "are not in equilibrium and intervals cannot be expected to cover. Give the prices "
            "that clear.",
        )
    ]


def _tables(
    space: ParameterSpace, calibrated: bool, measures: np.ndarray, truth: np.ndarray
) -> tuple[pd.DataFrame, ...]:
    """The `table` and `bands` at one true value, from [replication, estimate or end, parameter]."""
    measures = measures[np.isfinite(measures[:, 0]).all(1)]
    labels = space.layout.labels
    n, index = len(measures), pd.Index(labels, name="parameter")

    def mean(array: np.ndarray) -> np.ndarray:
        return array.sum(0) / (n or np.nan)

    errors = measures[:, 0] - truth
    bias, rmse = mean(errors), np.sqrt(mean(errors**2))
    table = pd.DataFrame({"truth": truth, "bias": bias, "rmse": rmse}, index)
    bands = pd.DataFrame(index=index)
    for j, level in enumerate(LEVELS):
        lower, upper = measures[:, 1 + 2 * j], measures[:, 2 + 2 * j]
        covered = np.where(np.isnan(lower + truth), np.nan, (lower <= truth) & (truth <= upper))
        table[f"coverage_{level}"] = mean(covered)
        table[f"width_{level}"] = mean((upper - lower).clip(0))
        counts = np.searchsorted(special.bdtr(np.arange(n + 1), n, level / 100), [0.005, 0.995])
        bands[f"lower_{level}"], bands[f"upper_{level}"] = counts / (n or np.nan)
        # A calibrated set, or one of discrete values, holds at least its level, and often more.
        bands.loc[labels if calibrated else list(space.levels), f"upper_{level}"] = 1.0
    table["answered"] = n
    table["verdict"] = [_verdict(table.loc[label], bands.loc[label]) for label in labels]
    return table, bands


def _verdict(row: pd.Series, band: pd.Series) -> str:
    if np.isnan(row["coverage_90"]):
        return "not scored"
    low = [str(n) for n in LEVELS if row[f"coverage_{n}"] < band[f"lower_{n}"]]
    high = [str(n) for n in LEVELS if row[f"coverage_{n}"] > band[f"upper_{n}"]]
    faults = [f"too {word} at {', '.join(at)}" for word, at in (("low", low), ("high", high)) if at]
    return "; ".join(faults) or "ok"


def _prior_warnings(fit: Fit, truths: np.ndarray) -> list[str]:
    """Warn if the fit's prior leaves out a true value, or was narrowed on one dataset."""
    space, known = fit.backend.reported.space, truths[np.isfinite(truths).all(1)]
    warnings: list[str] = []
    if len(known) and not (inside := space.contains(known)).all():
        warnings.append(
            Notice(
                "unfit-truth",
                f"The true value {space.layout.describe(known[~inside][0])} lies outside the prior "
                "that this fit covers, so its intervals cannot be expected to contain it.",
            )
        )
    if space.whole is not space:
        warnings.append(
            Notice(
                "refined-fit",
                "This fit was refined on one dataset, and the study does not repeat that step for "
                "each replication. It speaks for datasets like that one.",
            )
        )
    return warnings
