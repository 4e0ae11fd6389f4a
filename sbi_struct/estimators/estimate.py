"""One call from a model and its data to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_struct.core.errors import ModelError, quoted, warn
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import child_seed
from sbi_struct.core.types import FilePath
from sbi_struct.estimators.npe.estimator import NPE
from sbi_struct.inference.backend import Backend, Batch
from sbi_struct.inference.estimator import BaseEstimator, Learned, MisfitOptions
from sbi_struct.inference.fit import Answered
from sbi_struct.inference.local.rounds import search_size
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.method import weight_on_errors
from sbi_struct.inference.posterior import PosteriorBackend
from sbi_struct.inference.refine import cut_off, narrowed
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.training_set import default_budget, training_set
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.model.observed import Observed
from sbi_struct.model.sizes import ModelOverSizes
from sbi_struct.results.answer import Answer
from sbi_struct.results.result import Result
from sbi_struct.simulation.cluster import using
from sbi_struct.simulation.run import check_budget, checked_model, simulate_prior
from sbi_struct.simulation.simulations import Budget, Simulations
from sbi_struct.simulation.store import keeping, store_for, with_stored_policies
from sbi_struct.simulation.tally import Tally, counting

_LEAST_BUDGET = 200
_TRIALS = 4  # calls of a simulator that learn the form of its outputs, and are not counted
_MOST_WITHOUT_A_NET, _LEAST_FOR_A_NET = 0.1, 40_000  # an error in sds, and simulations
_TRAINING_SHARE = 0.7  # of what is left; the rest verifies
_LEAST_WORKING = 50  # simulations in the pilot


@dataclass(frozen=True, kw_only=True)
class LocalRegression(MisfitOptions, BaseEstimator[Sample]):
    """The default of `estimate`. It learns nothing in advance: a pilot of the prior starts it."""

    noisy: bool = True  # whether the sampling noise comes from the model

    def learn(
        self, model: BaseModel, simulations: Budget, seed: int, progress: bool
    ) -> Learned[Sample]:
        given = "ss.estimate", model, simulations, seed, progress, self.noisy
        sample = training_set(*given, stated=self.stated(model))
        return Learned(sample.screen, sample.with_failures(), {})

    def make_backend(self, model: BaseModel, screen: Screen, trained: Sample) -> Backend:
        return _FromPilot(model, screen, trained)

    def takes_discrete(self) -> bool:
        return True


class _FromPilot(PosteriorBackend):
    """It has no answer of its own, so verifying does all the work."""

    datasets_at_once = 16
    title = "Local regression"

    def verifying_budget(self, asked: int | None) -> int:
        return default_budget(self.model) if asked is None else asked

    def answers(self, batch: Batch) -> list[Answer]:
        answers = [Answer.none(self.model.space) for _ in batch.seeds]
        for answer in answers:
            answer.simulated = self.trained
        return answers


@dataclass(frozen=True)
class _Work:
    """The steps of one estimate, which share a budget."""

    model: BaseModel
    row: Observed
    seed: int
    progress: bool
    tally: Tally

    @property
    def left(self) -> int | None:
        return None if self.tally.most is None else self.tally.most - self.tally.count

    def by_regression(self, options: dict[str, Any], rough: bool = False) -> Answered:
        """With `rough`, only where the posterior lies, for part of the budget."""
        local = LocalRegression(noisy=self.row.covariance is None, **options)
        fit = local.fitted(self.model, self._pilot(), self.seed, self.progress)
        budget = self.left and self.left // (3 if rough else 1)
        return fit.answer_for(self.row, self.seed, self.progress, budget=budget, rough=rough)

    def needs_a_net(self, answer: Answer) -> bool:
        """Whether the regressions' error is too large, and there are simulations to train on.

        A net can take no covariance, and knows nothing of data that the model does not fit.
        """
        spare = self.left or default_budget(self.model) - self.tally.count
        misfit = weight_on_errors(answer.p_value) > 0
        able = self.row.covariance is None and not misfit and self.left != 0
        return able and spare > _LEAST_FOR_A_NET and answer.error.max() > _MOST_WITHOUT_A_NET

    def trained_near(
        self, estimator: BaseEstimator, first: Answered, count: int | None
    ) -> Answered:
        """The estimator's verified answer, from the part of the prior that `first` leaves.

        If that part turns out to cut the posterior off, `first` goes on with the whole prior.
        """
        near = narrowed(first.fit.model, first.answer, first.fit.model)
        fit = estimator.fitted(near, count, child_seed(self.seed, "near the data"), self.progress)
        found = fit.answer_for(self.row, self.seed, self.progress, budget=self.left)
        if not (cut := cut_off(found.fit.backend.reported.space, found.answer)):
            return found
        first = first.fit.answer_for(self.row, self.seed, self.progress, budget=self.left)
        first.answer.notes.append(
            f"{found.fit.title} was set aside, since its region cut off {quoted(cut)}."
        )
        return first

    def _pilot(self) -> Simulations:
        """Draws from the prior: one round's worth, or more if few of them work."""
        model, budget = self.model, self.left or default_budget(self.model)
        count = search_size(model.space.dimension + len(model.signature.statistics), budget)
        count = min(max(count, _LEAST_WORKING), budget // 2)
        runs = simulate_prior(model, count, self.seed, self.progress)
        working = np.isfinite(runs.statistics_for(model)).all(1).sum()
        if working >= count / 4:
            return runs
        count = min(count**2 // (2 * working + 1), budget // 3)
        return simulate_prior(model, count, self.seed, self.progress)


def estimate(
    model: BaseModel,
    data: Any = None,
    estimator: BaseEstimator | None = None,
    *,
    statistics: Any = None,
    covariance: Any = None,
    clusters: float | None = None,
    simulations: int | None = None,
    seed: int = 0,
    progress: bool = True,
    store: FilePath | None = None,
    executor: Any = None,
    robust: bool | None = None,
    tolerance: Mapping[str, Any] | None = None,
    untargeted: Sequence[str] | None = None,
) -> Result:
    """Estimate a model from one dataset, with simulations spent where the data puts it.

    Rounds of simulations close in on the posterior, and stop when its measured error is small.
    The result states that error, and tests whether the model fits.

    Args:
        data: What `simulate` returns, or its twin in NumPy, pandas, polars or Arrow.
        estimator: By default, regressions of the statistics on the parameters, and `NPE` if their
            error stays above a tenth of an sd. `NNE`, `NPE`, `NeuralMSM` and `GPSurrogate` are
            trained on the part of the prior that those regressions leave plausible. A point
            estimator just runs.
        statistics: With `covariance` and `clusters`, as for `Fit.infer`.
        simulations: The most datasets to simulate, in all. By default it is the count that `NNE`
            would train on, of which a small part is usually needed.
        store: A folder that keeps the simulations as they finish. After an interruption the same
            call resumes.
        executor: A Dask `Client` to simulate on.
        robust: With `tolerance` and `untargeted`, as for `NNE`. An `estimator` takes its own.

    Example:
        result = ss.estimate(model, data)
        print(result, result.error, result.simulations)
    """
    options: dict[str, Any] = {"robust": robust, "tolerance": tolerance, "untargeted": untargeted}
    model = with_stored_policies(store, checked_model(model))
    _check(model, estimator, simulations, seed, options)
    row = Observed.of(model, data, statistics, covariance, clusters)
    if isinstance(model, ModelOverSizes):
        model = model.at(row.statistics[model.signature.size_column].item())
    most = None if simulations is None else simulations - _TRIALS
    with using(executor), keeping(store_for(store, model, seed)), counting(most) as tally:
        work = _Work(model, row, seed, progress, tally)
        if estimator is None:
            found = work.by_regression(options)
            if work.needs_a_net(found.answer):
                spare = min(work.left or np.inf, default_budget(model))
                found = work.trained_near(NPE(**options), found, int(_TRAINING_SHARE * spare))
        elif estimator.gives_posterior:
            estimator.check_prior(model)
            if isinstance(estimator, MisfitOptions):
                options = {name: getattr(estimator, name) for name in options}
            found = work.by_regression(options, rough=True)
            count = estimator.local_budget(model, work.left and int(_TRAINING_SHARE * work.left))
            found = work.trained_near(estimator, found, count)
        else:
            count = estimator.pilot_budget(model, most)
            found = estimator.fitted(model, count, seed, progress).answer_for(row, seed, progress)
    fit, observed, answer = found
    answer.simulations = tally.count - fit.screen.simulations
    fit.allow_for_solver(observed, answer, seed, progress)
    result = fit.result(observed, answer, seed, covariance)
    warn(result.warnings)
    return result


def _check(
    model: BaseModel, estimator: object, simulations: object, seed: int, options: dict[str, Any]
) -> None:
    check_count("seed", seed, least=0)
    if model.simulate is None:
        raise ModelError(NO_SIMULATOR)
    if estimator is not None and not isinstance(estimator, BaseEstimator):
        call = " Call it first, as in ss.NNE()." if isinstance(estimator, type) else ""
        raise TypeError(f"estimator must be one such as ss.NNE(); got {estimator!r}.{call}")
    if estimator is not None and (given := [k for k, v in options.items() if v is not None]):
        raise ValueError(
            f"Give {given[0]} to the estimator, as in {type(estimator).__name__}({given[0]}=...)."
        )
    if isinstance(simulations, Simulations):
        raise ValueError(
            "estimate chooses where to simulate, so simulations must be a count. For finished "
            "runs, use ss.NNE().fit(model, runs).infer(data)."
        )
    if simulations is not None:
        check_count("simulations", simulations, least=_LEAST_BUDGET)
        check_budget(model, simulations)  # type: ignore[arg-type]
