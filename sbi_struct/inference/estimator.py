"""What every estimator has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from sbi_struct.core.errors import ModelError, heard, quoted, warn
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.core.types import FilePath
from sbi_struct.inference.backend import Backend, Tables
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.misfit.stated import Stated, checked_names, checked_tolerance
from sbi_struct.inference.noise import require_sound_draws
from sbi_struct.inference.origin import Origin, Spent
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.storage import Contents
from sbi_struct.inference.training_set import default_budget
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.identity import model_behind
from sbi_struct.simulation.run import check_budget, checked_model, simulate_prior
from sbi_struct.simulation.simulations import Budget, Simulations
from sbi_struct.simulation.store import current, keeping, store_for, with_stored_policies

_LOCAL_EACH = 6000  # simulations for each parameter

Trained = TypeVar("Trained")  # an estimator's own record, whose fields are part of the file format


class Learned(NamedTuple, Generic[Trained]):
    screen: Screen
    trained: Trained
    diagnostics: Tables


@dataclass(frozen=True, kw_only=True)
class BaseEstimator(ABC, Generic[Trained]):
    """An immutable set of options, from which `fit` makes a `Fit`.

    A subclass writes `learn`, which returns plain data, and `make_backend`, which answers from
    those. So a new fit, a loaded one and one on a cluster are made the same way.
    """

    gives_posterior: ClassVar[bool] = True
    fit_class: ClassVar[type[Fit]] = Fit

    def fit(
        self,
        model: BaseModel,
        simulations: Budget = None,
        seed: int = 0,
        progress: bool = True,
        *,
        executor: Any = None,
        store: FilePath | None = None,
        batch_size: int | None = None,
    ) -> Fit:
        """Do all the work that needs no observed data.

        Args:
            simulations: A count of datasets to simulate, or runs from `ss.simulate`. By default
                a count is chosen from the number of parameters.
            executor: A Dask `Client` to simulate on.
            store: A folder that keeps the simulations as they finish, as for `ss.simulate`. After
                an interruption the same call resumes.
            batch_size: Simulations in one compiled call, here and in the fit's later work; by
                default as many as suit the device.

        Example:
            fit = ss.NNE().fit(model, simulations=50_000, seed=1)
        """
        model = with_stored_policies(store, checked_model(model))
        check_count("seed", seed, least=0)
        if simulations is not None and not isinstance(simulations, Simulations):
            if isinstance(simulations, Mapping) or np.ndim(simulations):
                raise ValueError(
                    "The second argument of fit is a count of simulations, or runs from "
                    "ss.simulate. Observed data goes to infer, as in fit(model).infer(data)."
                )
            check_budget(model, simulations)
        if model.simulate is None:
            if not isinstance(simulations, Simulations):
                raise ModelError(NO_SIMULATOR)
            self.check_without_simulator()
            model = simulations.described(model)
        elif isinstance(simulations, Simulations):
            model = model_behind(simulations, model)
        if batch_size is not None:
            check_count("batch_size", batch_size)
            model = model.copy_with(wanted_batch=batch_size)
        # Without a store of its own, a fit within `refine` shares that one's.
        with using(executor), keeping(store_for(store, model, seed) or current.get()):
            fit = self.fitted(model, simulations, seed, progress)
        warn(fit.warnings)
        return fit

    def fitted(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> Fit:
        """`fit`, for arguments that have been checked. It raises no warning."""
        self.check_prior(model)
        require_sound_draws(model)
        with heard() as said:
            screen, trained, diagnostics = self.learn(model, simulations, seed, progress)
        origin = Origin(Spent.of(seed, simulations), model.left_out)
        contents = Contents(screen, trained, origin, screen.warnings + said, diagnostics)
        runs = simulations if isinstance(simulations, Simulations) else None
        return replace(self.restored(model, contents), runs=runs).with_solver_errors()

    @abstractmethod
    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Trained]:
        """All that was learned, as values that a file can hold, and the tables about it."""

    @abstractmethod
    def make_backend(self, model: BaseModel, screen: Screen, trained: Trained) -> Backend:
        """What answers from that."""

    def restored(self, model: BaseModel, contents: Contents) -> Fit:
        screen, trained, origin, warnings, diagnostics, calibration = contents
        if origin.left_out != model.left_out:
            model = model.copy_with(left_out=origin.left_out)
        backend = self.make_backend(model, screen, trained)
        fit = self.fit_class(self, backend, origin, list(warnings), dict(diagnostics))
        return fit.with_calibration(calibration)

    def allows_errors(self) -> bool | None:
        """The option `robust`, where there is one."""
        return False

    def check_prior(self, model: BaseModel) -> None:
        """Refuse a discrete parameter or a range of sample sizes, unless this estimator can."""
        if model.grid and not self.takes_sizes():
            raise ModelError(
                f"{type(self).__name__} needs one sample size, with these options. Use NNE or NPE "
                "for the whole range, or fit model.at(n)."
            )
        if model.space.levels and not self.takes_discrete():
            raise ModelError(
                f"{type(self).__name__} needs statistics that move smoothly with the parameters, "
                f"and {quoted(model.space.levels)} is discrete. Use NNE or NPE, which give its "
                "probabilities, or hold it at each value in turn with model.fix."
            )

    def takes_discrete(self) -> bool:
        return False

    def takes_sizes(self) -> bool:
        return False

    def storable(self) -> tuple[object, list[str]]:
        """These options as a file can hold them, and warnings about any that it cannot."""
        return self, []

    def shared_budget(self, fit: Fit, progress: bool) -> Budget:
        """The budget with which to make several more fits like this one: its simulations again."""
        if fit.model.simulate is None:
            raise ModelError(f"{NO_SIMULATOR} Pass those runs as simulations=.")
        return simulate_prior(fit.model, fit.screen.simulations, fit.origin.seed, progress)

    def local_budget(self, model: BaseModel, most: int | None) -> int | None:
        """What `estimate` trains on, for a prior that it has narrowed; None for the default."""
        usual = min(default_budget(model), _LOCAL_EACH * model.space.dimension)
        return min(usual, most or usual)

    def pilot_budget(self, model: BaseModel, most: int | None) -> int | None:
        """What `estimate` gives to a point estimator's `fit`, out of the most that it may spend."""
        return None if most is None else min(default_budget(model) // 3, most // 2)

    def simulates_later(self) -> str | None:
        """If `infer` runs the simulator, the options with which it would not; otherwise None."""
        return None

    def check_without_simulator(self) -> None:
        if remedy := self.simulates_later():
            raise ModelError(
                f"{type(self).__name__} runs the simulator in infer, and this model has none. "
                f"Give the whole model, or fit with {remedy}."
            )


@dataclass(frozen=True, kw_only=True)
class MisfitOptions:
    """The options on misfit that all six estimators take. A user's class keeps these names free."""

    robust: bool | None = None
    tolerance: Mapping[str, Any] | None = None
    untargeted: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("robust", self.robust, (None, False, True))
        if self.tolerance is not None:
            object.__setattr__(self, "tolerance", checked_tolerance(self.tolerance))
        if self.untargeted is not None:
            object.__setattr__(self, "untargeted", checked_names("untargeted", self.untargeted))

    def allows_errors(self) -> bool | None:
        return self.robust

    def stated(self, model: BaseModel) -> Stated:
        return Stated.of(model.signature.statistics, self.tolerance, self.untargeted)
