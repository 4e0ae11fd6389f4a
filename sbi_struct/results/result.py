"""The one kind of result that every estimator returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.archive import drafting
from sbi_struct.core.errors import quoted
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.naming import named_rows
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import convergence, convergence_warnings
from sbi_struct.results.inference_data import Groups, as_netcdf, container
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.sets import ConfidenceSets, p_value, place, region, shape_warnings
from sbi_struct.results.tables import Displayed, Table, by_name, estimate_rows

_MOST_VALUES = 6  # of a discrete parameter, whose probabilities are printed


class Result(Displayed):
    """Estimates for one dataset, from `ss.estimate` or `Fit.infer`.

    Attributes:
        method: The estimator and its main options, in words.
        statistics: The observed statistics.
        covariance: The covariance of the parameters.
        p_value: Of the test that the model fits these statistics; NaN where there is none.
        error: By parameter, the estimate's own numerical error, in its sds; NaN if it was not
            verified.
        simulations: The datasets that were simulated for it, with those of its fit.
        warnings: What to know before quoting the numbers.
        diagnostics: Tables that are particular to the estimator, by name.
    """

    def __init__(
        self,
        method: str,
        model: BaseModel,
        observed: np.ndarray,
        answer: Answer,
        origin: Provenance,
    ) -> None:
        labels = model.space.layout.labels
        self.model, self.answer, self.origin = model, answer, origin
        self.method = method
        self.statistics = pd.Series(observed, model.signature.statistics.labels, name="observed")
        self.covariance = pd.DataFrame(answer.covariance, labels, labels, copy=True)
        self.p_value = float(answer.p_value)
        self.error = pd.Series(answer.error + np.zeros(len(labels)), labels, name="error")
        self.simulations = answer.simulations
        self.warnings = list(answer.warnings)
        self.diagnostics = dict(answer.diagnostics)
        self._mixing = pd.DataFrame(index=labels)
        if answer.markov:
            self._mixing = convergence(self.stacked_draws(), labels)
            self.warnings += convergence_warnings(self._mixing)
        if answer.sets is not None:
            self.warnings += shape_warnings(answer.sets, labels, 0.95)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A table of each parameter's `estimate`, `sd`, and interval from `lower` to `upper`.

        For a posterior these are its mean, its sd and its equal-tailed interval at `level`. Markov
        chains add `ess` and `r_hat`. From a calibrated fit, the interval is the least that holds
        the confidence set, whose `shape` is "interval", "disconnected", "whole range" or "empty".
        An empty one has NaN for its ends.

        Example:
            lower, upper = result.summary(level=0.9).loc["mu", ["lower", "upper"]]
        """
        check_between("level", level, 0, 1)
        answer = self.answer
        lower, upper = answer.intervals([level])[0]
        columns = {"estimate": answer.estimate, "sd": answer.sd, "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, self._mixing.index).join(self._mixing)
        if answer.sets is not None:
            table["shape"] = [answer.sets.shape(j, level) for j in range(len(table))]
        return table.rename_axis("parameter")

    def confidence_set(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """The values of one parameter that are not rejected, from `lower` to `upper` in each row.

        A disconnected set has several rows, and an empty one has none. The fit must be calibrated.

        Example:
            fit.calibrated().infer(data).confidence_set("mu", level=0.9)
        """
        check_between("level", level, 0, 1)
        pieces = self.sets().pieces(place(self.model.space.layout, name), level)
        return pd.DataFrame(pieces, columns=["lower", "upper"]).rename_axis("piece")

    def test(self, hypothesis: Mapping[str, ArrayLike]) -> float:
        """The p-value that the named parameters have these values, whatever the others are.

        The fit must be calibrated. One below 0.005 lies beyond the learned critical values, and is
        rough.

        Example:
            fit.calibrated().infer(data).test({"mu": 0.0, "sigma": 1.0})
        """
        return p_value(self.sets(), self.model.space.layout, hypothesis)

    def region(self, first: str, second: str, points: int = 41) -> pd.DataFrame:
        """The p-values of two parameters together, on a grid with the first down the rows.

        The 95% region is where they exceed 0.05, and `ss.plots.region` draws it. The fit must be
        calibrated.

        Example:
            inside = fit.calibrated().infer(data).region("mu", "sigma") > 0.05
        """
        check_count("points", points, least=2)
        return region(self.sets(), self.model.space.layout, [first, second], points)

    def sets(self) -> ConfidenceSets:
        if self.answer.sets is None:
            raise ValueError(
                f"This result of {self.method} has no test. Infer from fit.calibrated()."
                if np.isfinite(self.answer.estimate).all()
                else f"This result has no estimate, and so no test. {' '.join(self.warnings)}"
            )
        return self.answer.sets

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Posterior draws by name, each an array of shape (chain, draw, ...)."""
        return self.model.space.layout.split(self.stacked_draws().copy())

    def probabilities(self, name: str) -> pd.Series:
        """The posterior probability of each value of a discrete parameter.

        If the parameter picks a model, these are the posterior model probabilities. They are shares
        of the draws, so one below 1 / `draws` may show as zero.

        Example:
            result.probabilities("firms")[3]
        """
        space = self.model.space
        if name not in space.levels:
            others = f"Choose from {quoted(space.levels)}" if space.levels else "Use summary()"
            raise ValueError(f"'{name}' is not a discrete parameter. {others}.")
        levels = space.levels[name]
        draws = self.stacked_draws()[..., space.layout.labels.index(name)].ravel()
        shares = np.bincount(levels.nearest(draws), minlength=len(levels.values)) / draws.size
        values = levels.values if (levels.values % 1).any() else levels.values.astype(int)
        return pd.Series(shares, pd.Index(values, name=name), name="probability")

    def log_prob(self, params: Mapping[str, ArrayLike] | pd.DataFrame) -> np.ndarray:
        """The log posterior density in the parameters' own units; -inf outside the prior.

        `params` holds values by name, as `draws` does, or is a DataFrame. `NPE` and the default
        of `ss.estimate` offer this.
        """
        if self.answer.log_prob is None:
            remedy = "Use a result from ss.NPE()"
            if "discounts" in self.diagnostics:
                remedy += ", with robust=False"
            raise ValueError(f"{self.method} gave no density. {remedy}.")
        values = named_rows(params, self.model.space.layout)
        rows = values.reshape(-1, values.shape[-1])
        density = self.answer.log_prob(rows) if len(rows) else rows[:, 0]
        return density.reshape(values.shape[:-1])[()]

    def stacked_draws(self) -> np.ndarray:
        """The posterior draws as one array [chain, draw, parameter]. Do not change it."""
        if self.answer.values is None:
            raise AttributeError(
                f"This result has no draws, since {self.method} gives point estimates. Use an "
                "estimator that gives a posterior, such as ss.NNE()."
                if np.isfinite(self.answer.estimate).all()
                else f"This result has no estimate, and so no draws. {' '.join(self.warnings)}"
            )
        return self.answer.values

    def to_arviz(self) -> Any:
        """The groups posterior, prior, sample_stats and observed_data (the statistics).

        constant_data holds `summary()` and the covariance. A point estimate has only the last two
        groups.
        """
        return self.arviz_groups(slice(None), None)

    def to_netcdf(self, path: FilePath) -> None:
        """Write `to_arviz()` as a file that `arviz.from_netcdf` opens, atomically."""
        contents = as_netcdf(self.to_arviz())
        with drafting(path) as draft:
            draft.write_bytes(contents)

    def arviz_groups(self, draws: slice | np.ndarray, predicted: np.ndarray | None) -> Any:
        """`to_arviz` for these `draws` of each chain, with any statistics `predicted` at them."""
        space, statistics = self.model.space.whole, self.model.signature.statistics
        groups: Groups = {}
        if self.answer.values is not None:
            groups = {
                "posterior": space.layout.split(self.stacked_draws()[:, draws].copy()),
                "prior": space.layout.split(space.values_of(space.reference)[None]),
                "sample_stats": {k: v[:, draws] for k, v in self.answer.sample_stats.items()},
            }
        table = {name: np.array(column.tolist()) for name, column in self.summary().items()}
        groups |= {
            "constant_data": table | {"covariance": self.covariance.to_numpy()},
            "observed_data": statistics.split(self.statistics.to_numpy()),
            "posterior_predictive": {} if predicted is None else statistics.split(predicted),
        }
        attributes = {"method": self.method, "warnings": "\n".join(self.warnings)}
        if "solver" in self.diagnostics:
            attributes["solver_errors"] = self.diagnostics["solver"].to_csv()
        return container(groups, space.layout.labels, attributes)

    def notes(self) -> list[str]:
        """The lines that are printed under the table."""
        notes, sets = self.answer.notes, self.answer.sets
        if sets is not None:
            test = f"The intervals hold the values that {sets.source} does not reject."
            notes = [f"{test} {sets.caveat}", *notes]
        if np.isfinite(self.error).any():
            cost = f"after {self.simulations:,} simulations"
            notes = [f"Numerical error: at most {self.error.max():.2f} sds, {cost}.", *notes]
        if self.answer.values is None:
            return notes
        what = "means and sds" if sets else "means, sds and equal-tailed intervals"
        own = f"Posterior {what}; {self.answer.values[..., 0].size:,} draws."
        return [own, *map(self._likeliest, self.model.space.levels), *notes]

    def _likeliest(self, name: str) -> str:
        found = self.probabilities(name)
        shown = found[found > 0].nlargest(_MOST_VALUES).sort_index()
        return ", ".join(f"P({name} = {k:g}) = {p:.3f}" for k, p in shown.items()) + "."

    def as_table(self) -> Table:
        return Table(self.method, estimate_rows(self.summary()), self.notes(), self.warnings)


def titled(results: object) -> dict[str, Result]:
    """One result, or a list or dict of them, by title."""
    if isinstance(results, Result):
        results = {"Estimate": results}
    elif isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    return by_name(results, Result, "a result from fit.infer(data)")


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"Expected a result, as from fit.infer(data); got {type(result).__name__}.")


def check_posterior(result: Result, user: str, remedy: str) -> None:
    """Refuse a result without draws. `user` names what needs them, for the message."""
    check_result(result)
    if result.answer.values is None:
        raise ValueError(
            f"{user} needs posterior draws, which {result.method} does not give. {remedy}"
        )
