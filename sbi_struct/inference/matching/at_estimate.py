"""Simulations at the estimate, for the mean and covariance of the statistics there."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import Notice, prefixed, quoted
from sbi_struct.inference.matching import departures
from sbi_struct.inference.matching.moment_map import MomentMap, Stage
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.simulation.run import simulate_each

_MOST_LEVERAGE = 0.4  # one simulation's share of a statistic's variance


class AtEstimate(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray  # NaN if most simulations failed
    worked: int  # how many did not fail
    warnings: list[str]


def default_count(model: BaseModel, statistics: int) -> int:
    return max(500 if isinstance(model, Model) else 200, 20 * statistics)


def check_enough(name: str, count: int, statistics: int) -> None:
    if count < (least := 4 * statistics + 10):
        raise ValueError(
            f"{name} must be at least {least} for the covariance of {statistics} statistics; got "
            f"{count}."
        )


def simulate_at_estimates(
    moments: MomentMap, positions: np.ndarray, seeds: Sequence[int], count: int, stage: Stage
) -> Iterator[AtEstimate]:
    """What `count` datasets at each position show, on the map's scale."""
    screen, size = moments.screen, len(moments.screen.kept)
    count = min(count, max(50, 10 * size)) if stage is Stage.LOCATING else count
    values = moments.coordinates.values_of(positions)
    repeated = np.broadcast_to(values[:, None], (len(values), count, values.shape[1]))
    for run in simulate_each(moments.model, repeated, seeds, "fresh"):  # the random stream's name
        rows = moments.warp(run.statistics[np.isfinite(run.statistics).all(1)][:, screen.kept])
        warnings = prefixed("At the estimate: ", run.warnings)
        if len(rows) < count:
            warnings.append(
                Notice(
                    "failed-simulations",
                    f"{count - len(rows):,} of {count:,} simulations at the estimate failed. The "
                    "model's moments are averages over the others, which is right only if the data "
                    "was selected in the same way. Mend the simulator, or add a constraint.",
                )
            )
        if len(rows) < count / 2:
            yield AtEstimate(np.zeros(size), np.full((size, size), np.nan), 1, warnings)
            continue
        centred = rows - rows.mean(0)
        covariance = centred.T @ centred / (len(rows) - 1)
        wild = (centred**2).max(0) > _MOST_LEVERAGE * len(rows) * np.diag(covariance)
        wild &= np.ptp(rows, axis=0) > 1e-9 * screen.spread
        if len(rows) >= 100 and wild.any():
            warnings.append(
                Notice(
                    "heavy-tails",
                    f"Statistic {quoted(np.array(screen.labels)[wild])} is far from normal at the "
                    f"estimate: one simulation in {len(rows):,} makes much of its variance. The "
                    "standard errors are unreliable. Match its logarithm or a quantile, or use "
                    "NNE.",
                )
            )
        covariance *= departures.inverse_bias(len(rows), size)
        yield AtEstimate(rows.mean(0), covariance, len(rows), warnings)
