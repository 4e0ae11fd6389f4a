"""The rows that a bootstrap draws, and how they depend on one another if the user has not said."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.core.types import Dataset, Labelled
from sbi_struct.model.forms import by_column
from sbi_struct.model.frames import aligned, column_of, may_be_labels, names_in, numbers

_SIGNIFICANT = 4.0  # standard errors of an autocorrelation
_APART = 10  # rows


class Rows:
    """An array, a Series, a DataFrame or a dict of columns. It may have gaps."""

    def __init__(self, data: object) -> None:
        if isinstance(data, Mapping):
            data = {name: np.atleast_1d(column) for name, column in aligned(data).items()}
            lengths = {name: len(column) for name, column in data.items()}
            if len(set(lengths.values())) != 1:
                raise DataError(f"The columns must have one length to be resampled; got {lengths}.")
        elif not isinstance(data, pd.DataFrame):
            array = np.atleast_1d(numbers(data, "The data", finite=False))
            data = data if isinstance(data, pd.Series) else array
        self.data: Any = data
        self.n = row_count(data)
        if self.n < 2:
            raise DataError(f"The data has {self.n} rows, too few to resample.")

    def take(self, at: np.ndarray, labels: Mapping[Hashable, np.ndarray]) -> Any:
        """These rows as a sample of their own, with other `labels` in some columns or levels."""
        if isinstance(self.data, dict):
            return {name: labels.get(name, column[at]) for name, column in self.data.items()}
        if not isinstance(self.data, Labelled):
            return self.data[at]
        sample, index = self.data.iloc[at], self.data.index
        if set(labels) & set(index.names):
            levels = [
                labels.get(k, index.get_level_values(i)[at]) for i, k in enumerate(index.names)
            ]
            several = pd.MultiIndex.from_arrays(levels, names=index.names)
            sample.index = several if len(levels) > 1 else several.get_level_values(0)
        else:
            sample = sample.reset_index(drop=True)
        for name in set(labels) & set(getattr(sample, "columns", ())):
            sample[name] = labels[name]
        return sample

    def nested(self, clusters: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The columns and levels of labels whose every value lies in one cluster, as numbers."""
        found: dict[Hashable, np.ndarray] = {}
        for name in names_in(self.data):
            if not isinstance(name, str) or (type(self.data) is dict and self.data[name].ndim > 1):
                continue
            codes = pd.factorize(column := column_of(self.data, name))[0]
            within = codes.min() == 0 and pd.Series(clusters).groupby(codes).nunique().max() == 1
            if within and may_be_labels(column):
                found[name] = codes
        return found

    @cached_property
    def matrix(self) -> np.ndarray:
        """The numbers that vary, as [row, column], with each gap at its column's mean."""
        parts = (part.reshape(self.n, -1) for part in by_column(arrays(self.data)).values())
        x = pd.DataFrame(np.hstack([np.zeros((self.n, 0)), *parts]))
        x = x.where(np.isfinite(x))
        return x.fillna(x.mean()).loc[:, x.std() > 0].to_numpy(float)

    @cached_property
    def sorted(self) -> np.ndarray:
        """Which of those columns run one way, but for a few fresh starts, as within groups."""
        steps = np.diff(self.matrix, axis=0)
        up, down = (steps > 0).sum(0), (steps < 0).sum(0)
        return np.asarray(np.minimum(up, down) <= (up + down) / 20)

    def are_serial(self) -> bool:
        """Whether rows without dates resemble their neighbours, in level or in spread.

        Sorting a cross-section has that effect too, but then rows some way apart are as alike as
        neighbours. A sorted table in which they are not is refused, since it may be a panel.
        """
        free, n = self.matrix[:, ~self.sorted], self.n
        ranks = pd.DataFrame(np.hstack([free, np.abs(free - free.mean(0))])).rank()
        centred = ranks.to_numpy() - (n + 1) / 2

        def t_ratios(lag: int) -> np.ndarray:
            return n**0.5 * (centred[lag:] * centred[:-lag]).sum(0) / ((centred**2).sum(0) + 1e-300)

        if not (np.abs(t_ratios(1)) > _SIGNIFICANT).any():
            return False
        steps = np.diff(self.matrix, axis=0)
        counters = np.ptp(steps, axis=0) < 1e-9 * np.abs(steps).max(0)
        if not (self.sorted & ~counters).any():
            return True
        if (np.abs(t_ratios(1) - t_ratios(min(_APART, n - 1))) > _SIGNIFICANT * 2**0.5).any():
            raise DataError(
                "Neighbouring rows are alike, and the table is sorted by one of its columns, so "
                "it is unclear how they depend on one another. Pass cluster= for groups, "
                "block='auto' for a time series, or block=1 for a cross-section that is only "
                "sorted."
            )
        return False


def row_count(data: Any) -> int:
    return len(next(iter(by_column(data).values())))


def arrays(data: Any) -> Dataset:
    """The numeric part, as a JAX function expects it."""
    if isinstance(data, pd.DataFrame):
        numeric = data.select_dtypes(["number", "bool"])
        return {name: column.to_numpy(float, na_value=np.nan) for name, column in numeric.items()}
    if isinstance(data, dict):
        return {name: column for name, column in data.items() if column.dtype.kind in "biuf"}
    return data.to_numpy(float, na_value=np.nan) if isinstance(data, pd.Series) else data
