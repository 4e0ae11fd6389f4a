"""What the fits of all point estimators share."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from sbi_struct.core.errors import DataError, ModelError, quoted, warn
from sbi_struct.inference.estimator import Estimator
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.matching.profile import ProfileCriterion
from sbi_struct.inference.matching.search import PointEstimate, Search
from sbi_struct.inference.matching.shrinkage import shrink
from sbi_struct.inference.matching.standard_errors import (
    Sandwich,
    answer_of,
    describe,
    no_answer,
    sandwich,
)
from sbi_struct.inference.matching.warnings import estimate_warnings
from sbi_struct.inference.matching.weighting import weighting_name
from sbi_struct.inference.refine import cut_to
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.results.answer import Answer


def require_enough_statistics(model: BaseModel, screen: Screen) -> None:
    if len(screen.kept) < model.space.dimension:
        raise ModelError(
            f"There are fewer usable statistics ({quoted(screen.labels)}) than parameters "
            f"({model.space.dimension}), so they are not identified and no point estimate "
            "exists. Add statistics, or fix parameters with model.fix. Constant and redundant "
            "statistics do not count."
        )


def point_answers(
    search: Search,
    observed: np.ndarray,
    seeds: Sequence[int],
    covariance: np.ndarray | None,
    progress: bool,
) -> list[Answer]:
    answers = []
    for point in search.solve(observed, seeds, covariance, progress):
        if not point.found:
            answers.append(no_answer(search, point))
            continue
        parts = sandwich(point)
        answers.append(answer := answer_of(search, point, parts))
        answer.complete = partial(_complete, search, point, parts, answer)
        answer.criterion = ProfileCriterion(search, point)
    return answers


def _complete(search: Search, point: PointEstimate, parts: Sandwich, answer: Answer) -> None:
    describe(search, point, parts, answer)
    answer.warnings += estimate_warnings(search, point, parts, answer.converged)


class MatchingFit(Fit):
    """`unknown_noise` says why `infer` needs the user's covariance, if it does."""

    def __init__(
        self,
        estimator: Estimator,
        model: BaseModel,
        search: Search,
        name: str,
        details: str,
        unknown_noise: str | None,
    ) -> None:
        super().__init__(estimator, model, search.screen)
        self._search, self._unknown_noise = search, unknown_noise
        self._name = f"{name} ({weighting_name(search.weighting)} weights, {details})"

    @property
    def method(self) -> str:
        return self._name

    @property
    def spare_moments(self) -> int:
        return super().spare_moments * (weighting_name(self._search.weighting) == "optimal")

    def answers(
        self,
        observed: np.ndarray,
        seeds: Sequence[int],
        covariance: np.ndarray | None,
        progress: bool,
    ) -> list[Answer]:
        require_enough_statistics(self.model, self.screen)
        if covariance is None and self._unknown_noise:
            raise ModelError(
                f"{self._unknown_noise}, so the sampling noise of the statistics is unknown. Pass "
                "infer(..., covariance=...)."
            )
        if covariance is not None and weighting_name(self._search.weighting) == "cue":
            raise ValueError(
                "weighting='cue' takes the covariance from the model at every parameter value. "
                "Leave covariance out, or use weighting='optimal'."
            )
        return point_answers(self._search, observed, seeds, covariance, progress)

    def refined(self, answer: Answer, simulations: int | None, seed: int, progress: bool) -> Fit:
        if answer.criterion is None:
            raise DataError(f"refine needs an estimate to shrink toward. {answer.warnings[0]}")
        box, table = shrink(answer.criterion, progress)
        refined = self.estimator.fit(cut_to(self.model, box), simulations, seed, progress)
        refined.diagnostics["bounds"] = table
        if not (table["outcome"] == "shrunk").any():
            warn(
                [
                    "refine left the bounds as they were: the minimum-loss curves are flat, or "
                    "plausible parameter values lie all over the prior. See diagnostics['bounds']."
                ]
            )
        return refined
