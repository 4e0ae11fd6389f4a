"""Fresh simulations at an estimate: for the statistics' mean and covariance, or a bootstrap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import quoted
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.numerics.warp import Unwarped, Warp
from sbi_struct.simulation.run import simulate_at, simulate_each

_MOST_LEVERAGE = 0.4  # one simulation's share of a statistic's variance


class AtEstimate(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    worked: int  # how many of the simulations did
    warnings: list[str]


def default_count(model: BaseModel, statistics: int) -> int:
    return max(500 if isinstance(model, Model) else 200, 20 * statistics)


def fewer_if(rough: bool, count: int, screen: Screen) -> int:
    return min(count, max(50, 10 * len(screen.kept))) if rough else count


def check_enough(name: str, count: int, statistics: int) -> None:
    if count < (least := 4 * statistics + 10):
        raise ValueError(
            f"{name} must be at least {least} for the covariance of {statistics} statistics; got "
            f"{count}."
        )


def inverse_bias(count: int | np.ndarray, size: int) -> np.ndarray:
    """The factor by which the inverse of a sample covariance is too large, on average."""
    return (count - 1) / np.maximum(count - size - 2, 1)


def simulate_resamples(
    model: BaseModel, screen: Screen, value: np.ndarray, count: int, seed: int
) -> np.ndarray:
    runs = simulate_at(model, np.tile(value, (count, 1)), seed, "bootstrap")
    return runs.statistics[:, screen.kept]


def simulate_at_estimates(
    model: BaseModel,
    screen: Screen,
    warp: Warp | Unwarped,
    values: np.ndarray,
    seeds: Sequence[int],
    count: int,
) -> list[AtEstimate]:
    repeated = np.broadcast_to(values[:, None], (len(values), count, values.shape[1]))
    size, summaries = len(screen.kept), []
    for run in simulate_each(model, repeated, seeds, "fresh"):
        rows = warp(run.statistics[np.isfinite(run.statistics).all(1)][:, screen.kept])
        warnings = [f"At the estimate: {message}" for message in run.warnings]
        if len(rows) < count:
            warnings.append(
                f"{count - len(rows):,} of {count:,} simulations at the estimate failed. The "
                "model's moments are averages over the others, which is right only if the data "
                "was selected in the same way. Mend the simulator, or add a constraint."
            )
        if len(rows) < count / 2:
            summaries.append(AtEstimate(np.zeros(size), np.full((size, size), np.nan), 1, warnings))
            continue
        centred = rows - rows.mean(0)
        covariance = centred.T @ centred / (len(rows) - 1)
        wild = (centred**2).max(0) > _MOST_LEVERAGE * len(rows) * np.diag(covariance)
        if (
            len(rows) >= 100
            and (wild := wild & (np.ptp(rows, axis=0) > 1e-9 * screen.spread)).any()
        ):
            warnings.append(
                f"Statistic {quoted(np.array(screen.labels)[wild])} is far from normal at the "
                f"estimate: one simulation in {len(rows):,} makes much of its variance. The "
                "standard errors are unreliable. Match its logarithm or a quantile, or use NNE."
            )
        covariance *= inverse_bias(len(rows), size)
        summaries.append(AtEstimate(rows.mean(0), covariance, len(rows), warnings))
    return summaries
