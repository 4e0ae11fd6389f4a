"""Drawing a table's rows again and again, and checking that this suits the statistics."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, Notice, quoted
from sbi_struct.core.options import check_memory
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import generator
from sbi_struct.model.outputs import same_but_for_rounding
from sbi_struct.stats.clusters import FEW_CLUSTERS, effective_count, multiway, within_correlation
from sbi_struct.stats.influence import STUCK
from sbi_struct.stats.rows import Rows
from sbi_struct.stats.schemes import Blocks, Clusters, Draw

_ROTATIONS = (0.21, 0.37, 0.5, 0.68, 0.83)  # of the sample
# Of a statistic's bootstrap sd. Parting rows from their covariates moves it by 1.4 or more, and the
# one break that a rotation makes in a series by a fraction that falls with the sample's size.
_TIED, _ORDERED = 0.8, 0.05
_MOST_FAILED = 0.05  # of the resamples


class Summarizer(NamedTuple):
    """The user's statistics as a function from a sample to a vector."""

    call: Callable[[Any], np.ndarray]
    labels: list[str]
    observed: np.ndarray  # its value for the data itself


class Resampled(NamedTuple):
    labels: list[str]
    covariance: np.ndarray  # NaN for a statistic that the data lacks
    replications: int  # that worked
    stuck: list[str]  # the statistics that nearly always keep one value
    warnings: list[str]
    units: int  # that are independent
    effective: np.ndarray  # for each statistic, what those are worth


class _Ordered(DataError):
    """The statistics depend on the order of the units that were drawn independently."""


