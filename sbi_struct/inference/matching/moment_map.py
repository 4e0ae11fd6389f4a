"""What a point estimator needs from a map between parameters and moments.

A map has one or more *members*. The first gives the estimate, and the others, such as the nets
of cross-validation folds, show how far it can be trusted. All of a map's moments are on the
scale of its `warp`. A `rough` call, or one with less than full `effort`, may save simulations.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.numerics.warp import Unwarped, Warp

# Efforts: among many starts; to find where to measure the noise; and for standard errors.
SEARCHING, LOCATING, REPORTING = 0.04, 0.25, float("inf")


class Minimizations(NamedTuple):
    """Minimizations, a row each. A coordinate is held fixed by making its two limits equal."""

    start: Any  # [row, member, coordinate]
    low: Any
    high: Any
    target: Any
    whitener: Any  # the root of the weighting matrix
    tolerance: Any  # a fall in the criterion too small to matter
    key: Any  # of the common random numbers
    stencil: Any  # [row, direction, coordinate]: the steps for finite differences

    def take(self, rows: Any) -> "Minimizations":
        return Minimizations(*(part[rows] for part in self))


class Minima(NamedTuple):
    position: Any  # [row, member, coordinate]
    cost: Any  # [row, member]; infinite where nothing could be evaluated
    converged: Any


class Noise(NamedTuple):
    """The variation of the moments at one position."""

    sampling: np.ndarray  # their covariance in one dataset
    error: np.ndarray  # the covariance of the map's own error, once shifted
    shift: np.ndarray  # to be added to the map there
    warnings: list[str]
    doubt: Any = 0.0  # added to the covariance for weighting, where the map's slopes are unsure


class MomentMap(ABC):
    coordinates: Coordinates
    warp: Warp | Unwarped
    members = 1
    precision: float  # the tolerance that its arithmetic allows, in chi-square units
    error_source: str  # what the standard errors allow for, besides sampling noise

    @abstractmethod
    def minimize(self, tasks: Minimizations, effort: float = 1.0) -> Minima:
        """Each member's minimum for each row."""

    @abstractmethod
    def linearize(self, tasks: Minimizations, effort: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """All members' moments [row, member, moment] and Jacobians at the first one's start."""

    @abstractmethod
    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, rough: bool
    ) -> list[Noise]:
        """`given` holds the user's own sampling covariance for each position, if there is one."""

    @abstractmethod
    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        """The statistics of `count` datasets, in the user's units."""

    def remembering(self) -> "MomentMap":
        """A copy for one search, which may keep what it has evaluated."""
        return self

    def minimize_updating(self, tasks: Minimizations) -> Minima:
        """With weights that are computed afresh at every position."""
        raise NotImplementedError
