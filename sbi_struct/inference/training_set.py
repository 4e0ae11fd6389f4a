"""Simulations from the prior, made ready for an estimator to learn from."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sbi_struct.core.errors import quoted
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.jitter import jitter
from sbi_struct.inference.misfit.stated import Stated
from sbi_struct.inference.noise import ignores_key, require_noise
from sbi_struct.inference.screening import Screen, screen
from sbi_struct.model.base import BaseModel
from sbi_struct.simulation.run import simulate_prior
from sbi_struct.simulation.simulations import Budget, Simulations

_MOST_BY_DEFAULT = 300_000
_LEAST_SIMULATIONS = 50
_MOST_KEPT = 500_000  # numbers, which add 4 MB to a file

DropRule = Callable[[pd.DataFrame], ArrayLike]


class TrainingSet(NamedTuple):
    z: np.ndarray  # the standard-normal coordinates of every simulation
    ok: np.ndarray  # which of them did not fail
    statistics: np.ndarray  # the kept statistics of those
    screen: Screen
    noisy: bool

    def take(self, rows: np.ndarray) -> "TrainingSet":
        """The simulations that a mask over all of them marks."""
        statistics = self.statistics[rows[self.ok]]
        return self._replace(z=self.z[rows], ok=self.ok[rows], statistics=statistics)

    def with_failures(self) -> Sample:
        statistics = np.full((len(self.z), self.statistics.shape[1]), np.nan)
        statistics[self.ok] = self.statistics
        return Sample(self.z, statistics)


def training_set(
    estimator: str,
    model: BaseModel,
    simulations: Budget,
    seed: int,
    progress: bool,
    posterior: bool = True,
    *,
    drop: DropRule | None = None,
    unknowns: int | None = None,
    stated: Stated | None = None,
) -> TrainingSet:
    """Simulate, unless runs are given, and set aside failed runs and useless statistics.

    Args:
        estimator: Its name, for messages.
        posterior: Whether it learns the statistics' noise. They then get any errors that they are
            allowed, and the screen keeps some of them.
        drop: The user's rule for corner datasets to leave out.
        unknowns: How many parameters are estimated, if not all.
        stated: The user's tolerances and untargeted statistics.
    """
    if simulations is None:
        simulations = default_budget(model)
    count = len(simulations) if isinstance(simulations, Simulations) else simulations
    if count < _LEAST_SIMULATIONS:
        raise ValueError(
            f"{estimator} needs at least {_LEAST_SIMULATIONS} simulations, and "
            f"thousands to be accurate; got {count}. GPSurrogate suits costly simulators."
        )
    if posterior:
        require_noise(model, estimator)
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
    screened = screen(
        model, z, statistics, simulations.warnings, noisy, posterior, unknowns, stated
    )
    ok = np.isfinite(statistics).all(1)
    kept = statistics[ok][:, screened.kept]
    if posterior:
        sds, warnings = jitter(model.space, z[ok], screened.blurred(kept, seed), screened.step)
        screened = replace(screened, jitter=sds, warnings=screened.warnings + warnings)
        kept = screened.blurred(kept, seed)
        rows = slice(_MOST_KEPT // (z.shape[1] + kept.shape[1]))
        first = TrainingSet(z, ok, kept, screened, noisy).with_failures().take(rows)
        screened = replace(screened, simulated=Sample(*map(np.array, first)))
    return TrainingSet(z, ok, kept, screened, noisy)


def default_budget(model: BaseModel) -> int:
    """Creel's 20,000 for each parameter, and three times that where simulations are small.

    The extra goes to the corners of the prior, where a persistence parameter usually lies.
    """
    each = 5000
    if model.traced:
        each = 60_000 if model.signature.batch_size >= 16 else 20_000
    return min(each * model.space.dimension, _MOST_BY_DEFAULT)


def dropped(rule: DropRule | None, model: BaseModel, statistics: np.ndarray) -> np.ndarray:
    """Which rows the user's rule, if any, calls corner datasets."""
    if rule is None:
        return np.zeros(len(statistics), bool)
    labels = model.signature.statistics.labels
    remedy = f"It gets a DataFrame of {quoted(labels)}, and must give True or False for each row."
    try:
        verdict = np.asarray(rule(pd.DataFrame(statistics, columns=labels, copy=True)))
    except Exception as error:
        raise ValueError(f"drop failed ({error!r}). {remedy}") from error
    if verdict.dtype != bool or verdict.shape != (len(statistics),):
        raise ValueError(f"drop returned {verdict.dtype} of shape {verdict.shape}. {remedy}")
    return verdict
