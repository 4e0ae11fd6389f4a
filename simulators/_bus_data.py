"""A fleet of buses, from a long DataFrame."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import sbi_struct as ss
from simulators._tables import numbers, present, read_frame, require_columns

BINS = 90
_COLUMNS = ["bus", "month", "mileage_bin", "replaced"]
_DROP = ", or drop that row"
_MOST_MONTHS = 1200


class Fleet(NamedTuple):
    """What the model takes as given. Buses are sorted, and their months count from 0."""

    seen: np.ndarray  # [bus, month]
    first_bins: np.ndarray
    rises: np.ndarray  # the chances that mileage rises by 0, 1 and 2 bins


def synthetic() -> Fleet:
    return Fleet(np.ones((40, 120), bool), np.zeros(40), np.array([0.39, 0.595, 0.015]))


def read_fleet(frame: pd.DataFrame) -> Fleet:
    return _fleet(*_padded(frame))


def read_outcomes(frame: pd.DataFrame, fleet: Fleet) -> dict[str, np.ndarray]:
    """The mileage and the replacements, checked to be of a fleet that is seen as the model's is."""
    _, seen, bins, replaced = parts = _padded(frame)
    own = _fleet(*parts)
    if not (np.array_equal(seen, fleet.seen) and np.array_equal(own.first_bins, fleet.first_bins)):
        raise ss.DataError(
            "The data's buses, months or first mileages differ from those that the model was built "
            "on. Build it with bus_replacement(data), and fit again."
        )
    return {"mileage_bin": bins, "replaced": replaced}


def _fleet(buses: pd.Index, seen: np.ndarray, bins: np.ndarray, replaced: np.ndarray) -> Fleet:
    before = np.where(replaced[:, :-1], 0, bins[:, :-1])
    rise, pairs = bins[:, 1:] - before, seen[:, 1:] & seen[:, :-1]
    if (wrong := pairs & ~np.isin(rise, [0, 1, 2])).any():
        bus, month = np.argwhere(wrong)[0]
        raise ss.DataError(
            f"The mileage of bus '{buses[bus]}' goes from bin {before[bus, month]:g} to "
            f"{bins[bus, month + 1]:g} in a month. In the model it rises by 0, 1 or 2, and "
            "restarts from 0 after a month whose 'replaced' is 1. Correct it, or drop that bus."
        )
    # Rust records a new engine's first month in bin 0, and counts it as a rise of 1.
    restarts = rise[pairs & (replaced[:, :-1] == 1)]
    rise = np.where(replaced[:, :-1] == 1, 1, rise) if not restarts.any() else rise
    counts = np.bincount(rise[pairs & (before < BINS - 2)].astype(int), minlength=3)
    if not counts[1:].any():
        raise ss.DataError(
            "No bus's mileage rises from one month to the next, so the chances of a rise cannot be "
            "measured. Number the months 0, 1, 2 and so on, and give several for each bus."
        )
    return Fleet(seen, bins[:, 0], counts / counts.sum())


def _padded(frame: pd.DataFrame) -> tuple[pd.Index, np.ndarray, np.ndarray, np.ndarray]:
    """The buses, and as [bus, month] whether each is seen, its bin, and whether it is replaced."""
    frame = read_frame(frame, _COLUMNS, "The data", "each bus and month")
    require_columns(frame, _COLUMNS)
    codes, buses = pd.factorize(present(frame["bus"], _DROP).astype(object), sort=True)
    month = _months(frame["month"])
    bins, replaced = (numbers(frame[name], _DROP) for name in ("mileage_bin", "replaced"))
    for name, wrong, right in (
        ("month", month % 1 != 0, "whole numbers or dates"),
        ("mileage_bin", ~np.isin(bins, range(BINS)), f"whole numbers from 0 to {BINS - 1}"),
        ("replaced", ~np.isin(replaced, [0, 1]), "0 or 1"),
    ):
        if wrong.any():
            raise ss.DataError(
                f"Column '{name}' holds {frame[name].iloc[wrong.argmax()]} in row "
                f"{frame.index[wrong.argmax()]}. Give {right}."
            )
    month = (month - pd.Series(month).groupby(codes).transform("min").to_numpy()).astype(int)
    if month.max() > _MOST_MONTHS:
        raise ss.DataError(
            f"Column 'month' spans {month.max():,} for one bus. Number the months 0, 1, 2 and so "
            "on, or give dates."
        )
    if (twice := pd.Index(codes * (month.max() + 1) + month).duplicated()).any():
        raise ss.DataError(
            f"Bus '{buses[codes[twice.argmax()]]}' has two rows for month "
            f"{frame['month'].iloc[twice.argmax()]}. Drop repeated rows."
        )
    padded = np.zeros((3, len(buses), month.max() + 1))
    padded[:, codes, month] = np.ones_like(bins), bins, replaced
    return buses, padded[0] == 1, padded[1], padded[2]


def _months(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype) or pd.api.types.is_datetime64_any_dtype(column):
        column = (12 * column.dt.year + column.dt.month).where(column.notna()).rename(column.name)
    month = numbers(column, _DROP, " or dates")
    year, within = np.divmod(month, 100)
    is_yyyymm = ((year >= 1900) & (year <= 2200) & (within >= 1) & (within <= 12)).all()
    return 12 * year + within if is_yyyymm else month
