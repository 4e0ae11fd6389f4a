"""What the backends of all point estimators share."""

from functools import partial

import numpy as np

from sbi_struct.core.errors import DataError, ModelError, Notice, quoted
from sbi_struct.inference.backend import Backend, Batch, Narrowed, titled
from sbi_struct.inference.matching.reporting import describe
from sbi_struct.inference.matching.search import PointAnswer, PointEstimate, Search
from sbi_struct.inference.matching.shrinkage import Guards, shrink, usual_guards
from sbi_struct.inference.matching.standard_errors import StandardErrors, j_test, standard_errors
from sbi_struct.inference.matching.weighting import Weighting, fixed_root, weighting_name
from sbi_struct.inference.refine import cut_to
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.results.answer import Answer

_NOT_SHRUNK = Notice(
    "not-shrunk",
    "refine left the bounds as they were: the minimum-loss curves are flat, or plausible parameter "
    "values lie all over the prior. See diagnostics['bounds'].",
)
_NO_ESTIMATE = Notice(
    "no-estimate",
    "There is no estimate: most simulations fail wherever the search went. Mend the simulator, or "
    "narrow the prior to where it works.",
)


def require_enough_statistics(model: BaseModel, screen: Screen) -> None:
    if len(screen.kept) < model.space.dimension:
        raise ModelError(
            f"There are fewer usable statistics ({quoted(screen.labels)}) than parameters "
            f"({model.space.dimension}), so they are not identified and no point estimate "
            "exists. Add statistics, or fix parameters with model.fix. Constant and redundant "
            "statistics do not count."
        )


def answer_of(point: PointEstimate) -> Answer:
    """The estimate and its covariance, in the user's units. An undetermined one's is infinite."""
    coordinates = point.search.moments.coordinates
    if not point.found:
        return Answer.none(coordinates.space, _NO_ESTIMATE, *point.noise.warnings)
    errors, units = standard_errors(point), coordinates.jacobian(point.position)
    left = 0 * point.position if point.settled else _step_left(point, errors)
    test = j_test(point, errors)
    covariance = units @ (errors.covariance + np.outer(left, left)) @ units.T
    loose = np.abs(units) @ errors.undetermined > 0
    covariance[loose], covariance[:, loose] = np.nan, np.nan
    covariance[loose, loose] = np.inf

    answer = PointAnswer(
        coordinates.values_of(point.position),
        covariance,
        error=_numerical_error(point, units @ errors.sensitivity, units @ left, covariance),
        limits=coordinates.space.bounds,
        p_value=test.p_value,
        converged=bool(point.settled),
        point=point,
    )
    answer.finishing.append(partial(describe, point, errors, test, answer))
    return answer


def _step_left(point: PointEstimate, errors: StandardErrors) -> np.ndarray:
    """The Gauss-Newton step from where a search stopped short, which counts as its error."""
    gap = point.search.moments.warp(point.observed) - point.fitted
    end = point.position + errors.sensitivity @ gap
    return end.clip(point.task.low, point.task.high) - point.position


def _numerical_error(
    point: PointEstimate, sensitivity: np.ndarray, left: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """The share of each standard error that is the moment map's or the search's own error."""
    own = np.einsum("ij,jk,ik->i", sensitivity, point.noise.own_error, sensitivity)
    variances = np.diag(covariance)
    return np.sqrt((own.clip(0) + left**2) / np.where(np.isinf(variances), np.nan, variances))


class PointBackend(Backend):
    """It minimizes g'Wg."""

    def __init__(
        self, model: BaseModel, screen: Screen, trained: object, weighting: Weighting
    ) -> None:
        super().__init__(model, screen, trained)
        fixed_root(weighting, screen)  # refuses bad weights
        self.weighting, self.weighting_name = weighting, weighting_name(weighting)

    @property
    def spare_moments(self) -> int:
        return super().spare_moments if self.weighting_name == "optimal" else 0


class MatchingBackend(PointBackend):
    """It has one search for all datasets.

    Args:
        name: The estimator's, which with the `details` makes the title.
        unknown_noise: Why `infer` needs the user's covariance, if it does.
    """

    def __init__(
        self, search: Search, trained: object, name: str, details: str, unknown_noise: str | None
    ) -> None:
        super().__init__(search.moments.model, search.moments.screen, trained, search.weighting)
        self._search, self._unknown_noise = search, unknown_noise
        self._title = titled(name, f"{self.weighting_name} weights", details, robust=search.robust)

    @property
    def title(self) -> str:
        return self._title

    def answers(self, batch: Batch) -> list[Answer]:
        require_enough_statistics(self.model, self.screen)
        if batch.covariance is None and self._unknown_noise:
            raise ModelError(
                f"{self._unknown_noise}, so the sampling noise of the statistics is unknown. Pass "
                "infer(..., covariance=...)."
            )
        if batch.covariance is not None and self.weighting_name == "cue":
            raise ValueError(
                "weighting='cue' takes the covariance from the model at every parameter value. "
                "Leave covariance out, or use weighting='optimal'."
            )
        return [answer_of(self.verified(point)) for point in self._search.solve(batch)]

    def verified(self, point: PointEstimate) -> PointEstimate:
        """The estimate once the simulator has borne it out, if the search has not seen to that."""
        return point

    def guards(self, point: PointEstimate) -> Guards:
        return usual_guards(point)

    def narrowed(self, answer: Answer, progress: bool) -> Narrowed:
        if not isinstance(answer, PointAnswer):
            raise DataError(f"refine needs an estimate to shrink toward. {answer.warnings[0]}")
        box, table = shrink(answer.point, self.guards(answer.point), progress)
        warnings: list[str] = [] if (table["outcome"] == "shrunk").any() else [_NOT_SHRUNK]
        return Narrowed(cut_to(self.model, box), {"bounds": table}, warnings)
