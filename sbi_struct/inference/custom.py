"""The base class of an estimator that a user writes."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.codec import fields_of, record
from sbi_struct.core.errors import DataError, Notice, quoted
from sbi_struct.core.seeds import generator
from sbi_struct.inference.backend import Backend, Batch
from sbi_struct.inference.estimator import BaseEstimator, Learned
from sbi_struct.inference.local.likelihood import Method
from sbi_struct.inference.local.verify import Verification
from sbi_struct.inference.posterior import PosteriorBackend
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.training_set import training_set
from sbi_struct.model.base import BaseModel
from sbi_struct.model.frames import numbers, require_names
from sbi_struct.model.naming import named_matrix, named_vector
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.simulations import Budget, Simulations


@record("CustomEstimator")
class Described(NamedTuple):
    """A user's estimator as a file holds it. The name is only ever compared, never looked up."""

    name: str
    options: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Estimator(BaseEstimator[Any]):
    """Subclass this to add an estimator of your own.

    Make the subclass a frozen dataclass whose fields are its options, and write `train` and
    `estimate`. It then has `fit`, and its fits and results work like any others, with
    `ss.coverage`, `ss.calibration`, `ss.report`, `refine` and `save`. `ss.load(path, model,
    estimator=YourClass)` opens a saved one.
    """

    @abstractmethod
    def train(self, model: BaseModel, simulations: Simulations, rng: np.random.Generator) -> Any:
        """Do the work that needs no data, and return what `estimate` will need.

        Args:
            simulations: Draws from the prior, without failed runs and without constant or redundant
                statistics.
            rng: The source of any randomness, which the seed of `fit` sets.

        A fit can be saved if the result and the options are made of numbers, text, arrays and
        pandas tables, in any lists, tuples and dicts.
        """

    @abstractmethod
    def estimate(
        self, model: BaseModel, trained: Any, observed: pd.Series, rng: np.random.Generator
    ) -> pd.DataFrame | tuple[pd.Series, pd.DataFrame] | None:
        """Estimate the parameters from one dataset's statistics.

        Args:
            trained: What `train` returned. Do not change it.
            observed: The statistics, labelled like those that `train` saw.
            rng: The source of any randomness, which the seed of `infer` sets.

        Return independent posterior draws, as a DataFrame with the columns of
        `simulations.parameters`. Or return a point estimate and its covariance, as a Series and a
        DataFrame. Return None if these data have no estimate.
        """

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Any]:
        name = type(self).__name__
        if loose := set(vars(self)) - {field.name for field in fields(self)}:
            raise TypeError(
                f"{name} keeps {quoted(sorted(loose))} outside its fields, where reports and files "
                "would miss it. Decorate the class with @dataclass(frozen=True), declare each "
                "option as a field, and return anything else from train."
            )
        sample = training_set(name, model, simulations, seed, progress)
        theta = model.space.values_of(sample.z[sample.ok])
        usable = Simulations(
            pd.DataFrame(theta, columns=model.space.layout.labels),
            pd.DataFrame(sample.statistics, columns=sample.screen.labels),
        )
        trained = self.train(model, usable, generator(seed, "train"))
        return Learned(sample.screen, trained, {})

    def make_backend(self, model: BaseModel, screen: Screen, trained: Any) -> Backend:
        return _CustomBackend(self, model, screen, trained)

    def takes_discrete(self) -> bool:
        return True

    def storable(self) -> tuple[object, list[str]]:
        return Described(type(self).__name__, fields_of(self)), []


class _CustomBackend(PosteriorBackend):
    datasets_at_once = 16

    def __init__(
        self, estimator: Estimator, model: BaseModel, screen: Screen, trained: Any
    ) -> None:
        super().__init__(model, screen, trained)
        self._estimator = estimator

    @property
    def title(self) -> str:
        return type(self._estimator).__name__

    @property
    def verification(self) -> Verification:
        remedy = "Change the model, or use ss.estimate, which discounts what it cannot match."
        return Verification(Method(), takes_covariance=False, replaces=False, remedy=remedy)

    def answers(self, batch: Batch) -> list[Answer]:
        return list(map(self._answer, batch.observed, batch.seeds))

    def _answer(self, observed: np.ndarray, seed: int) -> Answer:
        space, source = self.model.space, f"The result of {self.title}.estimate"
        statistics = pd.Series(observed, self.screen.labels, copy=True)
        rng = generator(seed, "draws")
        found = self._estimator.estimate(self.model, self.trained, statistics, rng)
        if found is None:
            none = Notice("no-estimate", f"{self.title} gave no estimate for these data.")
            return Answer.none(space, none)
        if isinstance(found, tuple) and len(found) == 2:
            estimate = named_vector(found[0], space.layout, source)
            covariance = named_matrix(found[1], space.layout.labels, f"{source}: its covariance")
            return Answer(estimate, covariance, limits=space.bounds)
        if not isinstance(found, pd.DataFrame):
            raise TypeError(
                f"{source} is a {type(found).__name__}. Return a DataFrame of draws, a pair of an "
                "estimate and its covariance, or None."
            )
        require_names(labels := space.layout.labels, list(found), f"{source} has no column")
        if len(found) < 2:
            raise DataError(f"{source} has {len(found)} draws. Return two or more, or None.")
        values = np.column_stack(
            [numbers(found[k].to_numpy(), f"{source}, '{k}',") for k in labels]
        )
        z = space.scattered(np.nan_to_num(space.z_of_rows(values)), rng)
        answer = Answer.from_z(space, z[None], values=values[None])
        if (outside := ~space.contains(values)).any():
            message = (
                f"{outside.mean():.1%} of the draws of {self.title} lie outside the prior or "
                "break the constraint, so they are not a posterior. Drop such draws in estimate."
            )
            answer.warnings.append(Notice("draws-outside-prior", message))
        return answer
