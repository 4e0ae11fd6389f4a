"""Any function of the parameters, with the estimate's uncertainty.

For a point estimate with covariance V, that of a function f is F V F', where F is the Jacobian of
f. f may be simulated, and may move in jumps. So F comes from central differences with common random
numbers, a quarter of a standard error to each side along the principal axes of V.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, quoted, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function, Params
from sbi_struct.model.base import BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.model import Model
from sbi_struct.model.outputs import by_name
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.answer import Answer
from sbi_struct.results.result import Result, check_result
from sbi_struct.results.tables import Displayed, Table, estimate_rows
from sbi_struct.simulation.run import region, simulate_at, simulate_each

_NOT_CALIBRATED = Notice(
    "not-calibrated",
    "The intervals of a function come from the estimate's own distribution, and are not "
    "calibrated. For one that covers at every true value, make the function a parameter.",
)
_STEP = 0.25  # standard errors
_LOOSE_STEP = 0.1  # of the prior's interquartile range, for a parameter that is not identified
_HALVINGS = 8  # of a step that leaves the prior
_MOST_BEND = 0.25  # of an interval's half-width, by which f's curvature may move its ends

# From [point, parameter] to f as [point, key, outcome], with the same keys at each point.
Evaluate = Callable[[np.ndarray], np.ndarray]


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
        e = e[_within(result.model.space.whole, answer.estimate + e @ linear.axes)]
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


class Linearized(NamedTuple):
    """f(θ + axes' e) is about at + slopes' e, where e is standard normal."""

    axes: np.ndarray  # [direction, parameter]
    at: np.ndarray  # [key, outcome]
    slopes: np.ndarray  # [direction, outcome]
    loose: np.ndarray  # the outcomes that move with a parameter that is not identified

    @classmethod
    def of(cls, evaluate: Evaluate, space: ParameterSpace, answer: Answer) -> "Linearized":
        axes, unknown = _principal_axes(answer), np.isinf(answer.sd)
        spread = np.ptp(np.quantile(space.values_of(space.reference), [0.25, 0.75], axis=0), axis=0)
        steps = np.vstack([_STEP * axes, np.diag(_LOOSE_STEP * spread)[unknown]])
        up, down = (_room(space, answer.estimate, sign * steps) for sign in (1, -1))
        moves = np.vstack([0 * answer.estimate, up[:, None] * steps, -down[:, None] * steps])
        found = evaluate(answer.estimate + moves)
        rises = np.subtract(*np.split(found[1:].mean(1), 2))
        with np.errstate(invalid="ignore"):
            slopes = rises[: len(axes)] / (_STEP * (up + down))[: len(axes), None]
        return cls(axes, found[0], slopes, (rises[len(axes) :] != 0).any(0))

    @property
    def variances(self) -> np.ndarray:
        """They include the noise of one call of f."""
        return np.where(self.loose, np.inf, np.sum(self.slopes**2, 0) + self.at.var(0, ddof=1))

    def curvature_warnings(self, e: np.ndarray, found: np.ndarray, labels: np.ndarray) -> list[str]:
        """Warn if f, as `found` at draws of e, spreads otherwise than its tangent does there."""
        tangent = self.at[np.arange(len(e)) % len(self.at)] + e @ self.slopes
        ends, straight = (np.quantile(one, [0.025, 0.975], axis=0) for one in (found, tangent))
        # A noisy f has too few keys for the tails of `tangent`, so its noise is allowed for.
        allowed = _MOST_BEND * np.ptp(straight, axis=0) / 2 + self.at.std(0) + 1e-9 * abs(ends)
        if not (bent := (abs(ends - straight) > allowed).any(0) & ~self.loose).any():
            return []
        low, high = ends[:, bent.argmax()]
        return [
            Notice(
                "delta-method",
                f"{quoted(labels[bent])} is far from linear within the estimate's uncertainty, so "
                "the delta method's interval is unreliable. Over normal draws of the parameters, "
                f"95% of '{labels[bent.argmax()]}' lies from {low:.4g} to {high:.4g}. Pass "
                "ss.bootstrap(result) in place of the result, or use a posterior.",
            )
        ]


def _principal_axes(answer: Answer) -> np.ndarray:
    """Rows whose outer products sum to V, among the parameters that have a standard error."""
    known = np.isfinite(answer.sd) & (answer.sd > 0)
    sd = answer.sd[known]
    variances, vectors = np.linalg.eigh(answer.covariance[np.ix_(known, known)] / np.outer(sd, sd))
    axes = np.zeros((len(sd), len(known)))
    axes[:, known] = (vectors * np.sqrt(variances.clip(0))).T * sd
    return axes[variances > 1e-12]


def _room(space: ParameterSpace, start: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The share of each step that stays within the prior and the constraint."""
    shares = np.append(0.5 ** np.arange(_HALVINGS), 0)
    points = start + shares[:, None, None] * steps
    inside = _within(space, points.reshape(-1, len(start))).reshape(points.shape[:2])
    return shares[(inside | (shares == 0)[:, None]).argmax(0)]


def _within(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    low, high = space.bounds
    return space.contains(values) & ((low <= values) & (values <= high)).all(1)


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
