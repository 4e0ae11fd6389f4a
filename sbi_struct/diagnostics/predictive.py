"""Posterior predictive checks on the statistics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import Notice, quoted, warn
from sbi_struct.core.options import check_count
from sbi_struct.inference.local.likelihood import Method, Neighbourhood
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.reporting import USE_ROBUST
from sbi_struct.inference.misfit.specification import Tangent, is_rejection, specification_test
from sbi_struct.inference.screening import failure_warnings, screen
from sbi_struct.model.observed import missing_statistics
from sbi_struct.results.result import Result, check_posterior
from sbi_struct.results.tables import Displayed, Table, rounded
from sbi_struct.simulation.run import check_budget, simulate_at

_SIZE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Displayed):
    """Observed statistics against those simulated from the posterior.

    Attributes:
        table: By statistic: the `observed` value; the predictive `median` and 95% interval
            (`lower`, `upper`); the share of simulations `below` the observed value; and the
            `residual` that the parameters and the other statistics leave, as a t ratio.
        p_value: Of the test that the model can produce these statistics. It is NaN if there are
            no more statistics than parameters, unless no parameter value comes close.
        unmatched: The statistics to blame, worst first, if the test rejects at 5%.
        simulated: The statistics of each simulation.
    """

    table: pd.DataFrame
    p_value: float
    unmatched: list[str]
    simulated: pd.DataFrame
    warnings: list[str]
    _result: Result
    _chosen: np.ndarray  # the draw behind each simulation, within its chain

    def to_arviz(self) -> Any:
        """The result's groups, at the draws that were used, and `posterior_predictive`."""
        statistics = self.simulated.to_numpy().reshape(-1, len(self._chosen), len(self.table))
        return self._result.arviz_groups(self._chosen, statistics)

    def as_table(self) -> Table:
        rows = [["", "Observed", "Median", "95% interval", "Below", "Residual"]]
        for name, row in self.table.iterrows():
            width = (row["upper"] - row["lower"]) / 4
            observed, median, lower, upper = (rounded(value, width) for value in row.iloc[:4])
            tail = [rounded(row["below"], 0.1), rounded(row["residual"], 1)]
            rows.append([str(name), observed, median, f"[{lower}, {upper}]", *tail])
        verdict = (
            "There are no more statistics than parameters, so the specification cannot be tested."
            if np.isnan(self.p_value)
            else f"Misspecification test: p = {self.p_value:.3f}."
        )
        note = f"{len(self.simulated):,} simulations at posterior draws. {verdict}"
        return Table(f"Predictive check of {self._result.method}", rows, [note], self.warnings)


def predictive_check(
    result: Result, simulations: int = 4000, seed: int = 0, *, progress: bool = True
) -> PredictiveCheck:
    """Test whether the model can produce the observed statistics.

    It simulates a dataset at each of `simulations` posterior draws, and compares their statistics
    with the data's. A rejection at 5% gives a warning that names the statistics to blame.

    Example:
        found = ss.predictive_check(result)
        print(found.p_value, found.unmatched)
    """
    remedy = "For a point estimate, read any J test and diagnostics['moments']."
    check_posterior(result, "A predictive check", remedy)
    if result.model.nuisances:
        raise ValueError(
            f"A predictive check needs draws of {quoted(result.model.nuisances)} too. Fit again "
            "without the option parameters."
        )
    model, observed, draws = result.model, result.statistics.to_numpy(), result.stacked_draws()
    model = model.copy_with(left_out=tuple(missing_statistics(model, observed)))
    size = len(observed) + model.space.dimension**2
    check_count("simulations", simulations, least=max(200, 10 * size))
    check_budget(model, simulations)
    chosen = np.linspace(0, draws.shape[1] - 1, simulations // len(draws)).round().astype(int)
    values = draws[:, chosen].reshape(-1, draws.shape[-1])
    runs = simulate_at(model, values, seed, "predictive", progress=progress)
    z, ok = model.space.z_of_rows(values), np.isfinite(runs.statistics).all(1)
    local = screen(model, z, runs.statistics, [])
    simulated, own = runs.statistics[ok], observed[local.kept]
    sample = Sample(z, runs.statistics[:, local.kept])
    near = Neighbourhood(model.space, sample, ok, Method(normal=True), linear=False)
    verdict = specification_test(near, own, Tangent.of(near, own, z[ok]), None)
    # With no statistic left over, it can show only that no parameter value comes close.
    testable = len(own) > model.space.dimension or is_rejection(verdict)

    table = pd.DataFrame({"observed": observed}, result.statistics.index).rename_axis("statistic")
    table[["median", "lower", "upper"]] = np.quantile(simulated, [0.5, 0.025, 0.975], axis=0).T
    table["below"] = ((simulated < observed).mean(0) + (simulated <= observed).mean(0)) / 2
    table[np.isnan(observed)] = np.nan
    table["residual"] = pd.Series(verdict.t, local.labels)
    p_value = verdict.p_value if testable else np.nan
    unmatched = [local.labels[j] for j in verdict.blamed] if p_value <= _SIZE else []
    if changed := local.changed_constants(observed):
        p_value, unmatched = np.fmin(p_value, 1 / (1 + ok.sum())), [*changed, *unmatched]

    warnings = [*runs.warnings, *failure_warnings(model, values, runs.statistics)]
    if p_value <= _SIZE:
        discounts = result.diagnostics.get("discounts")
        remedy = f"Its intervals assume that it can, and estimators may disagree. {USE_ROBUST}"
        if discounts is not None and discounts["error"].any():
            remedy = "This robust result allows for errors; report the misfit with its estimates."
        finding = f"The model cannot match the data (p = {p_value:.3f})"
        warnings.append(Notice("misfit", f"{finding}, above all in {quoted(unmatched)}. {remedy}"))
    warn(warnings)
    frame = pd.DataFrame(runs.statistics, columns=result.statistics.index)
    return PredictiveCheck(table, float(p_value), unmatched, frame, warnings, result, chosen)
