"""Parametric bootstrap intervals for a point estimate."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, warn
from sbi_struct.core.options import check_choice, check_count, check_memory
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.diagnostics.identification import criterion_of
from sbi_struct.inference.matching.profile import ProfileCriterion
from sbi_struct.inference.matching.standard_errors import sandwich
from sbi_struct.results.result import Result

_AT_ONCE = 128
_LEAST = 20


def bootstrap(
    result: Result,
    replications: int = 500,
    seed: int = 0,
    *,
    interval: Literal["percentile", "studentized"] = "percentile",
    progress: bool = True,
) -> Result:
    """The same estimate, with an sd and intervals from estimating again on simulated datasets.

    The datasets come from the model at the estimate. If `infer` was given a covariance, their
    statistics are drawn as normals with that covariance. `diagnostics["bootstrap"]` holds the
    estimates.

    Args:
        interval: "percentile" takes quantiles of the estimates. "studentized" takes them of the t
            statistics, which corrects for bias and skew but needs sound standard errors.
    """
    criterion = criterion_of(result)
    check_count("replications", replications, least=_LEAST)
    check_memory("replications", replications, 16 * len(result.statistics) ** 2 + 1000)
    check_choice("interval", interval, ("percentile", "studentized"))
    search, original = criterion.search, result.answer
    coordinates = search.moments.coordinates
    statistics = _datasets(criterion, replications, seed)
    usable = np.flatnonzero(np.isfinite(statistics).all(1))
    estimates, sds = np.full((2, replications, len(original.estimate)), np.nan)
    with progress_bar("Bootstrapping", len(usable), progress) as bar:
        for start in range(0, len(usable), _AT_ONCE):
            rows = usable[start : start + _AT_ONCE]
            seeds = [child_seed(seed, "bootstrap", row) for row in rows]
            points = search.solve(statistics[rows], seeds, criterion.point.covariance)
            for row, point in zip(rows, points, strict=True):
                if point.found:
                    estimates[row] = coordinates.values_of(point.position)
                    sds[row] = _sd(replace(criterion, point=point))
            bar.update(len(rows))

    ok = np.isfinite(estimates).all(1)
    if ok.sum() < max(_LEAST, replications / 2):
        raise DataError(
            f"Only {ok.sum()} of {replications:,} bootstrap replications gave an estimate. Mend "
            "the simulator near the estimate, or raise replications."
        )
    warnings = []
    if not ok.all():
        warnings.append(
            f"{(~ok).sum():,} of {replications:,} bootstrap replications have no estimate. The "
            "intervals come from the others, and may be too narrow."
        )
    warn(warnings)
    replicas, loose = estimates[ok], np.isinf(original.sd)
    covariance = np.atleast_2d(np.cov(replicas.T))
    if interval == "studentized":
        replicas = original.estimate - _sd(criterion) * (replicas - original.estimate) / sds[ok]
    table = pd.DataFrame(estimates, columns=result.covariance.index).rename_axis("replication")
    answer = replace(
        original,
        covariance=np.where(loose[:, None] | loose, original.covariance, covariance),
        replicas=replicas,
        notes=[
            f"Parametric bootstrap: standard errors and {interval} intervals from {ok.sum():,} "
            "replications.",
            *original.notes[1:],
        ],
        warnings=original.warnings + warnings,
        diagnostics=original.diagnostics | {"bootstrap": table},
    )
    steps = result.origin["steps"] | {"bootstrap": f"seed {seed}, {replications:,} replications"}
    origin = result.origin | {"steps": steps}
    return Result(result.method, result.model, result.statistics.to_numpy(), answer, origin)


def _sd(criterion: ProfileCriterion) -> np.ndarray:
    units = criterion.search.moments.coordinates.slopes(criterion.point.position)
    return np.sqrt(np.diag(units @ sandwich(criterion.point).covariance @ units.T))


def _datasets(criterion: ProfileCriterion, count: int, seed: int) -> np.ndarray:
    search, point = criterion.search, criterion.point
    if point.covariance is None:
        statistics = search.moments.resample(point.position, count, seed)
    else:
        sd = np.sqrt(np.diag(point.noise.sampling))
        unit = point.noise.sampling / np.outer(*[np.where(sd > 0, sd, 1)] * 2)
        shocks = generator(seed, "bootstrap").multivariate_normal(0 * sd, unit, count)
        statistics = search.moments.warp.inverse(point.moments[0] + sd * shocks)
    return np.where(search.screen.conditions, 0, statistics)
