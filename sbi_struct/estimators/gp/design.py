"""Design points and the simulations made at them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.simulation.run import simulate_at


@record("Design")
@dataclass(frozen=True)
class Design:
    """Points in the parameters, and the statistics of the datasets simulated at each."""

    points: np.ndarray  # in standard-normal coordinates
    stages: list[str]  # how each point was chosen
    owner: np.ndarray  # the point of each simulation
    statistics: np.ndarray  # of each simulation, failed ones included
    warnings: list[str]

    @classmethod
    def simulated(
        cls,
        model: BaseModel,
        points: np.ndarray,
        replicates: int,
        stage: str,
        seed: int,
        progress: bool,
    ) -> "Design":
        owner = np.repeat(np.arange(len(points)), replicates)
        values = model.space.values_of(points)[owner]
        runs = simulate_at(model, values, seed, "design", progress=progress)
        return cls(points, [stage] * len(points), owner, runs.statistics, runs.warnings)

    @classmethod
    def given(cls, z: np.ndarray, statistics: np.ndarray, most: int) -> "Design":
        """The first `most` distinct rows of parameters, with repeats as their replicates."""
        _, first, which = np.unique(z, axis=0, return_index=True, return_inverse=True)
        owner = np.argsort(np.argsort(first))[which.ravel()]
        points, used = z[np.sort(first)[:most]], owner < most
        return cls(points, ["given"] * len(points), owner[used], statistics[used], [])

    def __add__(self, other: "Design") -> "Design":
        return Design(
            np.vstack([self.points, other.points]),
            self.stages + other.stages,
            np.concatenate([self.owner, len(self.points) + other.owner]),
            np.vstack([self.statistics, other.statistics]),
            self.warnings + other.warnings,
        )

    def split(self, at: int) -> tuple["Design", "Design"]:
        """The points before and from position `at`."""
        first, owner, rows = self.owner < at, self.owner, self.statistics
        early = Design(self.points[:at], self.stages[:at], owner[first], rows[first], [])
        late = Design(self.points[at:], self.stages[at:], owner[~first] - at, rows[~first], [])
        return early, late

    def table(self, space: ParameterSpace) -> pd.DataFrame:
        """The points' parameter values, indexed by how each was chosen."""
        stages = pd.Index(self.stages, name="stage")
        return pd.DataFrame(space.values_of(self.points), stages, space.layout.labels)

    @property
    def ok(self) -> np.ndarray:
        return np.isfinite(self.statistics).all(1)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Totals by point of an array with a row for each successful simulation."""
        totals = np.zeros((len(self.points), *rows.shape[1:]))
        np.add.at(totals, self.owner[self.ok], rows)
        return totals

    @property
    def counts(self) -> np.ndarray:
        """The successful simulations at each point."""
        return np.bincount(self.owner[self.ok], minlength=len(self.points))

    @property
    def replicated(self) -> bool:
        """Whether most points have several datasets, from which their noise can be measured."""
        return bool(np.mean(self.counts[self.counts > 0] > 1) > 0.5)

    @property
    def noiseless(self) -> bool:
        """Whether there are replicates, and all those at a point are the same."""
        rows, owner = self.statistics[self.ok], self.owner[self.ok]
        _, first, which = np.unique(owner, return_index=True, return_inverse=True)
        return len(first) < len(rows) and np.array_equal(rows, rows[first[which]])

    def deviations(self, rows: np.ndarray) -> np.ndarray:
        """Each successful simulation less the mean at its point."""
        return rows - (self.sums(rows) / np.maximum(self.counts, 1)[:, None])[self.owner[self.ok]]


def latin_hypercube(space: ParameterSpace, n: int, rng: np.random.Generator) -> np.ndarray:
    """Points that fill the prior evenly. Points that break the constraint move into gaps."""
    from scipy.stats import qmc  # slow to import

    cube = qmc.LatinHypercube(space.dimension, optimization="random-cd", rng=rng).random(n)
    points = special.ndtri(cube)
    allowed = space.admitted(points)
    pool = special.ndtr(space.reference)
    gap = ((pool[:, None] - cube[allowed]) ** 2).sum(-1).min(1, initial=np.inf)
    for row in np.flatnonzero(~allowed):
        choice = gap.argmax()
        points[row] = space.reference[choice]
        gap = np.minimum(gap, ((pool - pool[choice]) ** 2).sum(1))
    return points
