"""What every fit can do: infer, calibrate, refine and save."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from sbi_struct.core.errors import DataError, Notice, quoted, warn
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed
from sbi_struct.core.types import FilePath
from sbi_struct.inference import answering, second_solution, storage
from sbi_struct.inference.backend import Answering, Backend, Batch, Tables
from sbi_struct.inference.confidence.calibrated import Calibrated, Calibration, calibrate
from sbi_struct.inference.misfit.robust import Robust
from sbi_struct.inference.misfit.stated import checked_names, places
from sbi_struct.inference.missing import Lacking
from sbi_struct.inference.origin import Origin, Spent
from sbi_struct.inference.posterior import PosteriorBackend, Verified
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.sizes import OverSizes, checked_size
from sbi_struct.inference.storage import Contents
from sbi_struct.model.base import BaseModel
from sbi_struct.model.observed import Observed
from sbi_struct.model.sizes import ModelOverSizes, require_within
from sbi_struct.model.solutions import accuracy_table, solver_note
from sbi_struct.results.answer import Answer
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.result import Result
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.identity import Identity, identity
from sbi_struct.simulation.run import check_budget
from sbi_struct.simulation.simulations import Budget, Simulations
from sbi_struct.simulation.store import current, keeping, store_for

_LEAST_VERIFYING = 100
_SIZES_KEPT = 16  # fits for single sample sizes


class Answered(NamedTuple):
    fit: "Fit"  # the one that was asked, or the same for the data's size and statistics
    observed: np.ndarray
    answer: Answer


class Options(Protocol):
    """What a fit needs of the estimator that made it."""

    def fitted(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> "Fit": ...

    def restored(self, model: BaseModel, contents: Contents) -> "Fit": ...

    def shared_budget(self, fit: "Fit", progress: bool) -> Budget: ...

    def allows_errors(self) -> bool | None: ...

    def storable(self) -> tuple[object, list[str]]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimator made ready for one model. `infer` never changes it.

    Attributes:
        model: The model that was fitted.
        estimator: The options that it was fitted with.
        warnings: What fitting found. Every result repeats these.
        diagnostics: Tables on the quality of the fit, by name.
    """

    estimator: Options
    backend: Backend
    origin: Origin
    own_warnings: list[str]  # without those of calibrating
    own_diagnostics: Tables
    sets: Calibrated | None = None
    runs: Simulations | None = None  # that it was given
    identity: Identity | None = None  # of the model, if a file held it
    notes: Sequence[str] = ()  # to print under every result
    _refits: dict[tuple[str, ...], "Fit"] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return f"Fit({self.title}; {self.screen.simulations:,} simulations of {self.model!r})"

    @property
    def model(self) -> BaseModel:
        return self.backend.model

    @property
    def screen(self) -> Screen:
        return self.backend.screen

    @property
    def calibration(self) -> Calibration | None:
        return None if self.sets is None else self.sets.calibration

    @property
    def warnings(self) -> list[str]:
        return self.own_warnings + (self.calibration.warnings if self.calibration else [])

    @property
    def diagnostics(self) -> Tables:
        return self.own_diagnostics | (self.calibration.diagnostics if self.calibration else {})

    @property
    def title(self) -> str:
        return self.backend.title if self.sets is None else f"{self.backend.title}, calibrated"

    @cached_property
    def answering(self) -> Answering:
        """The backend, within the features that wrap it."""
        if self.model.grid:
            return OverSizes(self.screen, lambda n: self.at(n).answering)
        if self.sets is not None:
            return self.sets
        plain, robust = self._taken_as_right(), self.estimator.allows_errors()
        if isinstance(plain, Verified) and robust is not False:
            return Robust(plain, always_reports=bool(robust))
        return plain

    def _taken_as_right(self) -> Answering:
        backend = self.backend
        return Verified(backend) if isinstance(backend, PosteriorBackend) else backend

    def infer(
        self,
        data: Any = None,
        seed: int = 0,
        *,
        statistics: Any = None,
        covariance: Any = None,
        clusters: float | None = None,
        verify: bool = True,
        simulations: int | None = None,
        progress: bool = True,
        executor: Any = None,
        store: FilePath | None = None,
    ) -> Result:
        """Estimate the parameters from one dataset.

        A posterior is verified by fresh simulations, which take over where the fit is off. Without
        a simulator, those that the fit kept serve, and an answer that they contradict is refused.

        Args:
            data: What `simulate` returns, or its twin in NumPy, pandas, polars or Arrow.
            statistics: In place of the data, its statistics as a dict or Series, which may be by
                group. One that is NaN is left out, with a warning.
            covariance: The sampling covariance of the statistics. By default it comes from the
                model.
            clusters: The number of clusters, or independent observations, that `covariance` was
                measured from. Intervals then allow for its noise. One from `ss.stats` knows it.
                `math.inf` says that it is exact.
            verify: False gives a posterior estimator's own answer, with no simulation, no test of
                the model and no measured error. For any estimator it leaves out the solver's error.
            simulations: The most that verifying may spend; by default as many as the fit did.
            executor: A Dask `Client` to simulate on.
            store: A folder that keeps the simulations, so that the same call can resume.

        Example:
            result = fit.infer(data)
            result.summary(level=0.9)
        """
        check_choice("verify", verify, (False, True))
        if simulations is not None:
            check_count("simulations", simulations, least=_LEAST_VERIFYING)
        row = Observed.of(self.model, data, statistics, covariance, clusters)
        with using(executor), keeping(store_for(store, self.model, seed) or current.get()):
            fit, observed, answer = self.answer_for(
                row, seed, progress, verify=verify, budget=simulations
            )
        if verify:
            fit.allow_for_solver(observed, answer, seed, progress)
        result = fit.result(observed, answer, seed, covariance)
        warn(self._news(result))
        return result

    def infer_many(
        self,
        datasets: Any = None,
        seed: int = 0,
        *,
        statistics: Any = None,
        verify: bool = True,
        progress: bool = True,
    ) -> list[Result] | dict[Any, Result]:
        """`infer` with this seed for each of many datasets, in batches.

        Args:
            datasets: A list of datasets, or a dict of them, which gives a dict of results.
            statistics: In place of those, a list or dict of statistics, or a DataFrame with a row
                for each dataset.
        """
        check_count("seed", seed, least=0)
        rows = Observed.of_each(self.model, datasets, statistics)
        groups: dict[Fit, list[Hashable]] = {}
        for name, row in rows.items():
            try:
                fit, rows[name] = self._for_data(row, progress)
            except DataError as error:
                raise DataError(f"In dataset {name!r}: {error}") from None
            groups.setdefault(fit, []).append(name)
        results: dict[Hashable, Any] = dict.fromkeys(rows)
        with progress_bar("Inferring", len(rows), progress) as bar:
            for fit, own in groups.items():
                for start in range(0, len(own), size := fit.backend.datasets_at_once):
                    names = own[start : start + size]
                    batch = [rows[name] for name in names]
                    results |= zip(names, fit._results(batch, seed, verify), strict=True)
                    bar.update(len(names))
        if warned := [name for name, result in results.items() if self._news(result)]:
            message = (
                f"{len(warned):,} of {len(rows):,} results have warnings: {quoted(warned)}. Read "
                f"each one's; the first is: {self._news(results[warned[0]])[0]}"
            )
            warn([Notice("several-results", message)])
        named = isinstance(statistics if datasets is None else datasets, Mapping)
        return results if named else list(results.values())

    def at(self, n: int) -> "Fit":
        """For a fit on a model from `ss.over_sizes`, the same fit for samples of size `n` alone.

        Nothing is trained. Studies such as `ss.coverage` then simulate that size, and so does
        `calibrated`.
        """
        if self.screen.sizes is None or not isinstance(self.model, ModelOverSizes):
            raise ValueError("This fit is for one sample size. Fit a model from ss.over_sizes.")
        return self._at(self.model, require_within(n, self.screen.sizes))

    @cached_property
    def _at(self) -> Callable[[ModelOverSizes, int], "Fit"]:
        @lru_cache(_SIZES_KEPT)
        def at(model: ModelOverSizes, n: int) -> Fit:
            return replace(self, backend=self.backend.at(model.at(n)), runs=None, identity=None)

        return at

    def calibrated(
        self,
        simulations: Budget = None,
        seed: int = 0,
        *,
        strict: bool = False,
        test: str | None = None,
        progress: bool = True,
        executor: Any = None,
        store: FilePath | None = None,
    ) -> "Fit":
        """A fit whose intervals cover at every true value, and not only on average over the prior.

        Its results keep their estimates, sds and draws. Their intervals hold the values that a test
        does not reject, with critical values that are learned as functions of all the parameters
        (Dalmasso et al. 2024; Masserano et al. 2023). They also offer `test`, `confidence_set` and
        `region`.

        Args:
            simulations: A count, or fresh runs from `ss.simulate`. By default it is 60% of the
                fit's count if that has a net from statistics to parameters, and otherwise the
                default count of `NNE`, of which half trains such a net.
            strict: Also allow for values of the other parameters that the data makes unlikely, as
                in far corners of the prior. The sets are wider, and take twice as long.
            test: "learned", or for a point estimator "S", which gives the S sets of Stock and
                Wright (2000) and learns nothing in advance. The S test also takes over if the
                simulator has no noise, or if `infer` is given a covariance.
            executor: A Dask `Client` to simulate on.
            store: A folder that keeps the simulations, so that the same call can resume.

        Example:
            result = fit.calibrated().infer(data)
            result.summary(level=0.9)
            result.test({"mu": 0.0})
        """
        if self.model.grid:
            raise ValueError("Critical values are for one sample size. Use fit.at(n).calibrated().")
        if self.estimator.allows_errors():
            raise ValueError(
                "Calibrated sets cover the true value of a model that is right, and robust=True "
                "allows that there is none. Fit without it, and state the errors that you allow "
                "with the options tolerance or untargeted."
            )
        if self.backend.quick_draws is not None and self._was_trained_on(simulations):
            raise ValueError(
                "The fit's net was trained on these simulations, so they would flatter it. Make "
                "others, with another seed of ss.simulate."
            )
        with using(executor), keeping(store_for(store, self.model, self.origin.seed)):
            given = simulations, seed, test, strict, progress
            sets = calibrate(self._taken_as_right(), self.backend, *given)
        warn(sets.calibration.warnings)
        return replace(self, sets=sets, origin=replace(self.origin, study_name=None))

    def _was_trained_on(self, runs: Budget) -> bool:
        spent = self.origin.spent
        seed = spent.their_seed if spent.given else spent.seed
        seeded_alike = isinstance(runs, Simulations) and seed is not None and runs.seed == seed
        return seeded_alike or (runs is not None and runs is self.runs)

    def refine(
        self,
        data: Any = None,
        simulations: int | None = None,
        seed: int = 0,
        *,
        statistics: Any = None,
        covariance: Any = None,
        clusters: int | None = None,
        progress: bool = True,
        executor: Any = None,
        store: FilePath | None = None,
    ) -> "Fit":
        """A new fit, with a fresh budget spent on the part of the prior that the data leaves.

        The new fit targets the same posterior more accurately, for these data only. Its `model`
        draws from the narrowed prior. The arguments are those of `infer` and of `fit`.

        Example:
            result = fit.refine(data).infer(data)
        """
        if isinstance(simulations, Simulations):
            raise ValueError("refine chooses where to simulate, so simulations must be a count.")
        if simulations is not None:
            check_budget(self.model, simulations)
        row = Observed.of(self.model, data, statistics, covariance, clusters)
        with using(executor), keeping(store_for(store, self.model, self.origin.seed)):
            fit, _, answer = self.answer_for(row, seed, progress)
            model, tables, warnings = fit.backend.narrowed(answer, progress)
            new = self._again(model, simulations, child_seed(seed, "refine"), progress)
        earlier = *self.origin.refined_from, self.origin.spent
        origin = replace(new.origin, spent=Spent.of(seed, simulations), refined_from=earlier)
        warn(new.warnings + warnings)
        return replace(new, origin=origin, own_diagnostics=new.own_diagnostics | tables)

    def without(
        self, statistics: str | Sequence[str], simulations: Budget = None, progress: bool = True
    ) -> "Fit":
        """The same fit, made again with these statistics left out, for data that lacks them.

        Args:
            simulations: A count, or runs from `ss.simulate`; by default those of this fit.

        Example:
            result = fit.without(["wage[3]"]).infer(data)
        """
        layout = self.screen.layout
        gone = places(layout, checked_names("statistics", statistics), "without")
        left_out = dict.fromkeys([*self.model.left_out, *(layout.labels[j] for j in gone)])
        if simulations is None and (simulations := self.runs) is None:
            simulations = self.estimator.shared_budget(self, progress)
        model = self.model.copy_with(left_out=tuple(left_out))
        new = self._again(model, simulations, self.origin.seed, progress)
        return replace(new, origin=replace(new.origin, refined_from=self.origin.refined_from))

    def _again(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> "Fit":
        """A fit of another model that is made, and calibrated, as this one was."""
        new = self.estimator.fitted(model, simulations, seed, progress)
        new = replace(new, backend=self.backend.with_own_options(new.backend))
        if self.sets is None:
            return new
        spent, strict, tests = self.sets.calibration[:3]
        budget = self.sets.runs if spent.given and model.space.box is None else spent.count
        given = budget, spent.seed, "S" if tests is None else "learned", strict, progress
        return replace(new, sets=calibrate(new._taken_as_right(), new.backend, *given))

    def save(self, path: FilePath) -> None:
        """Write one file, which `ss.load(path, model)` opens. It holds no code and no dataset."""
        options, lost = self.estimator.storable()
        contents = self.contents._replace(warnings=self.own_warnings + lost)
        storage.save(path, self.model, self.identity or identity(self.model), options, contents)

    @property
    def contents(self) -> Contents:
        own = self.origin, self.own_warnings, self.own_diagnostics, self.calibration
        return Contents(self.screen, self.backend.trained, *own)

    def with_calibration(self, calibration: Calibration | None) -> "Fit":
        """The fit with tests that were learned before, or with none."""
        sets = calibration and Calibrated(self._taken_as_right(), self.backend, calibration)
        return replace(self, sets=sets or None)

    def with_solver_errors(self) -> "Fit":
        """The fit with its model's warnings, and the errors of any policy that it rests on."""
        warnings = list(dict.fromkeys([*self.own_warnings, *self.model.warnings]))
        tables = {"solver": accuracy_table(errors)} if (errors := self.model.accuracy) else {}
        return replace(self, own_warnings=warnings, own_diagnostics=self.own_diagnostics | tables)

    def shipping_recipe(self) -> tuple[Any, ...]:
        """How another process builds this fit again, without its compiled programs."""
        return self.estimator.restored, (self.model, self.contents._replace(diagnostics={}))

    def provenance(self, step: str, words: str, seed: int, covariance: Any = None) -> Provenance:
        """Of something that this further step has made from the fit."""
        steps = self.origin.steps() | {"Simulations": f"{self.screen.simulations:,}"}
        if self.calibration is not None:
            steps["calibrated"] = str(self.calibration)
        restore, arguments = self.shipping_recipe()
        rest = partial(restore, *arguments), seed, copy.deepcopy(covariance)
        return Provenance(self.estimator, self.model, steps | {step: words}, *rest)

    def answer_for(
        self,
        row: Observed,
        seed: int,
        progress: bool,
        *,
        verify: bool = True,
        budget: int | None = None,
        rough: bool = False,
    ) -> Answered:
        """The whole answer for one dataset, and what it came from. A refusal is raised."""
        check_count("seed", seed, least=0)
        fit, row = self._for_data(row, progress)
        options = Batch(np.empty(0), [seed], None, progress, np.inf, verify, budget, rough)
        (answer,) = answering.answers_for(fit.answering, fit.backend, fit.origin, [row], options)
        if answer.refused:
            raise DataError(" ".join(answer.warnings))
        return Answered(fit, row.statistics, answer)

    def _for_data(self, row: Observed, progress: bool) -> tuple["Fit", Observed]:
        """The fit for the data's sample size, made again without any statistic that it lacks."""
        n = checked_size(self.model, self.screen, row.statistics)
        fit, lacking = self.at(n) if n and self.model.grid else self, Lacking.of(self.screen, row)
        row = row._replace(warnings=[*row.warnings, *lacking.warnings])
        if not lacking.in_use:
            return fit, row
        lacking.require_enough(fit.screen, fit.backend.reported.space.dimension)
        able = fit.model.simulate is not None or fit.runs is not None
        if not able or (lacking.missing and fit.backend.amortized):
            raise lacking.refusal(type(fit.estimator).__name__, able)
        if lacking.names not in fit._refits:
            fit._refits[lacking.names] = fit.without(lacking.names, None, progress)
        return fit._refits[lacking.names], row

    def _results(self, rows: Sequence[Observed], seed: int, verify: bool) -> list[Result]:
        """A dataset that is refused gets a result without an estimate, so the others are kept."""
        options, results = Batch(np.empty(0), [seed] * len(rows), verify=verify), []
        answers = answering.answers_for(self.answering, self.backend, self.origin, rows, options)
        for row, answer in zip(rows, answers, strict=True):
            if verify:
                self.allow_for_solver(row.statistics, answer, seed, False)
            results.append(self.result(row.statistics, answer, seed))
        return results

    def allow_for_solver(
        self, observed: np.ndarray, answer: Answer, seed: int, progress: bool
    ) -> None:
        """For real data, which the true solution made. A study's datasets come from this one."""
        estimates = partial(self.answers_like, answer, seed)
        second_solution.allow_for_solver(self.model, observed, answer, estimates, progress)

    def answers_like(self, answer: Answer, seed: int, statistics: np.ndarray) -> list[Answer]:
        """The answers at other rows of statistics, with this one's seed and covariance."""
        inner = self.answering if self.sets is None else self.sets.inner
        budget = max(answer.simulations, self.screen.simulations)
        return answering.answers_like(inner, statistics[:, self.screen.kept], answer, seed, budget)

    def result(
        self, observed: np.ndarray, answer: Answer, seed: int, covariance: Any = None
    ) -> Result:
        """Label an answer, and add the fit's own warnings and notes."""
        if (errors := self.own_diagnostics.get("solver")) is not None:
            answer.diagnostics["solver"] = errors
            answer.notes.append(solver_note(errors))
        discounts = isinstance(self.answering, Robust) or bool(self.estimator.allows_errors())
        answering.describe(answer, self.backend, observed, seed, discounts)
        answer.notes += self.notes
        # A program that only `infer` compiles is checked only then, so the model's are read again.
        answer.warnings[:0] = dict.fromkeys([*self.warnings, *self.model.warnings])
        words = f"seed {seed}" if covariance is None else f"seed {seed}, with a given covariance"
        made = self.provenance("infer", words, seed, covariance)
        return Result(self.title, self.backend.reported, observed, answer, made)

    def _news(self, result: Result) -> list[str]:
        """The result's warnings, less those that `fit` has raised already."""
        return [message for message in result.warnings if message not in self.warnings]
