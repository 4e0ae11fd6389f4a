"""Any function of the parameters, with the posterior's uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, quoted, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.types import Function, Params
from sbi_struct.model.base import BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.model import Model
from sbi_struct.results.result import Result, check_posterior
from sbi_struct.results.tables import Displayed, Table, estimate_rows
from sbi_struct.simulation.run import region, simulate_at


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Displayed):
    """The posterior of a function of the parameters. `ss.counterfactual` makes one.

    Attributes:
        draws: The function's values, a row for each posterior draw; NaN where it failed.
        parameters: Those posterior draws.
        warnings: The result's, and the function's own.
    """

    method: str
    draws: pd.DataFrame
    parameters: pd.DataFrame
    warnings: list[str]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Mean, sd and equal-tailed interval of each outcome."""
        check_between("level", level, 0, 1)
        lower, upper = self.draws.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
        columns = {"estimate": self.draws.mean(), "sd": self.draws.std()}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}).rename_axis("outcome")

    def as_table(self) -> Table:
        note = f"Means, sds and equal-tailed intervals over {len(self.draws):,} posterior draws."
        title = f"Counterfactual from {self.method}"
        return Table(title, estimate_rows(self.summary()), [note], self.warnings)


def counterfactual(
    result: Result,
    function: Function,
    draws: int = 1000,
    seed: int = 0,
    *,
    progress: bool = True,
) -> Counterfactual:
    """The posterior of any function of the parameters, such as a welfare gain or an elasticity.

    Each draw has its own key, so the function's simulation noise is part of the spread: average
    over enough shocks to leave only the parameters' uncertainty.

    Args:
        function: `function(key, params)` is called as `simulate` is, and returns a number, an
            array, or a dict of them. Code that JAX cannot trace runs one draw at a time.
        draws: The most posterior draws to call it at.

    Example:
        ratio = ss.counterfactual(result, lambda key, p: {"ratio": p["mu"] / p["sigma"]})
        ratio.summary()
    """
    check_posterior(result, "A counterfactual", "Use a posterior estimator, such as ss.NNE().")
    check_count("draws", draws, least=2)
    posterior = result.stacked_draws().reshape(-1, len(result.covariance))
    values = posterior[np.linspace(0, len(posterior) - 1, min(draws, len(posterior))).astype(int)]
    model = _as_model(result.model, function)
    runs = simulate_at(model, values, seed, "counterfactual", progress=progress)
    labels, bad = np.array(model.signature.statistics.labels), ~np.isfinite(runs.statistics)
    warnings = [message for message in model.warnings if message not in result.warnings]
    warnings += runs.warnings
    if bad.any():
        warnings.append(
            f"{quoted(labels[bad.any(0)])} is NaN or infinite at {bad.any(1).sum():,} of "
            f"{len(values):,} draws{region(model, values, bad.any(1))}. The summary covers only "
            "the rest, so it may mislead. Make the function defined for every draw."
        )
    warn(warnings)
    return Counterfactual(
        result.method,
        pd.DataFrame(np.where(bad, np.nan, runs.statistics), columns=labels),
        pd.DataFrame(values, columns=result.covariance.index),
        [*result.warnings, *warnings],
    )


def _as_model(model: BaseModel, function: Function) -> BaseModel:
    """A model whose statistics are the function's values, so that it runs as any simulator does."""

    def named(key: jax.Array | np.random.Generator, params: Params) -> Mapping[str, object]:
        value = function(key, params)
        return value if isinstance(value, Mapping) else {"value": value}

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
