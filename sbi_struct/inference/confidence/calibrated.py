"""Answers with confidence sets, from learned critical values or from the S test."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError, Notice, quoted
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.inference.backend import Answering, Backend, Batch, Tables
from sbi_struct.inference.confidence.learned import Inversion, LearnedSets, LearnedTests, Moments
from sbi_struct.inference.confidence.learning import LEAST_SIMULATIONS, learn_tests
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.matching.backend import PointBackend
from sbi_struct.inference.matching.stock_wright import SSets
from sbi_struct.inference.noise import ignores_key, require_noise
from sbi_struct.inference.origin import Spent
from sbi_struct.inference.training_set import default_budget
from sbi_struct.model.base import NO_SIMULATOR
from sbi_struct.model.marginal import columns
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.run import check_budget
from sbi_struct.simulation.simulations import Budget, Simulations

_SHARE = 0.6  # of a fit's simulations, so that calibrating takes less time than it did
_REFINED = Notice(
    "refined-fit",
    "This fit was refined, so its sets cover only at true values within its narrowed prior. Under "
    "weak identification the data may allow others: calibrate the first fit to see them.",
)
_GIVEN_COVARIANCE = (
    "The critical values were learned under the model's own noise, and do not hold for a given "
    "covariance. Leave it out, or calibrate a fit of SMM or MomentNetworks, whose S test takes one."
)


@record("Calibration")
class Calibration(NamedTuple):
    """What `Fit.calibrated` was asked for, and what it learned and found."""

    spent: Spent
    strict: bool
    tests: LearnedTests | None  # None for the S test
    warnings: list[str]
    diagnostics: Tables

    def __str__(self) -> str:
        test = "the S test" if self.tests is None else str(self.spent)
        return f"{test}, strict" if self.strict else test


@dataclass(eq=False)
class Calibrated(Answering):
    """Gives each answer the means to find its sets.

    Args:
        inversion: The learned tests, if they have been compiled.
        runs: Those that the user gave to learn them from.
    """

    inner: Answering
    backend: Backend
    calibration: Calibration
    inversion: Inversion | None = None
    runs: Simulations | None = None

    def shared_simulations(self, observed: np.ndarray, seeds: Sequence[int]) -> Sample | None:
        return self.inner.shared_simulations(observed, seeds)

    def answers(self, batch: Batch) -> list[Answer]:
        backend, tests, strict = self.backend, self.calibration.tests, self.calibration.strict
        if batch.covariance is not None:
            if not isinstance(backend, PointBackend):
                raise ValueError(_GIVEN_COVARIANCE)
            _require_s_test(backend, None)
        answers = self.inner.answers(batch)
        rows = [i for i, answer in enumerate(answers) if np.isfinite(answer.estimate).all()]
        if batch.covariance is not None or tests is None:
            for i in rows:
                answers[i].sets = SSets(answers[i], strict)
            return answers
        inversion, layout = self._inversion_of(tests), backend.reported.space.layout
        mean, covariance = inversion.moments(batch.observed)
        reported = columns(backend.model.space.layout, layout)
        for i in rows:
            answers[i].sets = sets = LearnedSets(
                inversion, reported, (mean[i], covariance[i]), strict
            )
            answers[i].finishing.append(partial(_warn_of_corners, answers[i], sets, layout.labels))
        return answers

    def _inversion_of(self, tests: LearnedTests) -> Inversion:
        if self.inversion is None:
            space, draws = self.backend.model.space, tests.own_net or self.backend.quick_draws
            assert draws is not None
            self.inversion = Inversion(space, tests, Moments(space, draws, tests.axes, tests.nodes))
        return self.inversion


def _warn_of_corners(answer: Answer, sets: LearnedSets, labels: Sequence[str]) -> None:
    answer.warnings += sets.corner_warnings(labels)


def calibrate(
    inner: Answering,
    backend: Backend,
    simulations: Budget,
    seed: int,
    test: str | None,
    strict: bool,
    progress: bool,
) -> Calibrated:
    """The work of `Fit.calibrated`, whose arguments these are."""
    check_count("seed", seed, least=0)
    check_choice("test", test, (None, "learned", "S"))
    check_choice("strict", strict, (False, True))
    model, spent = backend.model, Spent.of(seed, simulations)
    if levels := model.space.levels:
        raise ModelError(
            f"calibrated needs continuous parameters, and {quoted(levels)} is discrete. Hold it at "
            "each value in turn with model.fix, and join the sets."
        )
    warnings: list[str] = [] if model.space.box is None else [_REFINED]
    if test == "S" or (test is None and isinstance(backend, PointBackend) and ignores_key(model)):
        _require_s_test(backend, simulations)
        return Calibrated(inner, backend, Calibration(spent, strict, None, warnings, {}))
    budget = _budget(backend, simulations)
    inversion, tables, found = learn_tests(
        model, backend.screen, backend.quick_draws, budget, seed, progress
    )
    calibration = Calibration(spent, strict, inversion.tests, warnings + found, tables)
    runs = simulations if isinstance(simulations, Simulations) else None
    return Calibrated(inner, backend, calibration, inversion, runs)


def _require_s_test(backend: Backend, simulations: Budget) -> None:
    space = backend.model.space
    if not isinstance(backend, PointBackend):
        raise ValueError(
            f"test='S' needs a moment criterion, which {backend.title} does not have. Leave test "
            "out, or use SMM."
        )
    if simulations is not None:
        raise ValueError("The S test learns nothing in advance. Leave simulations out.")
    if len(space.elementwise[0]) < space.dimension:
        raise ModelError(
            "The S test holds one parameter at a time, which a joint prior such as Dirichlet or "
            "LKJ does not allow. Use test='learned' without a covariance, or separate priors."
        )


def _budget(backend: Backend, simulations: Budget) -> int | Simulations:
    model = backend.model
    if isinstance(simulations, Simulations):
        check_count("The number of simulations", len(simulations), least=LEAST_SIMULATIONS)
        return simulations
    if model.simulate is None:
        raise ModelError(f"{NO_SIMULATOR} Pass fresh runs to calibrated as simulations=.")
    require_noise(model, "Learning critical values")
    if simulations is None and backend.costly:
        raise ValueError(
            f"Critical values take thousands of simulations for each parameter, far more than "
            f"{backend.title} used. If you can afford them, say how many, as in "
            f"calibrated({default_budget(model)})."
        )
    if simulations is None:
        own = max(round(_SHARE * backend.screen.simulations), LEAST_SIMULATIONS)
        simulations = default_budget(model) if backend.quick_draws is None else own
    check_count("simulations", simulations, least=LEAST_SIMULATIONS)
    check_budget(model, simulations)
    return simulations
