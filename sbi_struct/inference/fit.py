"""What every fit can do: infer, calibrate, refine and save."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, ModelError, heard, quoted, warn
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.seeds import child_seed
from sbi_struct.core.types import FilePath
from sbi_struct.inference import second_solution, storage
from sbi_struct.inference.confidence import calibrating
from sbi_struct.inference.confidence.learned import Inversion
from sbi_struct.inference.confidence.posterior_moments import QuickDraws
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.measured import Measured, describe_uncounted
from sbi_struct.inference.misfit.reporting import describe_stated
from sbi_struct.inference.misfit.stated import checked_names, places
from sbi_struct.inference.missing import suited
from sbi_struct.inference.reach import out_of_reach
from sbi_struct.inference.refine import OTHER_DATA, cut_off, narrowed
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.warnings import prior_warnings
from sbi_struct.model.base import BaseModel
from sbi_struct.model.observed import Observed
from sbi_struct.model.sizes import ModelOverSizes, require_within
from sbi_struct.model.solutions import accuracy_table, solver_note
from sbi_struct.results.answer import Answer
from sbi_struct.results.result import Result
from sbi_struct.results.sets import ConfidenceSets
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.identity import identity
from sbi_struct.simulation.simulations import Budget, Simulations
from sbi_struct.simulation.store import current, keeping, store_for
from sbi_struct.simulation.tally import counting

_LEAST_VERIFYING = 100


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


class Answered(NamedTuple):
    fit: "Fit"  # the one that was asked, or the same without statistics that the data lacks
    observed: np.ndarray
    answer: Answer


class Options(Protocol):
    """What a fit needs of the estimator that made it."""

    def fit(
        self, model: BaseModel, simulations: Budget = ..., seed: int = ..., progress: bool = ...
    ) -> "Fit": ...

    def fitted(self, model: BaseModel, simulations: Budget, seed: int, progress: bool) -> "Fit": ...

    def shared_budget(self, fit: "Fit", progress: bool) -> Budget: ...

    @property
    def restored(self) -> Callable[..., "Fit"]: ...

    def storable(self) -> tuple[object, list[str]]: ...


class Fit(ABC):
    """An estimator made ready for one model. `infer` never changes it.

    Attributes:
        model: The model that was fitted.
        estimator: The options that it was fitted with.
        warnings: What fitting found. Every result repeats these.
        diagnostics: Tables on the quality of the fit, by name.
    """

    refits_unasked = True  # for data that lacks a statistic
    datasets_at_once = 256  # that a study passes to `answers`; 1 where each is slow
    costly = False  # whether it is meant for simulators that can be run only a few times
    has_s_test = False  # whether it writes `s_sets`

    parts: dict[str, Any]  # all that was learned, as `BaseEstimator.learn` returned it
    origin: dict[str, Any]  # the arguments of `fit`
    identity: dict[str, Any] | None = None  # of the model, as a file holds it
    stored_parts: dict[str, Any] | None = None  # as an older file had them, which name its studies
    runs: Simulations | None = None  # that it was given
    calibration_runs: Simulations | None = None  # that `calibrated` was given
    notes: tuple[str, ...] = ()  # printed under every result

    def __init__(self, estimator: Options, model: BaseModel, screen: Screen) -> None:
        self.estimator, self.model = estimator, model
        self.robust = bool(getattr(estimator, "robust", False))  # whether the user asked for that
        self.warnings: list[str] = []
        self.diagnostics: dict[str, pd.DataFrame] = {}
        self.screen = screen
        self.reported = model  # with only the parameters that results hold
        self.refits: dict[tuple[str, ...], Fit] = {}  # by the statistics that they leave out

    def __repr__(self) -> str:
        return f"Fit({self.title}; {self.screen.simulations:,} simulations of {self.model!r})"

    def save(self, path: FilePath) -> None:
        """Write one file, which `ss.load(path, model)` opens. It holds no code and no dataset."""
        self.identity = self.identity or identity(self.model)
        options, lost = self.estimator.storable()
        told = {"origin": self.origin, "warnings": self.warnings + lost, "model": self.identity}
        learned = {"estimator": options, "parts": self.parts, "diagnostics": self.diagnostics}
        learned |= {"learned": self.model.learned} if self.model.learned else {}
        storage.save(path, self.model, told | learned)

    def at(self, n: int) -> "Fit":
        """For a fit on a model from `ss.over_sizes`, the same fit for samples of size `n` alone.

        Nothing is trained. Studies such as `ss.coverage` then simulate that size, and so does
        `calibrated`.
        """
        if self.screen.sizes is None or not isinstance(self.model, ModelOverSizes):
            raise ValueError("This fit is for one sample size. Fit a model from ss.over_sizes.")
        model = self.model.at(require_within(n, self.screen.sizes))
        return self.estimator.restored(
            model, self.parts, self.warnings, self.diagnostics, self.origin
        )

    def inherit_doubts(self) -> None:
        """Take over the model's warnings, and the errors of any policy that it rests on."""
        self.warnings = list(dict.fromkeys([*self.warnings, *self.model.warnings]))
        if accuracy := self.model.accuracy:
            self.diagnostics["solver"] = accuracy_table(accuracy)

    def shipping_recipe(self) -> tuple[Any, ...]:
        """How another process builds this fit again, without its compiled programs."""
        return self.estimator.restored, (self.model, self.parts, self.warnings, {}, self.origin)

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
            found = self.answer_for(row, seed, progress, verify=verify, budget=simulations)
        if verify:
            found.fit.allow_for_solver(found.observed, found.answer, seed, progress)
        result = found.fit.result(found.observed, found.answer, seed, covariance)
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
        batches: dict[Fit, list[tuple[Hashable, Observed]]] = {}
        for name, row in rows.items():
            try:
                fit, row = suited(self, row, progress)
            except DataError as error:
                raise DataError(f"In dataset {name!r}: {error}") from None
            batches.setdefault(fit, []).append((name, row))
        by_name: dict[Hashable, Any] = dict.fromkeys(rows)
        with progress_bar("Inferring", len(rows), progress) as bar:
            for fit, own in batches.items():
                for start in range(0, len(own), fit.datasets_at_once):
                    names, batch = zip(*own[start : start + fit.datasets_at_once], strict=True)
                    by_name |= zip(names, fit._results(batch, seed, verify), strict=True)
                    bar.update(len(batch))
        if warned := [name for name, result in by_name.items() if self._news(result)]:
            first = self._news(by_name[warned[0]])[0]
            count = f"{len(warned):,} of {len(rows):,} results have warnings"
            warn([f"{count}: {quoted(warned)}. Read each one's; the first is: {first}"])
        named = isinstance(statistics if datasets is None else datasets, Mapping)
        return by_name if named else list(by_name.values())

    def _results(self, rows: Sequence[Observed], seed: int, verify: bool) -> Iterator[Result]:
        observed = np.array([row.statistics for row in rows])[:, self.screen.kept]
        with counting() as tally, heard() as said:
            answers = self.answered(Batch(observed, [seed] * len(rows), verify=verify))
        in_common = tally.count - sum(answer.simulations for answer in answers)
        for answer, row in zip(answers, rows, strict=True):
            if refusal := self.refusal(row.statistics, answer):  # the other datasets are kept
                answer = Answer.none(self.reported.space, *refusal)
            answer.warnings[:0] = row.warnings + said
            answer.simulations += in_common // len(rows)
            answer.complete()
            if verify:
                self.allow_for_solver(row.statistics, answer, seed, False)
            yield self.result(row.statistics, answer, seed)

    def allow_for_solver(
        self, observed: np.ndarray, answer: Answer, seed: int, progress: bool
    ) -> None:
        """For real data, which the true solution made. A study's datasets come from this one."""
        estimates = partial(self.answers_like, answer, seed)
        second_solution.allow_for_solver(self.model, observed, answer, estimates, progress)

    def answers_like(self, answer: Answer, seed: int, statistics: np.ndarray) -> list[Answer]:
        """The answers at other rows of statistics, with this one's seed and covariance."""
        rows = statistics[:, self.screen.kept]
        budget = max(answer.simulations, self.screen.simulations)
        answers = self.answers(Batch(rows, [seed] * len(rows), answer.given, budget=budget))
        if not all(np.isfinite(one.estimate).all() for one in answers):
            raise ModelError(
                "Two solutions of the model differ so much that the estimator gives no estimate "
                "for the second. Solve the model more accurately, and fit again."
            )
        return answers

    def _news(self, result: Result) -> list[str]:
        """The result's warnings, less those that `fit` has raised already."""
        raised = list(map(storage.without_cause, self.warnings))
        return [message for message in result.warnings if message not in raised]

    def support_warnings(self, observed: np.ndarray, supported: bool) -> list[str]:
        """Warn if the observed statistics are unlike those that the fit learned from."""
        outside = self.screen.support_warnings(observed, self.allows_errors, supported)
        return outside if self.model.space.box is None else [f"{m} {OTHER_DATA}" for m in outside]

    def result(
        self, observed: np.ndarray, answer: Answer, seed: int, covariance: Any = None
    ) -> Result:
        """Label an answer, and add the warnings and notes that every estimator shares."""
        if (errors := self.diagnostics.get("solver")) is not None:
            answer.diagnostics["solver"] = errors
            answer.notes.append(solver_note(errors))
        describe_stated(answer, self.reported, self.screen, observed, seed)
        answer.notes += [*self.screen.notes, *self.notes]
        answer.simulations += self.screen.simulations
        explained = observed.copy()
        if answer.explained is not None:  # what a robust fit has discounted is not extrapolated
            explained[self.screen.kept] = answer.explained
        answer.warnings = [
            *self.warnings,
            # A program that only `infer` compiles is checked only then.
            *(message for message in self.model.warnings if message not in self.warnings),
            *self.support_warnings(explained, answer.supported),
            *answer.warnings,
            *prior_warnings(self.reported.space, answer),
        ]
        answer.warnings = list(map(storage.without_cause, answer.warnings))
        given = "" if covariance is None else ", with a given covariance"
        origin = self.made_by({"infer": f"seed {seed}{given}"})
        # Not the fit itself, whose compiled programs a list of results would keep alive.
        rebuild, arguments = self.shipping_recipe()
        origin |= {"rebuild": partial(rebuild, *arguments), "seed": seed}
        origin |= {"covariance": copy.deepcopy(covariance)}
        return Result(self.title, self.reported, observed, answer, origin)

    def made_by(self, later: dict[str, str]) -> dict[str, Any]:
        """What a report needs in order to say how something was made from this fit."""
        origin, steps = self.origin, {}
        while origin:  # back through each refine
            name = f"refine {origin['depth']}" if origin.get("depth") else "fit"
            steps[name] = f"seed {origin['seed']}, {_budget_in_words(origin)}"
            origin = origin.get("from", {})
        steps = {**dict(reversed(steps.items())), "Simulations": f"{self.screen.simulations:,}"}
        if options := self.origin.get("calibrated"):
            learned = f"seed {options['seed']}, {_budget_in_words(options)}"
            steps["calibrated"] = "the S test" if options["test"] == "S" else learned
            steps["calibrated"] += ", strict" * options["strict"]
        return {"estimator": self.estimator, "model": self.model, "steps": steps | later}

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
        with using(executor), keeping(store_for(store, self.model, self.origin["seed"])):
            fit = calibrating.calibrated(self, simulations, seed, test, strict, progress)
        warn(fit.origin["calibrated"]["warnings"])
        return fit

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
        row = Observed.of(self.model, data, statistics, covariance, clusters)
        with using(executor), keeping(store_for(store, self.model, self.origin["seed"])):
            fit, _, answer = self.answer_for(row, seed, progress)
            refined = fit.refined(answer, simulations, child_seed(seed, "refine"), progress)
            earlier = {"from": self.origin, "depth": self.origin.get("depth", 0) + 1}
            refined.origin |= {"seed": seed, **earlier}
            again = calibrating.calibrated_like(self, refined, progress)
        warn([message for message in again.warnings if message not in refined.warnings])
        return again

    def refined(self, answer: Answer, simulations: int | None, seed: int, progress: bool) -> "Fit":
        """Fit again on the part of the prior that this answer leaves plausible."""
        model = narrowed(self.model, answer, self.reported)
        return self.estimator.fit(model, simulations, seed, progress)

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
        model = self.model.copy_with(left_out=tuple(left_out))
        if simulations is None and (simulations := self.runs) is None:
            simulations = self.estimator.shared_budget(self, progress)
        fit = self.estimator.fitted(model, simulations, self.origin["seed"], progress)
        return calibrating.calibrated_like(self, fit, progress)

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
        """The whole answer for one dataset, and what it came from."""
        check_count("seed", seed, least=0)
        if row.covariance is not None:
            calibrating.check_covariance(self)
        fit, (observed, warnings, given) = suited(self, row, progress)
        kept, measured, covariance = fit.screen.kept, None, None
        if given is not None:
            measured = Measured.of(given, kept, fit.spare_moments)
            covariance = fit.screen.select_covariance(given.matrix)
            covariance = measured.widened(covariance) if measured else covariance
        degrees = measured.degrees if measured else np.inf
        verifying = verify, budget, rough
        batch = Batch(observed[None, kept], [seed], covariance, progress, degrees, *verifying)
        with counting() as tally, heard() as said:
            (answer,) = fit.answered(batch)
        if refusal := fit.refusal(observed, answer):
            raise DataError(" ".join(refusal))
        answer.simulations = tally.count
        answer.given, answer.measured = covariance, measured
        answer.warnings[:0] = warnings + said
        answer.complete()
        if measured:
            answer.notes.append(measured.note)
            answer.warnings += measured.warnings
        elif given is not None and given.clusters is None:
            describe_uncounted(answer, fit.spare_moments)
        return Answered(fit, observed, answer)

    def refusal(self, observed: np.ndarray, answer: Answer) -> list[str]:
        """Why there can be no answer for these statistics, if there cannot."""
        beyond = out_of_reach(self.reported.space, self.screen, observed, answer)
        if beyond or answer.refused:
            return beyond + answer.warnings * answer.refused
        if self.origin.get("depth") and (cut := cut_off(self.reported.space, answer)):
            edge = "reaches the edge of the region that this fit was refined to"
            return [f"The estimate of {quoted(cut)} {edge}, and is cut off there. {OTHER_DATA}"]
        return []

    @property
    def spare_moments(self) -> int:
        """How many more statistics than parameters are weighted by a given covariance's inverse."""
        return max(len(self.screen.kept) - self.model.space.dimension, 0)

    @property
    @abstractmethod
    def method(self) -> str:
        """The estimator and its main options, in words."""

    @property
    def allows_errors(self) -> bool:
        """Whether it discounts statistics that the model cannot match."""
        return self.robust

    @property
    def is_calibrated(self) -> bool:
        return "calibrated" in self.origin

    @property
    def title(self) -> str:
        return self.method + ", calibrated" * self.is_calibrated

    @property
    def quick_draws(self) -> QuickDraws | None:
        """Rough posterior draws of all the parameters from one pass of a net, if it has one."""
        return None

    @cached_property
    def inversion(self) -> Inversion:
        return calibrating.inversion_of(self)

    def s_sets(self, answer: Answer, strict: bool) -> ConfidenceSets:
        raise NotImplementedError

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        """What a study of these datasets should simulate once, for all of them."""
        return None

    def answered(self, batch: Batch) -> list[Answer]:
        """The `answers`, with their confidence sets if the fit is calibrated."""
        answers = self.answers(batch)
        if self.is_calibrated:
            calibrating.add_sets(self, answers, batch.observed, batch.covariance is not None)
        return answers

    def answers(self, batch: Batch) -> list[Answer]:
        """Estimate from each dataset of the batch.

        An answer depends on its own row and seed alone. Both `infer` and the studies call this,
        which is why they agree. A fit writes either this, to work in batches, or `answer`.
        """
        rows = zip(batch.observed, batch.seeds, strict=True)
        return [self.answer(*row, batch.covariance, batch.progress) for row in rows]

    def answer(
        self, observed: np.ndarray, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        """Estimate from one dataset's statistics."""
        raise NotImplementedError


def _budget_in_words(origin: dict[str, Any]) -> str:
    if origin["simulations"] is None:
        return "the default budget"
    if origin["simulations"] != "given":
        return f"{origin['simulations']:,} simulations"
    seed = origin.get("their_seed")
    return "given simulations" if seed is None else f"runs from ss.simulate with seed {seed}"
