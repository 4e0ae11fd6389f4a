"""Parametric bootstrap intervals for a point estimate."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, Notice, warn
from sbi_struct.core.options import check_choice, check_count, check_memory
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed, generator
from sbi_struct.diagnostics.identification import criterion_of
from sbi_struct.inference.backend import Batch
from sbi_struct.inference.matching.search import PointEstimate
from sbi_struct.inference.matching.standard_errors import standard_errors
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
    estimates. For a robust result they are moved to the data's statistics, so that they keep its
    misfit, and the intervals are for the pseudo-true value.

    Args:
        interval: "percentile" takes quantiles of the estimates. "studentized" takes them of the t
            statistics, which corrects for bias and skew but needs sound standard errors.
    """
    point = criterion_of(result).point
    check_count("replications", replications, least=_LEAST)
    check_memory("replications", replications, 16 * len(result.statistics) ** 2 + 1000)
    check_choice("interval", interval, ("percentile", "studentized"))
    search, original = point.search, result.answer
    statistics, degrees = _datasets(point, replications, seed), point.noise.measured_from
    usable = np.flatnonzero(np.isfinite(statistics).all(1))
    estimates, sds = np.full((2, replications, len(original.estimate)), np.nan)
    with progress_bar("Bootstrapping", len(usable), progress) as bar:
        for start in range(0, len(usable), _AT_ONCE):
            rows = usable[start : start + _AT_ONCE]
            seeds = [child_seed(seed, "bootstrap", row) for row in rows]
            again = search.solve(Batch(statistics[rows], seeds, point.given, False, degrees))
            for row, one in zip(rows, again, strict=True):
                if one.found:
                    estimates[row] = search.moments.coordinates.values_of(one.position)
                    sds[row] = _sd(one) if interval == "studentized" else np.nan
            bar.update(len(rows))

    ok = np.isfinite(estimates).all(1)
    if ok.sum() < max(_LEAST, replications / 2):
        raise DataError(
            f"Only {ok.sum()} of {replications:,} bootstrap replications gave an estimate. Mend "
            "the simulator near the estimate, or raise replications."
        )
    warnings: list[str] = []
    if not ok.all():
        warnings.append(
            Notice(
                "failed-replications",
                f"{(~ok).sum():,} of {replications:,} bootstrap replications have no estimate. The "
                "intervals come from the others, and may be too narrow.",
            )
        )
    warn(warnings)
    replicas, loose = estimates[ok], np.isinf(original.sd)
    covariance = np.atleast_2d(np.cov(replicas.T))
    if interval == "studentized":
        replicas = original.estimate - _sd(point) * (replicas - original.estimate) / sds[ok]
    table = pd.DataFrame(estimates, columns=result.covariance.index).rename_axis("replication")
    answer = replace(
        original,
        covariance=np.where(loose[:, None] | loose, original.covariance, covariance),
        replicas=replicas,
        sets=None,
        notes=[
            f"Parametric bootstrap: standard errors and {interval} intervals from {ok.sum():,} "
            "replications.",
            *original.notes[1:],
        ],
        warnings=original.warnings + warnings,
        diagnostics=original.diagnostics | {"bootstrap": table},
    )
    origin = result.origin.then("bootstrap", f"seed {seed}, {replications:,} replications")
    method = result.method if original.sets is None else origin.rebuild().backend.title
    return Result(method, result.model, result.statistics.to_numpy(), answer, origin)


def _sd(point: PointEstimate) -> np.ndarray:
    units = point.search.moments.coordinates.jacobian(point.position)
    return np.sqrt(np.diag(units @ standard_errors(point).covariance @ units.T))


def _datasets(point: PointEstimate, count: int, seed: int) -> np.ndarray:
    moments = point.search.moments
    if point.given is None:
        statistics = moments.resample(point.position, count, seed)
    else:
        sd = np.sqrt(np.diag(point.noise.sampling))
        unit = point.noise.sampling / np.outer(*[np.where(sd > 0, sd, 1)] * 2)
        shocks = generator(seed, "bootstrap").multivariate_normal(0 * sd, unit, count)
        statistics = moments.warp.inverse(point.fitted + sd * shocks)
    if point.search.robust or standard_errors(point).margin is not None:
        misfit = moments.warp(point.observed) - point.fitted
        statistics = moments.warp.inverse(moments.warp(statistics) + misfit)
    statistics = moments.screen.blurred(statistics, seed)
    return np.where(moments.screen.conditions, 0, statistics)
