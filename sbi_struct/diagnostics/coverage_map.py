"""Where in the parameter space a fit's intervals cover too rarely.

This is the diagnostic of Dalmasso et al. (2024): simulate one dataset at each of many true values,
and see how the chance of covering depends on them. Here the worst box is searched for and then
measured on new datasets, since the lowest of many noisy shares would always look too low.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.core.errors import Notice, quoted, warn
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import child_seed
from sbi_struct.diagnostics.coverage import intervals
from sbi_struct.diagnostics.replications import check_fit, replicate
from sbi_struct.inference.confidence.method import TOLERATED_MISSES
from sbi_struct.inference.fit import Fit
from sbi_struct.model.marginal import columns
from sbi_struct.results.answer import Answer
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.tables import Displayed, Table
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.run import check_budget, require_survivors, simulate_at

_CUTS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98, 1])  # of a prior
_LEAST, _LEAST_IN_BOX = 200, 10
_EACH_SIDE = 0.5  # sds by which a box must be worse, for each side that it adds
_POOL = 100_000  # prior draws, among which those in a box are taken
_SIZE = 0.01  # of the verdicts, over all parameters


@dataclass(frozen=True, eq=False, repr=False)
class CoverageMap(Displayed):
    """Coverage as a function of the true values. `ss.coverage_map` makes one.

    Attributes:
        table: By parameter: the `coverage` over the whole prior; the `region` where it looked
            lowest, and that region's `share` of the prior; the `region_coverage` in new datasets
            from there, with their count `answered`; and a `verdict`.
        boxes: The `lower` and `upper` ends of each region, by parameter and the one it is `along`.
        truths: The true values of each replication in the search.
        covered: 1 where its interval held the true value, 0 where not, and NaN without an answer.
    """

    method: str
    level: float
    table: pd.DataFrame
    boxes: pd.DataFrame
    truths: pd.DataFrame
    covered: pd.DataFrame
    warnings: list[str]
    origin: Provenance
    _calibrated: bool

    def as_table(self) -> Table:
        rows = [["", "Overall", "Worst region", "Of the prior", "There", "Verdict"]]
        for name, row in self.table.iterrows():
            overall, there = (f"{row[key]:.3f}" for key in ("coverage", "region_coverage"))
            rows.append(
                [str(name), overall, row["region"], f"{row['share']:.1%}", there, row["verdict"]]
            )
        note = (
            f"The regions were found with {len(self.truths):,} datasets from the prior, and each "
            f"was then measured on up to {self.table['answered'].max():,} new ones."
        )
        title = f"Coverage of the {100 * self.level:g}% intervals of {self.method}"
        return Table(title, rows, [note], self.warnings)

    def alarms(self) -> list[str]:
        low = self.table[self.table["verdict"] == "too low"]
        where = [
            f"'{k}' covers {r['region_coverage']:.2f} where {r['region']}"
            for k, r in low.iterrows()
        ]
        if not where:
            return self.warnings
        remedy = "Use fit.calibrated()"
        if self._calibrated:
            remedy = "Calibrate with strict=True or more simulations"
        message = f"The interval of {'; '.join(where)}. {remedy}."
        return [*self.warnings, Notice("coverage-off", message)]


class _Box(NamedTuple):
    along: list[int]  # one parameter or two
    ends: np.ndarray  # [along, lower or upper]; infinite where it runs to the end of the prior

    def holds(self, values: np.ndarray) -> np.ndarray:
        own = values[:, self.along]
        return np.all((own > self.ends[:, 0]) & (own <= self.ends[:, 1]), axis=1)

    def in_words(self, labels: list[str]) -> str:
        sides = []
        for j, (low, high) in zip(self.along, self.ends, strict=True):
            left = f"{low:.3g} < " if low > -np.inf else ""
            right = f" ≤ {high:.3g}" if high < np.inf else ""
            if left or right:
                sides.append(left + labels[j] + right)
        return " and ".join(sides) or "the whole prior"


def coverage_map(
    fit: Fit,
    level: float = 0.9,
    replications: int = 4000,
    seed: int = 0,
    *,
    verify: bool = True,
    progress: bool = True,
    executor: Any = None,
) -> CoverageMap:
    """Find the true values at which each parameter's interval covers least often.

    `ss.plots.coverage_map` draws the result, and `ss.report` takes it.

    Args:
        replications: Datasets in the search, each from its own draw of the prior. A tenth as many
            are then drawn in each parameter's worst region.
        verify: False studies a posterior estimator's own answers, as `infer` gives them with that.
        executor: A Dask `Client` on which to simulate and infer.

    Example:
        found = ss.coverage_map(fit, replications=1000)
        found.table[["region", "region_coverage", "verdict"]]
    """
    check_fit(fit)
    check_between("level", level, 0, 1)
    check_count("replications", replications, least=_LEAST)
    check_budget(fit.model, replications)
    space, labels = fit.model.space, fit.backend.reported.space.layout.labels
    pool = space.values_of(space.draw(replications + _POOL, seed, "coverage map"))
    truths, pool = pool[:replications], pool[replications:]
    study = partial(_study, fit, level, progress, verify and fit.sets is None)  # sets need none
    with using(executor):
        covered, warnings = study(truths, seed)
        if unscored := [k for k, own in zip(labels, covered.T, strict=True) if np.isnan(own).all()]:
            raise ValueError(
                f"{fit.backend.title} gave no interval for {quoted(unscored)}. {' '.join(warnings)}"
            )
        boxes = [_worst_box(truths, own, level) for own in covered.T]
        inside = [pool[box.holds(pool)] for box in boxes]
        again = [values[: replications // 10] for values in inside]
        found = study(np.vstack(again), child_seed(seed, "worst regions"))[0]
    parts = np.split(found, np.cumsum([len(values) for values in again])[:-1])
    hits, answered = np.array(
        [[np.nansum(p[:, j]), np.isfinite(p[:, j]).sum()] for j, p in enumerate(parts)], int
    ).T
    low = special.bdtr(hits, answered, 1 - TOLERATED_MISSES * (1 - level)) < _SIZE / len(labels)
    table = {
        "coverage": np.nanmean(covered, 0),
        "region": [box.in_words(space.layout.labels) for box in boxes],
        "share": [len(values) / len(pool) for values in inside],
        "region_coverage": hits / np.where(answered, answered, np.nan),
        "answered": answered,
        "verdict": np.where(low, "too low", "ok"),
    }
    ends = {
        (label, space.layout.labels[j]): side
        for label, box in zip(labels, boxes, strict=True)
        for j, side in zip(box.along, box.ends, strict=True)
    }
    sides = pd.MultiIndex.from_tuples(ends, names=["parameter", "along"])
    warn(warnings := fit.model.warnings + warnings)
    return CoverageMap(
        method=fit.title,
        level=level,
        table=pd.DataFrame(table, pd.Index(labels, name="parameter")),
        boxes=pd.DataFrame(ends.values(), sides, ["lower", "upper"]),
        truths=pd.DataFrame(truths, columns=space.layout.labels).rename_axis("replication"),
        covered=pd.DataFrame(covered, columns=labels).rename_axis("replication"),
        warnings=warnings,
        origin=fit.provenance("coverage map", f"seed {seed}, {replications:,} replications", seed),
        _calibrated=fit.sets is not None,
    )


def _study(
    fit: Fit, level: float, progress: bool, verify: bool, truths: np.ndarray, seed: int
) -> tuple[np.ndarray, list[str]]:
    """Whether each interval covers, for one dataset at each row of true values."""
    model = fit.model
    runs = simulate_at(model, truths, seed, "coverage map", progress=progress)
    require_survivors(model, truths, runs.statistics)
    own = truths[:, columns(model.space.layout, fit.backend.reported.space.layout)]
    covers = partial(_covers, level, own)
    study = replicate(fit, runs.statistics, seed, covers, own.shape[1], progress, verify)
    return study.measures, runs.warnings + study.warnings


def _covers(level: float, truths: np.ndarray, row: int, answer: Answer) -> np.ndarray:
    lower, upper = intervals(answer, [level])[0]
    return np.where(np.isnan(lower), np.nan, (lower <= truths[row]) & (truths[row] <= upper))


def _worst_box(truths: np.ndarray, covered: np.ndarray, level: float) -> _Box:
    """The box in one parameter or two whose misses most exceed the nominal ones, in their sds."""
    truths, missed = truths[np.isfinite(covered)], 1 - covered[np.isfinite(covered)]
    cuts = np.quantile(truths, _CUTS, axis=0, method="inverted_cdf").T
    cuts[:, [0, -1]] = -np.inf, np.inf
    first, last = np.triu_indices(len(_CUTS), 1)
    steps = np.arange(len(_CUTS) - 1)
    spans = ((first[:, None] <= steps) & (steps < last[:, None])).astype(float)  # [span, cell]
    sides = (first > 0).astype(int) + (last < len(steps))
    cells = [np.searchsorted(own, column) - 1 for own, column in zip(cuts, truths.T, strict=True)]
    found = []
    for a, b in combinations_with_replacement(range(len(cuts)), 2):
        cell, shape = cells[a] * len(steps) + cells[b], (len(steps), len(steps))
        counts = (np.bincount(cell, w, len(steps) ** 2).reshape(shape) for w in (None, missed))
        n, misses = (spans @ count @ spans.T for count in counts)
        excess = np.where(n >= _LEAST_IN_BOX, (misses - (1 - level) * n) / np.sqrt(n + 1), -np.inf)
        excess -= _EACH_SIDE * (sides[:, None] + sides * (a != b))
        if a == b:
            excess[~np.eye(len(excess), dtype=bool)] = -np.inf
        chosen = dict(zip((a, b), np.unravel_index(excess.argmax(), excess.shape), strict=True))
        ends = np.array([cuts[j, [first[span], last[span]]] for j, span in chosen.items()])
        found.append((excess.max(), _Box(list(chosen), ends)))
    return max(found, key=lambda pair: pair[0])[1]
