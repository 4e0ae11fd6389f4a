"""Any function of the parameters, with the estimate's uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, quoted, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function, Params
from sbi_struct.diagnostics.delta_method import Linearized, within
from sbi_struct.model.base import BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.model import Model
from sbi_struct.model.outputs import by_name
from sbi_struct.results.answer import Answer
from sbi_struct.results.result import Result, check_result
from sbi_struct.results.tables import Displayed, Table, estimate_rows
from sbi_struct.simulation.run import region, simulate_at, simulate_each

_NOT_CALIBRATED = Notice(
    "not-calibrated",
    "The intervals of a function come from the estimate's own distribution, and are not "
    "calibrated. For one that covers at every true value, make the function a parameter.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Displayed):
    """An estimate of a function of the parameters. `ss.counterfactual` makes one.

    Attributes:
        draws: The function's values, a row for each draw of the parameters; NaN where it failed.
        parameters: Those draws: from the posterior, the bootstrap, or the estimate's normal
            distribution.
        warnings: The result's, and the function's own.
    """

    method: str
    draws: pd.DataFrame
    parameters: pd.DataFrame
    warnings: list[str]
    _point: Answer | None = None  # the function of a point estimate

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The `estimate`, `sd`, and interval from `lower` to `upper` of each outcome."""
        check_between("level", level, 0, 1)
        tails, point = np.array([1 - level, 1 + level]) / 2, self._point
        if point is None:
            found = [self.draws.mean(), self.draws.std(), *self.draws.quantile(tails).to_numpy()]
        else:
            found = [point.estimate, point.sd, *point.quantiles(tails)]
        columns = dict(zip(["estimate", "sd", "lower", "upper"], found, strict=True))
        return pd.DataFrame(columns, self.draws.columns).rename_axis("outcome")

    def as_table(self) -> Table:
        note = f"Means, sds and equal-tailed intervals over {len(self.draws):,} posterior draws."
        title = f"Counterfactual from {self.method}"
        notes = [note] if self._point is None else self._point.notes
        return Table(title, estimate_rows(self.summary()), notes, self.warnings)


