"""The options and the training data of the estimators that train nets on prior simulations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.options import check_between, check_count, check_widths
from sbi_struct.inference.estimator import Estimator
from sbi_struct.inference.noise import ignores_key, require_noise, require_unfrozen
from sbi_struct.inference.screening import Screen, dropped, screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.networks.training import Loss, Schedule, train
from sbi_struct.simulation.run import simulate_prior
from sbi_struct.simulation.simulations import Simulations

_MOST_BY_DEFAULT = 300_000
_LEAST_SIMULATIONS = 50


class TrainingSet(NamedTuple):
    z: np.ndarray  # of every simulation
    ok: np.ndarray  # which of them did not fail
    statistics: np.ndarray  # the kept statistics of those
    screen: Screen
    noisy: bool


@dataclass(frozen=True, kw_only=True)
class NeuralEstimator(Estimator):
    hidden: tuple[int, ...] = (64, 64, 64)
    steps: int | None = None
    batch_size: int | None = None
    learning_rate: float = 1e-2
    validation: float = 0.1
    patience: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", check_widths("hidden", self.hidden))
        for name in ("steps", "batch_size", "patience"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_between("learning_rate", self.learning_rate, 0, np.inf)
        check_between("validation", self.validation, 0, 1)

    def training_set(
        self,
        model: BaseModel,
        simulations: int | Simulations | None,
        seed: int,
        progress: bool,
        posterior: bool = True,
        *,
        drop: Any = None,
        unknowns: int | None = None,
    ) -> TrainingSet:
        if simulations is None:
            simulations = default_budget(model)
        count = len(simulations) if isinstance(simulations, Simulations) else simulations
        if count < _LEAST_SIMULATIONS:
            raise ValueError(
                f"{type(self).__name__} needs at least {_LEAST_SIMULATIONS} simulations, and "
                f"thousands to be accurate; got {count}. GPSurrogate suits costly simulators."
            )
        if posterior:
            require_noise(model, type(self).__name__)
        require_unfrozen(model)
        noisy = posterior or not ignores_key(model)
        if not isinstance(simulations, Simulations):
            simulations = simulate_prior(model, simulations, seed, progress)
        z, statistics = simulations.arrays(model)
        if (corner := dropped(drop, model, statistics)).any():
            if (~corner).sum() < _LEAST_SIMULATIONS:
                raise ValueError(
                    f"drop is true for {corner.sum():,} of {count:,} simulations, which leaves too "
                    "few. It must be true for the rows to leave out, not those to keep."
                )
            z, statistics = z[~corner], statistics[~corner]
        warnings = simulations.warnings
        screened = screen(model, z, statistics, warnings, noisy, posterior, unknowns)
        ok = np.isfinite(statistics).all(1)
        return TrainingSet(z, ok, statistics[ok][:, screened.kept], screened, noisy)

    def usual_schedule(self, n: int) -> Schedule:
        # Decay as a fixed prior on the weights, which matters less the more data there is.
        steps = int(np.clip(n / 40, 1000, 20_000))
        return Schedule(steps, 512, self.learning_rate, 1000 / n, muon=True)

    def train(
        self,
        loss: Loss,
        weights: Any,
        context: Any,
        data: tuple[np.ndarray, ...],
        rng: np.random.Generator,
        label: str,
        progress: bool,
        stacked: bool = False,
    ) -> tuple[Any, pd.DataFrame]:
        usual = self.usual_schedule(len(data[0]))
        given = {name: getattr(self, name) for name in ("steps", "batch_size", "patience")}
        schedule = replace(usual, stacked=stacked, **{k: v for k, v in given.items() if v})
        return train(
            loss, weights, context, data, self.validation, schedule, rng,
            label=label, progress=progress,
        )  # fmt: skip


def default_budget(model: BaseModel) -> int:
    """Creel's 20,000 for each parameter, and three times that where simulations are small.

    The extra goes to the corners of the prior, where a persistence parameter usually lies.
    """
    if isinstance(model, BlackBoxModel):
        each = 5000
    else:
        each = 60_000 if model.signature.batch_size >= 16 else 20_000
    return min(each * model.space.dimension, _MOST_BY_DEFAULT)
