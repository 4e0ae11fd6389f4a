"""The options of `GPSurrogate`, which its docstring describes, and the record that it learns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.options import check_chains, check_count
from sbi_struct.inference.estimator import MisfitOptions
from sbi_struct.inference.matching.weighting import Weighting
from sbi_struct.model.base import BaseModel
from sbi_struct.numerics.warp import Warp

MOST_POINTS = 1000  # a GP's cost grows with the cube of its points
LEAST_POINTS, REPLICATES = 10, 16


@record("PointOptions")
class PointOptions(NamedTuple):
    """Those of `to_smm`."""

    weighting: Weighting
    starts: int


@record("Surrogates")
class Surrogates(NamedTuple):
    warp: Warp
    fitted: Any  # the `Fitted` processes, whose module is slow to import
    replicates: int
    point: PointOptions | None = None


@dataclass(frozen=True, kw_only=True)
class GPOptions(MisfitOptions):
    points: int | None = None
    replicates: int | None = None
    infer_points: int | None = None
    rounds: int = 3
    chains: int = 4
    draws: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("points", LEAST_POINTS), ("replicates", 2), ("infer_points", 0)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        check_count("rounds", self.rounds)
        check_chains(self.chains, self.draws)
        if (self.points or 0) + (self.infer_points or 0) > MOST_POINTS:
            raise ValueError(
                f"The limit on points and infer_points together is {MOST_POINTS:,}, since a GP's "
                "cost grows with their cube. Raise replicates instead, or use NNE or NeuralMSM."
            )

    def budget(self, model: BaseModel, simulations: int | None) -> tuple[int, int]:
        """The design's points and replicates."""
        usual = min(20 + 20 * model.space.dimension, 200)
        if simulations is None:
            return self.points or usual, self.replicates or REPLICATES
        points = self.points or min(
            simulations // (self.replicates or 4), 200 if self.replicates else usual
        )
        points = max(points, LEAST_POINTS)
        replicates = self.replicates or max(simulations // points, 2)
        if points * replicates > simulations:
            raise ValueError(
                f"{simulations} simulations are too few for {points} design points with "
                f"{replicates} replicates each. Allow at least {points * replicates}."
            )
        return points, replicates

    def local_budget(self, model: BaseModel, most: int | None) -> int | None:
        return None if most is None else min(int(np.prod(self.budget(model, None))), most // 2)

    def added_points(self, model: BaseModel) -> int:
        usual = min(24 + 8 * model.space.dimension, 120)
        return usual if self.infer_points is None else self.infer_points

    def simulates_later(self) -> str | None:
        return None if self.infer_points == 0 else "infer_points=0"
