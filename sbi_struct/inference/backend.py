"""The one interface between a fit and a method: from a batch of statistics to their answers.

An estimator supplies a `Backend`. The other features wrap it, and have the same interface:

    Verified(backend)           checks a posterior by simulations at the data (`posterior.py`);
    Robust(Verified(backend))   allows errors where the model does not fit (`misfit/robust.py`);
    Calibrated(...)             adds confidence sets (`confidence/calibrated.py`);
    OverSizes(...)              hands each dataset to the fit for its sample size (`sizes.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.inference.confidence.posterior_moments import QuickDraws
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.refine import narrowed
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.results.answer import Answer

Tables = dict[str, pd.DataFrame]


class Batch(NamedTuple):
    """Datasets to estimate from."""

    observed: np.ndarray  # a row of the statistics in use for each
    seeds: Sequence[int]
    covariance: np.ndarray | None = None  # the user's
    progress: bool = False
    degrees: float = np.inf  # of freedom behind that covariance
    verify: bool = True
    budget: int | None = None  # of simulations for each dataset; by default the fit's own count
    rough: bool = False  # whether it is enough to find where each posterior lies
    shared: Sample | None = None  # simulations that a study has made for all its datasets

    def take(self, rows: np.ndarray) -> "Batch":
        return self._replace(observed=self.observed[rows], seeds=[self.seeds[i] for i in rows])


class Answering(ABC):
    """Both `infer` and the studies call `answers`, which is why they agree."""

    @abstractmethod
    def answers(self, batch: Batch) -> list[Answer]:
        """Estimate from each dataset. An answer depends on its own row and seed alone."""

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        """What a study of these datasets should simulate once, for all of them."""
        return None


class Narrowed(NamedTuple):
    """A model whose prior is cut to what one answer leaves plausible, and what that showed."""

    model: BaseModel
    tables: Tables
    warnings: list[str]


class Backend(Answering):
    """A method, made ready for one model.

    Attributes:
        trained: All that the estimator learned, as a record that a file can hold.
        reported: The model with only the parameters that results hold.
    """

    amortized: ClassVar[bool] = False  # whether its training is the main cost, and not to repeat
    costly: ClassVar[bool] = False  # whether it is for simulators that can run only a few times
    datasets_at_once = 256  # that a study passes to `answers`; 1 where each is slow

    def __init__(self, model: BaseModel, screen: Screen, trained: Any) -> None:
        self.model, self.screen, self.trained = model, screen, trained
        self.reported = model

    @property
    @abstractmethod
    def title(self) -> str:
        """The estimator and its main options, in words."""

    @property
    def spare_moments(self) -> int:
        """How many more statistics than parameters are weighted by a given covariance's inverse."""
        return max(len(self.screen.kept) - self.model.space.dimension, 0)

    @property
    def quick_draws(self) -> QuickDraws | None:
        """Rough posterior draws of all the parameters from one pass of a net, if it has one."""
        return None

    def refusal(self, observed: np.ndarray, answer: Answer) -> list[str]:
        """Any reason of this method's own that there can be no answer for these statistics."""
        return []

    def narrowed(self, answer: Answer, progress: bool) -> Narrowed:
        return Narrowed(narrowed(self.model, answer, self.reported), {}, [])

    def at(self, model: BaseModel) -> "Backend":
        """The same for the model of one of its sample sizes."""
        raise NotImplementedError

    def with_own_options(self, refitted: "Backend") -> "Backend":
        """The estimator's new backend, with any options that were given to this one later."""
        return refitted


def titled(name: str, *details: str, robust: bool | None) -> str:
    """A backend's title. Details that are empty are left out."""
    return f"{name} ({', '.join(filter(None, [*details, 'robust' if robust else '']))})"