def counterfactual(
    result: Result,
    function: Function,
    draws: int = 1000,
    seed: int = 0,
    *,
    progress: bool = True,
) -> Counterfactual:
    """Estimate any function of the parameters, such as a welfare gain or an elasticity.

    A posterior gives the function's posterior. A point estimate gives the function's value there,
    with a standard error by the delta method, or from the replications if it is `ss.bootstrap`'s.

    Each draw has its own key, so the function's simulation noise is part of the spread: average
    over enough shocks to leave only the parameters' uncertainty.

    Args:
        function: `function(key, params)` is called as `simulate` is, and returns a number, an
            array, or a dict of them. Code that JAX cannot trace runs one draw at a time.
        draws: The most draws of the parameters to call it at.

    Example:
        ratio = ss.counterfactual(result, lambda key, p: {"ratio": p["mu"] / p["sigma"]})
        ratio.summary()
    """
    check_result(result)
    check_count("draws", draws, least=2)
    if np.isnan((answer := result.answer).estimate).any():
        raise ValueError(f"This result has no estimate. {' '.join(result.warnings)}")
    model = _as_model(result.model, function)
    keys = max(draws // (4 * len(answer.estimate) + 2), 2)

    def evaluate(points: np.ndarray) -> np.ndarray:
        values = np.repeat(points[:, None], keys, 1)
        runs = simulate_each(model, values, [seed] * len(points), "counterfactual", progress)
        return np.stack([one.statistics for one in runs])

    linear, known = None, result.diagnostics.get("bootstrap")
    if answer.values is None and known is None:
        linear = Linearized.of(evaluate, result.model.space.whole, answer)
        e = generator(seed, "normal draws").standard_normal((draws, len(linear.axes)))
        e = e[within(result.model.space.whole, answer.estimate + e @ linear.axes)]
        e = e if len(e) else np.zeros((1, len(linear.axes)))
        values = answer.estimate + e @ linear.axes
    else:
        every = result.stacked_draws() if known is None else known.dropna().to_numpy()
        every = every.reshape(-1, len(answer.estimate))
        values = every[np.linspace(0, len(every) - 1, min(draws, len(every))).astype(int)]
    runs = simulate_at(model, values, seed, "counterfactual", progress=progress)
    labels, bad = np.array(model.signature.statistics.labels), ~np.isfinite(runs.statistics)
    warnings = [message for message in model.warnings if message not in result.warnings]
    warnings += runs.warnings
    if answer.sets is not None:
        warnings.append(_NOT_CALIBRATED)
    if bad.any():
        warnings.append(
            Notice(
                "function-fails",
                f"{quoted(labels[bad.any(0)])} is NaN or infinite at {bad.any(1).sum():,} of "
                f"{len(values):,} draws{region(model, values, bad.any(1))}. The summary covers "
                "only the rest, so it may mislead. Make the function defined for every draw.",
            )
        )
    found, point = pd.DataFrame(np.where(bad, np.nan, runs.statistics), columns=labels), None
    if linear is not None:
        point = _by_delta_method(linear, answer, labels)
        point.warnings += linear.curvature_warnings(e, runs.statistics, labels)
    elif answer.values is None:
        point = _by_bootstrap(Linearized.of(evaluate, result.model.space.whole, answer), found)
    warn(warnings := warnings + ([] if point is None else point.warnings))
    parameters = pd.DataFrame(values, columns=result.covariance.index)
    return Counterfactual(result.method, found, parameters, [*result.warnings, *warnings], point)


def _by_delta_method(linear: Linearized, answer: Answer, labels: np.ndarray) -> Answer:
    variances = linear.variances + (np.nan if np.isnan(answer.sd).any() else 0)
    point = Answer(linear.at.mean(0), np.diag(variances))
    point.notes.append("Values at the estimate, with standard errors by the delta method.")
    if np.isnan(linear.variances).any():
        point.warnings.append(
            Notice(
                "delta-method",
                f"{quoted(labels[np.isnan(linear.variances)])} has no derivative at the estimate: "
                "it is not finite nearby, or the estimate is in a corner of the prior. Pass "
                "ss.bootstrap(result) in place of the result.",
            )
        )
    return point


def _by_bootstrap(linear: Linearized, found: pd.DataFrame) -> Answer:
    variances = np.where(linear.loose, np.inf, found.var())
    finite = found.dropna().to_numpy()
    point = Answer(linear.at.mean(0), np.diag(variances), replicas=finite if len(finite) else None)
    point.notes.append(
        f"Values at the estimate, with standard errors and percentile intervals from "
        f"{len(found):,} bootstrap replications."
    )
    return point


def _as_model(model: BaseModel, function: Function) -> BaseModel:
    """A model whose statistics are the function's values, so that it runs as any simulator does."""

    def named(key: jax.Array | np.random.Generator, params: Params) -> Mapping[str, object]:
        value = function(key, params)
        return by_name(value) if isinstance(value, Mapping) else {"value": value}

    def with_key(rng: np.random.Generator, params: Params) -> Mapping[str, object]:
        return named(jax.random.key(rng.integers(2**63)), params)

    ways: list[tuple[Function, Function]] = [
        (Model, named),
        (partial(BlackBoxModel, workers=0), with_key),
    ]
    if isinstance(model, BlackBoxModel):
        ways = [(partial(BlackBoxModel, workers=model.workers, timeout=model.timeout), named)]
    for kind, simulate in ways:
        tried: BaseModel = kind(model.prior, simulate, dict, model.constraint)
        try:
            _ = tried.signature
        except ModelError as error:
            failure = error.__cause__ or error
        else:
            return tried
    raise ModelError(
        f"The counterfactual's function failed ({type(failure).__name__}: {failure}). It is "
        f"called as function(key, params) with {quoted(model.prior)}, and must return numbers or "
        "a dict of them."
    ) from failure
