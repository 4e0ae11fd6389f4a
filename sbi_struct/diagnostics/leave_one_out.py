"""How an estimate moves when each statistic is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, warn
from sbi_struct.core.progress import progress_bar
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.misfit.stated import checked_names, places
from sbi_struct.model.observed import Observed
from sbi_struct.results.answer import Answer
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.result import Result, check_result
from sbi_struct.results.tables import Displayed, Table, rounded
from sbi_struct.simulation.simulations import Budget

_MOST_ELEMENTS = 16  # with more statistics than this, a vector is left out whole


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Displayed):
    """Tables with a row for each thing that was left out, and a column for each parameter.

    Attributes:
        estimates: The estimates without it; NaN if too few statistics are left for one.
        sds: Their sds.
        shifts: The estimates less the result's own, in the result's sds.
        p_values: Of the test that the model fits the remaining statistics.
        original: The result's own `summary()`.
    """

    estimates: pd.DataFrame
    sds: pd.DataFrame
    shifts: pd.DataFrame
    p_values: pd.Series
    original: pd.DataFrame
    warnings: list[str]
    origin: Provenance
    _result: Result

    def as_table(self) -> Table:
        def cells(estimates: pd.Series, sds: pd.Series, p_value: float) -> list[str]:
            pairs = zip(estimates, sds, own["sd"], strict=True)
            shown = [f"{rounded(x, 10 * by)} ({rounded(sd, 10 * by)})" for x, sd, by in pairs]
            return [*shown, rounded(p_value, 0.1)]

        own = self.original
        rows = [["Left out", *own.index, "p"]]
        rows.append(["(none)", *cells(own["estimate"], own["sd"], self._result.p_value)])
        for name, p_value in self.p_values.items():
            rows.append([str(name), *cells(self.estimates.loc[name], self.sds.loc[name], p_value)])
        notes = ["Estimates and sds, and the p-value of the model's fit to the other statistics."]
        if len(sizes := self.shifts.abs().stack().dropna()):
            name, parameter = sizes.idxmax()
            notes.append(
                f"The largest shift is {sizes.max():.1f} sds, in {parameter} without {name}."
            )
        return Table(f"Leaving statistics out of {self._result.method}", rows, notes, self.warnings)


def leave_one_out(
    result: Result,
    statistics: Sequence[str | Sequence[str]] | None = None,
    simulations: Budget = None,
    *,
    progress: bool = True,
) -> LeaveOneOut:
    """Estimate again without each statistic in turn, to see which ones the estimate rests on.

    Each row is a new fit with the same options and seeds, so it takes about as long as the first
    did, less the simulations, which the fits share. If the model is right, an estimate moves by
    no more than its sd grows.

    Args:
        statistics: What to leave out: for each row a name, such as "acf" or "acf[0]", or a list of
            names. By default each statistic in use, or with more than 16 each vector whole.
        simulations: A count, or runs from `ss.simulate`; by default as many as the fit had.

    Example:
        print(ss.leave_one_out(result).shifts)
    """
    check_result(result)
    fit: Fit = result.origin.rebuild().with_calibration(None)
    groups = _groups(fit, statistics)
    if simulations is None:
        simulations = fit.estimator.shared_budget(fit, progress)
    observed = result.statistics[: len(fit.model.signature.observable)]
    covariance, seed = result.origin.covariance, result.origin.seed
    # A count that differs by statistic came with the covariance, and still does.
    measured, clusters = result.answer.measured, None
    if measured is not None and (measured.effective == measured.clusters).all():
        clusters = measured.clusters
    answers, warnings = [], list[str]()
    with progress_bar("Leaving statistics out", len(groups), progress) as bar:
        for name, labels in groups.items():
            try:
                without = fit.without(labels, simulations, False)
                row = Observed.of(without.model, None, observed, covariance, clusters)
                answers.append(without.answer_for(row, seed, False).answer)
            except ModelError as error:
                answers.append(Answer.none(result.model.space))
                warnings.append(
                    Notice("needed-statistic", f"There is no estimate without '{name}'. {error}")
                )
            if not answers[-1].converged:
                warnings.append(
                    Notice("needed-statistic", f"The search without '{name}' did not converge.")
                )
            bar.update()
    warn(warnings)

    rows, own = pd.Index(groups, name="left out"), result.summary()
    estimates = pd.DataFrame([one.estimate for one in answers], rows, own.index)
    sds = pd.DataFrame([one.sd for one in answers], rows, own.index)
    p_values = pd.Series([one.p_value for one in answers], rows, name="p_value")
    shifts = (estimates - own["estimate"]) / own["sd"]
    return LeaveOneOut(estimates, sds, shifts, p_values, own, warnings, result.origin, result)


def _groups(fit: Fit, wanted: Sequence[str | Sequence[str]] | None) -> dict[str, list[str]]:
    """The labels to leave out in each row, by the row's name."""
    screen = fit.screen
    layout, used = screen.layout, screen.kept[~screen.conditions]
    if wanted is None:
        vectors = [k for k in layout.shapes if np.isin(places(layout, [k], ""), used).any()]
        few = len(used) <= _MOST_ELEMENTS or len(vectors) == 1
        wanted = [layout.labels[j] for j in used] if few else vectors
    groups = {}
    for entry in [wanted] if isinstance(wanted, str) else wanted:
        names = checked_names("Each entry of statistics", entry)
        groups[", ".join(names)] = [layout.labels[j] for j in places(layout, names, "statistics")]
    if not groups or not all(groups.values()):
        raise ValueError(f"statistics must name something to leave out; got {wanted!r}.")
    return groups
