"""Whether observed statistics lie within the support of the simulated ones."""

from dataclasses import dataclass

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import Notice, quoted
from sbi_struct.networks.scaling import Scaler

_NEIGHBOURS = 4096
_PROBES = 1024
_MARGIN, _FAR = 0.02, 0.2  # of the simulated range, on the warped scale
_ADVICE = (
    "The estimates are extrapolated and should not be quoted. Check the data's units. If they are "
    "right, the model cannot produce such data under this prior, or too few simulations came near "
    "it. ss.estimate(model, data) tells which."
)


@record("Reach")
@dataclass(frozen=True)
class SupportCheck:
    """The range of each simulated statistic, and a sample of the simulations to compare with."""

    scaler: Scaler
    bounds: np.ndarray  # [lowest or highest, statistic]
    inputs: np.ndarray
    farthest: float  # the largest distance from a simulation to its nearest neighbour

    @classmethod
    def of(cls, scaler: Scaler, z: np.ndarray, statistics: np.ndarray) -> "SupportCheck":
        inputs = scaler(statistics[:_NEIGHBOURS]).astype(float)
        probes = inputs[:_PROBES]
        squares = (probes**2).sum(1)[:, None] + (inputs**2).sum(1) - 2 * probes @ inputs.T
        # Repeats at one parameter value would make neighbours look nearer than they are.
        squares[z[: len(probes), :1] == z[: len(inputs), 0]] = np.inf
        farthest = float(np.sqrt(max(squares.min(1).max(), 0)))
        return cls(scaler, np.stack([statistics.min(0), statistics.max(0)]), inputs, farthest)

    def beyond(self, observed: np.ndarray, margin: float) -> np.ndarray:
        """Which statistics lie outside their simulated range, by more than this share of it."""
        (low, high), place = self.scaler.warp(self.bounds), self.scaler.warp(observed)
        return np.maximum(low - place, place - high) > margin * (high - low)

    def share_far(self, observed: np.ndarray) -> float:
        """Of the statistics, that miss their simulated range by much of it or by a factor of 2."""
        nearest = np.abs(observed.clip(*self.bounds))
        scaled = (2 * np.abs(observed) < nearest) | (np.abs(observed) > 2 * nearest)
        scaled &= self.beyond(observed, _MARGIN) & (self.bounds.prod(0) > 0)
        return float(np.mean(self.beyond(observed, _FAR) | scaled))

    def outside(self, observed: np.ndarray, labels: list[str]) -> str:
        """The statistics that lie outside their simulated range, in words."""
        found = np.flatnonzero(self.beyond(observed, _MARGIN))
        return "; ".join(f"'{labels[j]}' is {self._place(observed, j)}" for j in found[:4])

    def _place(self, observed: np.ndarray, j: int | np.integer) -> str:
        low, high = self.bounds[:, j]
        return f"{observed[j]:.4g}, simulated from {low:.4g} to {high:.4g}"

    def warnings(
        self, observed: np.ndarray, labels: list[str], outside: dict[str, str]
    ) -> list[Notice]:
        """Warn if a statistic is out of range, or if no simulation is near all of them together.

        `outside` describes statistics that are already known to be out of range.
        """
        outside = outside | {
            labels[j]: self._place(observed, j)
            for j in np.flatnonzero(self.beyond(observed, _MARGIN))
        }
        if outside:
            listed = "; ".join(f"'{label}' is {where}" for label, where in outside.items())
            return [_outside(listed)]
        gaps = (self.inputs - self.scaler(observed)) ** 2
        nearest = gaps[gaps.sum(1).argmin()]
        if np.sqrt(nearest.sum()) > max(1.5 * self.farthest, 1.0):
            worst = np.array(labels)[nearest >= nearest.max() / 4]
            reason = (
                "each statistic is in range, but no simulation comes near this combination, above "
                f"all in {quoted(worst)}"
            )
            return [_outside(reason)]
        return []


def _outside(reason: str) -> Notice:
    message = f"The data lies outside everything simulated: {reason}. {_ADVICE}"
    return Notice("outside-simulations", message)
