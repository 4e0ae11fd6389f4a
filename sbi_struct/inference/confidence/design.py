"""Where to simulate for the critical values. They are for each θ, so any choice of θ is valid."""

from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import prefixed
from sbi_struct.core.seeds import generator
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.simulation.run import require_survivors, simulate_at
from sbi_struct.simulation.simulations import Simulations

_WIDENING, _FARTHEST = 1.25, 4.0  # of z
_ORDINARY = 1.5  # |T|
_STEP = 0.4  # prior sds


class Design(NamedTuple):
    z: np.ndarray
    values: np.ndarray
    observed: np.ndarray  # the statistics in use, with any allowed errors; NaN if failed
    warnings: list[str]

    @classmethod
    def given(cls, model: BaseModel, screen: Screen, runs: Simulations, seed: int) -> "Design":
        order = generator(seed, "calibrated", "order").permutation(len(runs))
        z, statistics = (part[order] for part in runs.arrays(model))
        return cls(z, model.space.values_of(z), _in_use(screen, statistics, seed), runs.warnings)

    @classmethod
    def simulated(
        cls, model: BaseModel, screen: Screen, z: np.ndarray, seed: int, progress: bool
    ) -> "Design":
        values = model.space.values_of(z)
        runs = simulate_at(model, values, seed, "calibrated", progress=progress)
        require_survivors(model, values, runs.statistics)
        warnings = prefixed("Calibrating reaches into the prior's tails. ", runs.warnings)
        return cls(z, values, _in_use(screen, runs.statistics, seed), warnings)

    @property
    def ok(self) -> np.ndarray:
        return np.isfinite(self.observed).all(1)

    def take(self, rows: np.ndarray | slice) -> "Design":
        return Design(self.z[rows], self.values[rows], self.observed[rows], self.warnings)


def _in_use(screen: Screen, statistics: np.ndarray, seed: int) -> np.ndarray:
    ok = np.isfinite(statistics).all(1, keepdims=True)
    return screen.blurred(np.where(ok, statistics[:, screen.kept], np.nan), seed)


def widened_prior(space: ParameterSpace, count: int, seed: int) -> np.ndarray:
    """z from a prior that has more weight in its tails."""
    z = space.draw(count, seed, "calibrated")
    return _if_admitted(space, _WIDENING * z, z)


def near_surprises(
    space: ParameterSpace, z: np.ndarray, T: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """z near those at which a statistic was far from a standard normal.

    The critical values change fastest there, in corners that the prior hardly visits.
    """
    weight = (np.abs(T).max(1) - _ORDINARY).clip(1e-9, 5)
    chosen = z[rng.choice(len(z), count, p=weight.astype(float) / weight.sum(dtype=float))]
    return _if_admitted(space, chosen + _STEP * rng.standard_normal(chosen.shape), chosen)


def _if_admitted(space: ParameterSpace, z: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    z = z.clip(-_FARTHEST, _FARTHEST)
    return np.where(space.admitted(z)[:, None], z, otherwise)
