"""What a point estimator supplies: a map from parameters to moments, and the noise around it.

Parameters are positions in `Coordinates`, and moments are on the scale of the map's `warp`.
Arrays have an axis `fold`. Its first entry is the map itself, which gives the estimate. Any others
are the nets that each left out a fold of the simulations, and show how far it can be trusted.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, Self

import numpy as np

from sbi_struct.core.errors import Notice, prefixed, quoted
from sbi_struct.inference import gmm
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.numerics.warp import Unwarped, Warp
from sbi_struct.simulation.run import simulate_at, simulate_each

_MOST_LEVERAGE = 0.4  # one simulation's share of a statistic's variance


class Stage(Enum):
    """What an evaluation is for. A map that simulates spends less on the first two."""

    EXPLORING = "to choose among many starts"
    LOCATING = "to find where to measure the noise"
    ESTIMATING = "for the estimate"
    UPDATING = "for the estimate, with the optimal weights of each position (SMM alone)"
    REPORTING = "for the standard errors"


class Minimizations(NamedTuple):
    """Criteria to minimize, a row each. A coordinate is held fixed by making its limits equal."""

    start: np.ndarray  # [row, fold, coordinate]
    low: np.ndarray
    high: np.ndarray
    target: np.ndarray  # the moments to match
    root: np.ndarray  # of the weighting matrix
    tolerance: np.ndarray  # a fall in the criterion too small to matter
    key: np.ndarray  # of the common random numbers
    stencil: np.ndarray  # [row, direction, coordinate]: steps of about one standard error

    def take(self, rows: np.ndarray | slice | int) -> "Minimizations":
        return Minimizations(*(part[rows] for part in self))

    def repeated(self, count: int) -> "Minimizations":
        """That many rows, from one task that has no axis of rows."""
        return Minimizations(*(np.repeat(part[None], count, 0) for part in self))


class Minima(NamedTuple):
    position: np.ndarray  # [row, fold, coordinate]
    cost: np.ndarray  # [row, fold]; infinite where nothing could be evaluated
    converged: np.ndarray


@dataclass(frozen=True)
class Noise:
    """How the data's moments vary about the map's, at one position."""

    sampling: np.ndarray  # their covariance in one dataset
    S: np.ndarray  # that, plus the covariance of the map's own error
    warnings: Sequence[str] = ()
    shift: np.ndarray | float = 0.0  # the map's error in level, which is added to it
    downweighting: np.ndarray | float = 0.0  # added to S for the weights alone
    measured_from: float = np.inf  # how many datasets or clusters S comes from, if that is known
    discounts: np.ndarray | float = 0.0  # T, which robust weights add too
    simulated: np.ndarray | None = None  # the simulator's mean, where the map's may differ
    own_error: np.ndarray | float = 0.0  # the part of S that is the map's

    @property
    def for_weights(self) -> np.ndarray:
        """The covariance whose inverse gives the optimal weights."""
        return self.S + self.downweighting + self.discounts


@dataclass(eq=False)
class MomentMap(ABC):
    model: BaseModel
    screen: Screen
    coordinates: Coordinates
    warp: Warp | Unwarped
    error_source: str  # what the standard errors allow for, besides sampling noise

    folds = 0
    fold_margin = 3.0  # a slope counts if it is this many times the folds' disagreement about it
    can_update = False  # whether it has `Stage.UPDATING`
    precision = 1e-4  # the least change in a chi-square that it resolves, as for float32 nets

    @abstractmethod
    def minimize(self, tasks: Minimizations, stage: Stage) -> Minima:
        """The minimum for each row and fold."""

    @abstractmethod
    def linearize(self, tasks: Minimizations, stage: Stage) -> Sequence[np.ndarray]:
        """The moments [row, fold, moment] and their Jacobians, all at the first fold's start."""

    @abstractmethod
    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, stage: Stage
    ) -> list[Noise]:
        """`given` holds the user's own sampling covariance for each position, if there is one."""

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        """The statistics of `count` datasets, in the user's units, for a bootstrap."""
        values = np.tile(self.coordinates.values_of(position), (count, 1))
        return simulate_at(self.model, values, seed, "bootstrap").statistics[:, self.screen.kept]

    def for_updating(self) -> Self:
        """A copy that can measure the moments' covariance at every position."""
        raise NotImplementedError

    def remembering(self) -> Self:
        """A copy for one search, which may keep what it has evaluated."""
        return self


class AtEstimate(NamedTuple):
    """The statistics of simulations at one position."""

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
    if stage is Stage.LOCATING:
        count = min(count, max(50, 10 * size))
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
        covariance *= gmm.inverse_bias(len(rows), size)
        yield AtEstimate(rows.mean(0), covariance, len(rows), warnings)
