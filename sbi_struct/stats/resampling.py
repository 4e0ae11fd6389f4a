"""Drawing a table's rows again and again, and checking that this suits the statistics."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.compilation import simulator_jit
from sbi_struct.core.errors import DataError, ModelError, Notice, quoted
from sbi_struct.core.options import check_memory
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function
from sbi_struct.model.frames import numbers
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import (
    cells_in,
    checked_statistics,
    flattened,
    in_order,
    layout_of,
    same_but_for_rounding,
    vector_of,
)
from sbi_struct.stats import rows
from sbi_struct.stats.clusters import (
    FEW_CLUSTERS,
    effective_count,
    multiway,
    within_correlation,
)
from sbi_struct.stats.influence import STUCK
from sbi_struct.stats.schemes import Blocks, Clusters, Draw, columns_of, is_serial, is_sorted

_ROTATIONS = (0.21, 0.37, 0.5, 0.68, 0.83)  # of the sample
# Of a statistic's bootstrap sd. Parting rows from their covariates moves it by 1.4 or more, and the
# one break that a rotation makes in a series by a fraction that falls with the sample's size.
_TIED, _ORDERED = 0.8, 0.05
_MOST_FAILED = 0.05  # of the resamples


class Found(NamedTuple):
    labels: list[str]
    covariance: np.ndarray  # NaN for a statistic that the data lacks
    worked: int
    stuck: list[str]  # the statistics that nearly always keep one value
    warnings: list[str]
    units: int  # that are independent
    effective: np.ndarray | None  # for each statistic, what those are worth


class _Ordered(DataError):
    """The statistics depend on the order of the units that were drawn independently."""


class Resampling(NamedTuple):
    """The statistics of one dataset, ready to be resampled by any scheme."""

    summarize: Any
    data: Any
    n: int
    native: Function | None  # turns a sample into a table of the data's own library
    checked: bool  # whether a model has accepted any NaN in the data
    replications: int
    seed: int
    progress: bool

    def in_blocks(self, block: int | str | None) -> Found:
        """Each join between blocks breaks a lag, so statistics that read lags get long ones."""
        if block not in (None, "auto"):
            return self.run(None, Blocks(self.data, self.n, block), lagless=block == 1)
        serial = block or is_serial(self.data, self.n)
        try:
            return self.run(None, Blocks(self.data, self.n, "auto" if serial else 1))
        except _Ordered:
            long = Blocks(self.data, self.n, "auto", least=round(2 * self.n**0.5))
        return self.run(None, long, lagless=False)

    def run(self, name: str | None, scheme: Clusters | Blocks, lagless: bool = True) -> Found:
        """Resample by one scheme. If `lagless`, the order of its units must not matter."""
        name, within = rows.spelled(self.data, name), dict[str, np.ndarray]()

        def sample(draw: Draw) -> Any:
            numbering: Any = draw.numbering
            numbers = {
                k: pd.factorize(numbering * self.n + v[draw.rows])[0] for k, v in within.items()
            }
            return rows.take(self.data, draw.rows, numbers | ({name: numbering} if name else {}))

        call, layout, whole = adapted(
            self.summarize, sample(scheme.rotated(0)), scheme.balanced, self.native, self.checked
        )
        if isinstance(scheme, Clusters):
            within |= self._identifiers(call, scheme)
        check_memory("replications", self.replications, 16 * len(layout))
        there, rng = np.isfinite(whole), generator(self.seed, "resample")
        labels, whole = np.array(layout.labels)[there], whole[there]
        found, pulls = (
            np.empty((self.replications, len(labels))),
            np.zeros((scheme.count, len(labels))),
        )
        with progress_bar("Resampling", self.replications, self.progress) as bar:
            for row in found:
                row[:] = call(sample(draw := scheme.draw(rng)))[there]
                if draw.chosen is not None and np.isfinite(row).all():
                    pulls += np.outer(
                        np.bincount(draw.chosen, minlength=scheme.count) - 1, row - whole
                    )
                bar.update()
        warnings, found = _failures(labels, found), found[np.isfinite(found).all(1)]
        covariance = np.full(2 * there.shape, np.nan)
        covariance[np.ix_(there, there)] = np.cov(found.T)
        sd = np.sqrt(np.diag(covariance))[there]

        def moved(draws: list[Draw]) -> np.ndarray:
            """How far these orders of the same rows move each statistic, in bootstrap sds."""
            gaps = np.array([call(sample(draw))[there] for draw in draws]) - whole
            rounding = 1e-4 * np.abs(whole) + 1e-6 * np.median(np.abs(whole)) + 1e-300
            return np.sqrt(np.mean(gaps**2, 0)) / (sd + rounding)

        _require_untied(labels[moved([scheme.rotated(share) for share in _ROTATIONS]) > _TIED])
        if lagless:
            _require_lagless(labels[moved([scheme.shuffled(rng) for _ in _ROTATIONS]) > _ORDERED])
        stuck, effective = np.mean(found == np.median(found, axis=0), 0) >= STUCK, None
        if isinstance(scheme, Clusters):
            effective = np.full(len(there), np.inf)
            effective[there] = self._effective(
                scheme, pulls / len(found) / (sd + 1e-300), len(found)
            )
        return Found(
            layout.labels,
            covariance,
            len(found),
            labels[stuck].tolist(),
            warnings,
            scheme.count,
            effective,
        )

    def _identifiers(self, call: Function, scheme: Clusters) -> dict[str, np.ndarray]:
        """The groups within the clusters. Unlike values, they can be renumbered with no effect."""

        def unchanged(name: str, at: np.ndarray, codes: np.ndarray, if_it_fails: bool) -> bool:
            numbers = pd.factorize(codes[at][::-1])[0][::-1]
            try:
                samples = (rows.take(self.data, at, labels) for labels in ({}, {name: numbers}))
                return same_but_for_rounding(*map(call, samples))
            except Exception:  # as on numbers in place of its text, or on half of its rows
                return if_it_fails

        every, half = np.arange(self.n), np.flatnonzero(scheme.codes % 2)
        return {
            name: codes
            for name, codes in rows.nested(self.data, scheme.codes).items()
            if unchanged(name, every, codes, False) and unchanged(name, half, codes, True)
        }

    def _effective(self, scheme: Clusters, pulls: np.ndarray, resamples: int) -> np.ndarray:
        """By the clusters' sizes, or for a statistic that only a few of them move, by those.

        `pulls` has each cluster's influence on each statistic in its sds, as the resamples show it.
        """
        x = columns_of(self.data, self.n)
        x = (x - x.mean(0))[:, ~is_sorted(x)]
        rho = max((within_correlation(scheme.codes, column) for column in x.T), default=1.0)
        sizes = scheme.sizes * 1.0
        by_size = effective_count(rho * sizes**2 + (1 - rho) * sizes, sizes)
        fourth = np.sum(pulls**4, 0) - 3 * scheme.count / resamples**2 - 6 / resamples
        movers = 3 / fourth.clip(1e-9) - 2  # which for equal normal ones is about their number
        few = movers < min(scheme.count / 5, FEW_CLUSTERS)
        seen = np.sum(np.abs(pulls) > 4 / resamples**0.5, 0)
        return np.minimum(by_size, np.where(few, np.minimum(movers, seen).clip(2), np.inf))


def in_several_ways(job: Resampling, schemes: dict[str, Clusters]) -> Found:
    """One bootstrap for each way of clustering, and one for each of their intersections."""
    parts: list[Found] = []

    def one_way(codes: np.ndarray) -> np.ndarray:
        name = next((name for name, one in schemes.items() if one.codes is codes), None)
        parts.append(job.run(name, Clusters(codes, job.n)))
        return parts[-1].covariance

    covariance, warnings = multiway([one.codes for one in schemes.values()], one_way)
    warnings += dict.fromkeys(message for one in parts for message in one.warnings)
    stuck = [label for label in parts[0].stuck if all(label in one.stuck for one in parts)]
    worked, count = min(one.worked for one in parts), min(one.units for one in parts)
    effective = np.min([one.effective for one in parts], 0)  # type: ignore[arg-type]
    return Found(parts[0].labels, covariance, worked, stuck, warnings, count, effective)


def _failures(labels: np.ndarray, found: np.ndarray) -> list[str]:
    """Warn of resamples whose statistics are not finite, and refuse if many are so."""
    if not (failed := ~np.isfinite(found)).any():
        return []
    message = (
        f"Statistic {quoted(labels[failed.any(0)])} is NaN or infinite in {failed.any(1).sum():,} "
        f"of {len(found):,} resamples"
    )
    if failed.any(1).mean() > _MOST_FAILED:
        raise DataError(
            f"{message}, and the others would understate its variance. Check the data for missing "
            "values, or leave out the statistics of very small cells."
        )
    return [Notice("failed-resamples", f"{message}. Those few were left out.")]


def _require_untied(tied: np.ndarray) -> None:
    """Refuse the statistics that changed when the same rows were rotated."""
    if tied.size:
        raise DataError(
            f"Statistic {quoted(tied)} depends on where each row stands, as it does when summarize "
            "refers to covariates that are not in the data. Those would not be resampled with "
            "their rows, and the covariance would be wrong. Pass them as columns, with a function "
            "that reads them there: bootstrap_covariance(lambda d: {'slope': ss.stats.ols(d['y'], "
            "d['x']).coefficients[1]}, {'y': y, 'x': x})."
        )


def _require_lagless(ordered: np.ndarray) -> None:
    """Refuse the statistics that changed when the same rows or clusters were shuffled."""
    if ordered.size:
        raise _Ordered(
            f"Statistic {quoted(ordered)} depends on the order of the rows, which independent "
            "draws destroy. Pass block= for a time series, or cluster= with one name for a panel, "
            "and make any covariates columns of the data."
        )


def adapted(
    summarize: Function, data: Any, balanced: bool, native: Function | None, checked: bool
) -> tuple[Function, Layout, np.ndarray]:
    """Find the first way of calling `summarize` that works: compiled, on arrays, or on a table.

    A pandas table comes last, since it would align the lags of a function that is meant for arrays.
    Returns a function from a sample to a vector of statistics, their layout, and the data's own.

    Args:
        balanced: Whether all samples have one size, so that compiling pays.
        native: Turns a sample into a table of the data's own library, if that is not pandas.
        checked: Whether any NaN in the data is by design. A statistic may then be NaN, as it may
            be for data without any.
    """
    failures: list[Exception] = []
    partly = None
    for convert, compiled in _ways(balanced, native):
        try:
            call, layout, whole = _caller(summarize, convert, compiled, data)
        except Exception as error:
            failures.append(error)
            continue
        if np.isfinite(whole).all():
            return call, layout, whole
        if np.isfinite(whole).any() and not np.isinf(whole).any():
            partly = partly or (call, layout, whole)
        names = quoted(np.array(layout.labels)[~np.isfinite(whole)])
        failures.append(
            DataError(
                f"Statistic {names} of the data is NaN or infinite. Remove or fill in missing "
                "values, or change the statistic."
            )
        )
        if isinstance(data, pd.Series):  # pandas would skip a NaN, but also align any lags
            break
    if partly and (checked or not _has_gaps(data)):
        return partly
    if isinstance(data, pd.Series | np.ndarray) and isinstance(failures[-1], DataError):
        numbers(data, "The data")  # points at any gap
    for failure in failures:
        if isinstance(failure, DataError | ModelError):
            raise failure
    cause = failures[-1]
    raise ModelError(
        f"summarize failed on the data ({type(cause).__name__}: {cause}). Correct it, or the data."
    ) from cause


def _ways(balanced: bool, native: Function | None) -> list[tuple[Function, bool]]:
    """How to hand a sample over, and whether to compile."""
    own = [] if native is None else [(native, False)]  # first, since only it has the data's nulls
    return [*own, *[(rows.arrays, True)] * balanced, (rows.arrays, False), (lambda x: x, False)]


def _caller(
    summarize: Function, convert: Function, compiled: bool, data: Any
) -> tuple[Function, Layout, np.ndarray]:
    """Statistics by group are matched to the data's by their labels."""
    if not compiled:
        summary = summarize(convert(data))
        layout, cells = layout_of(checked_statistics(summary, np.asarray)), cells_in(summary)
        whole = vector_of(summary, layout, cells)
        return lambda sample: vector_of(summarize(convert(sample)), layout, cells), layout, whole
    layouts = []

    @simulator_jit
    def traced(sample: Any) -> Any:
        named = checked_statistics(summarize(sample), jax.numpy.asarray)
        layouts.append(layout_of(named))
        return flattened(named)

    def call(sample: Any) -> np.ndarray:
        return np.asarray(traced(in_order(convert(sample))))

    whole = call(data)
    return call, layouts[0], whole


def _has_gaps(data: Any) -> bool:
    return any(np.isnan(column).any() for column in jax.tree.leaves(rows.arrays(data)))