class Resampling(NamedTuple):
    """The statistics of one dataset, ready to be resampled by any scheme."""

    rows: Rows
    summarizer: Callable[[Any, bool], Summarizer]  # given the data, and if samples have one size
    replications: int
    seed: int
    progress: bool

    def in_blocks(self, block: Any) -> Resampled:
        """Each join between blocks breaks a lag, so statistics that read lags get long ones."""
        rows = self.rows
        if block not in (None, "auto"):
            return self._run(Blocks(block, rows.n), may_read_lags=block != 1)
        try:
            serial = block == "auto" or rows.are_serial()
            return self._run(Blocks.suited_to(rows) if serial else Blocks(1, rows.n))
        except _Ordered:
            long = Blocks.suited_to(rows, least=round(2 * rows.n**0.5))
        return self._run(long, may_read_lags=True)

    def in_clusters(self, ways: list[Clusters]) -> Resampled:
        """One bootstrap for each way of clustering, and one for each of their intersections."""
        parts: list[Resampled] = []

        def one_way(codes: np.ndarray) -> np.ndarray:
            scheme = next((one for one in ways if one.codes is codes), None)
            parts.append(self._run(scheme or Clusters(codes, self.rows.n)))
            return parts[-1].covariance

        covariance, warnings = multiway([one.codes for one in ways], one_way)
        return Resampled(
            parts[0].labels,
            covariance,
            min(one.replications for one in parts),
            [label for label in parts[0].stuck if all(label in one.stuck for one in parts)],
            [*warnings, *dict.fromkeys(message for one in parts for message in one.warnings)],
            min(one.units for one in parts),
            np.min([one.effective for one in parts], 0),
        )

    def _run(self, scheme: Clusters | Blocks, may_read_lags: bool = False) -> Resampled:
        groups = {}  # to renumber, so that one that is drawn twice counts as two
        if isinstance(scheme, Clusters) and scheme.name is not None:
            groups[scheme.name] = scheme.codes
        summarizer = self.summarizer(self._sample(scheme.rotated(0), groups), scheme.balanced)
        if isinstance(scheme, Clusters):
            groups |= self._identifiers(summarizer, scheme)
        check_memory("replications", self.replications, 16 * len(summarizer.labels))
        there, rng = np.isfinite(summarizer.observed), generator(self.seed, "resample")
        labels, observed = np.array(summarizer.labels)[there], summarizer.observed[there]

        def statistics(draw: Draw) -> np.ndarray:
            return summarizer.call(self._sample(draw, groups))[there]

        found = np.empty((self.replications, len(labels)))
        influence = np.zeros((scheme.count, len(labels)))  # of each cluster
        with progress_bar("Resampling", self.replications, self.progress) as bar:
            for row in found:
                row[:] = statistics(draw := scheme.draw(rng))
                if draw.chosen is not None and np.isfinite(row).all():
                    extra = np.bincount(draw.chosen, minlength=scheme.count) - 1
                    influence += np.outer(extra, row - observed)
                bar.update()
        warnings, found = _failures(labels, found), found[np.isfinite(found).all(1)]
        covariance, sd = np.full(2 * there.shape, np.nan), found.std(0, ddof=1)
        covariance[np.ix_(there, there)] = np.cov(found.T)

        def moved(draws: list[Draw]) -> np.ndarray:
            """How far these orders of the same rows move each statistic, in bootstrap sds."""
            gaps = np.array(list(map(statistics, draws))) - observed
            rounding = 1e-4 * np.abs(observed) + 1e-6 * np.median(np.abs(observed)) + 1e-300
            return np.sqrt(np.mean(gaps**2, 0)) / (sd + rounding)

        _require_untied(labels[moved([scheme.rotated(share) for share in _ROTATIONS]) > _TIED])
        if not may_read_lags:
            _require_no_lags(labels[moved([scheme.shuffled(rng) for _ in _ROTATIONS]) > _ORDERED])
        stuck = labels[np.mean(found == np.median(found, axis=0), 0) >= STUCK].tolist()
        effective = np.full(len(there), np.inf)
        if isinstance(scheme, Clusters):
            effective[there] = self._effective(
                scheme, influence / len(found) / (sd + 1e-300), len(found)
            )
        return Resampled(
            summarizer.labels, covariance, len(found), stuck, warnings, scheme.count, effective
        )

    def _sample(self, draw: Draw, groups: dict[Hashable, np.ndarray]) -> Any:
        """The rows that were drawn. Each copy of a group in a cluster gets a number of its own."""
        first = 0 if draw.numbering is None else draw.numbering * self.rows.n
        labels = {name: pd.factorize(first + codes[draw.rows])[0] for name, codes in groups.items()}
        return self.rows.take(draw.rows, labels)

    def _identifiers(self, summarizer: Summarizer, scheme: Clusters) -> dict[Hashable, np.ndarray]:
        """The groups within the clusters. Unlike values, they can be renumbered with no effect."""

        def unchanged(name: Hashable, at: np.ndarray, codes: np.ndarray, if_it_fails: bool) -> bool:
            numbers = pd.factorize(codes[at][::-1])[0][::-1]
            try:
                samples = (self.rows.take(at, labels) for labels in ({}, {name: numbers}))
                return same_but_for_rounding(*map(summarizer.call, samples))
            except Exception:  # as on numbers in place of its text, or on half of its rows
                return if_it_fails

        every, half = np.arange(self.rows.n), np.flatnonzero(scheme.codes % 2)
        return {
            name: codes
            for name, codes in self.rows.nested(scheme.codes).items()
            if name != scheme.name
            and unchanged(name, every, codes, False)
            and unchanged(name, half, codes, True)
        }

    def _effective(self, scheme: Clusters, influence: np.ndarray, resamples: int) -> np.ndarray:
        """By the clusters' sizes, or for a statistic that only a few of them move, by those.

        `influence` is each cluster's on each statistic in its sds, as the resamples show it.
        """
        x = self.rows.matrix[:, ~self.rows.sorted]
        rho = max((within_correlation(scheme.codes, one) for one in (x - x.mean(0)).T), default=1.0)
        sizes = scheme.sizes * 1.0
        by_size = effective_count(rho * sizes**2 + (1 - rho) * sizes, sizes)
        fourth = np.sum(influence**4, 0) - 3 * scheme.count / resamples**2 - 6 / resamples
        by_kurtosis = 3 / fourth.clip(1e-9) - 2  # which for equal normal ones is about their number
        few = by_kurtosis < min(scheme.count / 5, FEW_CLUSTERS)
        seen = np.sum(np.abs(influence) > 4 / resamples**0.5, 0)
        return np.minimum(by_size, np.where(few, np.minimum(by_kurtosis, seen).clip(2), np.inf))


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


def _require_no_lags(ordered: np.ndarray) -> None:
    """Refuse the statistics that changed when the same rows or clusters were shuffled."""
    if ordered.size:
        raise _Ordered(
            f"Statistic {quoted(ordered)} depends on the order of the rows, which independent "
            "draws destroy. Pass block= for a time series, or cluster= with one name for a panel, "
            "and make any covariates columns of the data."
        )
