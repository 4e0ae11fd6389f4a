"""How the rows of a table depend on one another, where the user has not said."""

from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError
from sbi_struct.stats.rows import arrays

_SIGNIFICANT = 4.0  # standard errors of an autocorrelation
_APART = 10  # rows


def columns_of(data: Any, n: int) -> np.ndarray:
    """The numbers as [row, column], with each gap at its column's mean."""
    found = arrays(data)
    parts = found.values() if isinstance(found, dict) else [found]
    x = pd.DataFrame(np.hstack([np.zeros((n, 0)), *(part.reshape(n, -1) for part in parts)]))
    x = x.where(np.isfinite(x))
    return x.fillna(x.mean()).loc[:, x.std() > 0].to_numpy(float)


def is_sorted(x: np.ndarray) -> np.ndarray:
    """Which columns run one way, but for a few fresh starts, as within groups."""
    steps = np.diff(x, axis=0)
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    return np.asarray(np.minimum(up, down) <= (up + down) / 20)


def is_serial(data: Any, n: int) -> bool:
    """Whether rows without dates resemble their neighbours, in level or in spread.

    Sorting a cross-section has that effect too, but then rows some way apart are as alike as
    neighbours. A sorted table in which they are not is refused, since it may be a panel.
    """
    x = columns_of(data, n)
    free = x[:, ~is_sorted(x)]
    ranks = np.hstack([pd.DataFrame(one).rank() for one in (free, np.abs(free - free.mean(0)))])
    centred = ranks - (n + 1) / 2

    def t_ratios(lag: int) -> np.ndarray:
        return n**0.5 * (centred[lag:] * centred[:-lag]).sum(0) / ((centred**2).sum(0) + 1e-300)

    if not (np.abs(t_ratios(1)) > _SIGNIFICANT).any():
        return False
    counts = np.ptp(steps := np.diff(x, axis=0), axis=0) < 1e-9 * np.abs(steps).max(0)
    if not (is_sorted(x) & ~counts).any():
        return True
    if (np.abs(t_ratios(1) - t_ratios(min(_APART, n - 1))) > _SIGNIFICANT * 2**0.5).any():
        raise DataError(
            "Neighbouring rows are alike, and the table is sorted by one of its columns, so it is "
            "unclear how they depend on one another. Pass cluster= for groups, block='auto' for a "
            "time series, or block=1 for a cross-section that is only sorted."
        )
    return False
