"""What the fits of posterior estimators share: testing the model, and allowing for its errors."""

from functools import cached_property, partial

import numpy as np

from sbi_struct.core.threads import one_blas_thread
from sbi_struct.inference.fit import Batch, Fit, Options
from sbi_struct.inference.misfit import method, reporting
from sbi_struct.inference.misfit.denoising import RUNS, Denoised, NormalModel, denoise
from sbi_struct.inference.misfit.emulator import StatisticsEmulator
from sbi_struct.inference.misfit.specification import SpecificationTest, Verdict
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed

_MOST_R_HAT = 1.15  # among the runs of particles, which are too few for the usual limit
_RUNS_DISAGREE = (
    "The sampler's runs disagree about which statistics to discount, so the intervals are rough. "
    "Compare other seeds of infer. Then settle the matter with tolerance or untargeted."
)


class PosteriorFit(Fit):
    """A fit that writes `posteriors` or `posterior`, and to be robust `denoised_posterior`.

    Args:
        errors: What a robust fit measures the errors against.
    """

    knows_only_model_noise = False  # so that a robust fit treats any other as an error
    runs = RUNS

    def __init__(
        self,
        estimator: Options,
        model: BaseModel,
        screen: Screen,
        errors: StatisticsEmulator | None = None,
    ) -> None:
        super().__init__(estimator, model, screen)
        self._errors, self.robust = errors, errors is not None

    def answers(self, batch: Batch) -> list[Answer]:
        observed, seeds, covariance, progress = batch[:4]
        test, found = self.screen.test, dict[int, Answer]()
        verdicts = [verdict_of(test, row, covariance) if self.robust else None for row in observed]
        for i, (row, verdict) in enumerate(zip(observed, verdicts, strict=True)):
            excess = covariance is not None and self.knows_only_model_noise
            if (doubt := doubt_of(verdict)) or excess:
                denoised = self.denoise(self._normal_model, row, doubt, seeds[i], covariance)
                found[i] = self.denoised_posterior(denoised, seeds[i], covariance, progress)
                describe_errors(found[i], self.screen, row, denoised)
        if rest := [i for i in range(len(observed)) if i not in found]:
            plain = Batch(observed[rest], [seeds[i] for i in rest], covariance, progress)
            found |= zip(rest, self.posteriors(plain), strict=True)
        for i, answer in found.items():
            answer.finishing.append(
                partial(self.describe_fit, answer, observed[i], covariance, test, verdicts[i])
            )
        return [found[i] for i in range(len(observed))]

    def posteriors(self, batch: Batch) -> list[Answer]:
        """The answers that take the model to be right."""
        return super().answers(batch)

    def denoised_posterior(
        self, denoised: Denoised, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        """The mixture of this estimator's posteriors at the draws of s*."""
        raise NotImplementedError

    @one_blas_thread()
    def denoise(
        self,
        model: NormalModel,
        observed: np.ndarray,
        doubt: float,
        seed: int,
        covariance: np.ndarray | None,
    ) -> Denoised:
        return denoise(
            model, self.model.space, self.screen, observed, doubt, seed,
            covariance=covariance, beyond_model=self.knows_only_model_noise, runs=self.runs,
        )  # fmt: skip

    def describe_fit(
        self,
        answer: Answer,
        observed: np.ndarray,
        covariance: np.ndarray | None,
        test: SpecificationTest | None,
        verdict: Verdict | None,
    ) -> None:
        """Add the test's findings to an answer, running it unless there is a `verdict` already."""
        verdict = verdict or verdict_of(test, observed, covariance)
        reporting.describe_test(answer, self.screen, observed, test, verdict)
        if self.robust and "discounts" not in answer.diagnostics:
            none = np.zeros(len(observed))
            reporting.describe_discounts(answer, self.screen, observed, observed, none, 1 + none)
        if verdict is None or verdict.p_value > reporting.REJECTED:
            answer.explained = None  # without the warning below, the support check must speak
        elif self.robust:
            given = covariance is not None
            answer.warnings.append(reporting.robust_rejection(answer, verdict, given))
        else:
            answer.warnings.append(reporting.rejection(self.screen, observed, verdict))

    @cached_property
    def _normal_model(self) -> NormalModel:
        assert self._errors is not None
        return self._errors.normal_model()


def verdict_of(
    test: SpecificationTest | None, observed: np.ndarray, covariance: np.ndarray | None
) -> Verdict | None:
    """The test's verdict, or None where there can be none."""
    return test(observed, covariance) if test is not None and test.possible else None


def doubt_of(verdict: Verdict | None) -> float:
    return 0.0 if verdict is None else method.doubt(verdict.p_value)


def describe_errors(
    answer: Answer, screen: Screen, observed: np.ndarray, denoised: Denoised
) -> None:
    """Add what the denoising found to the answer that was built on it."""
    answer.explained = denoised.typical
    cleaned = np.median(denoised.statistics, axis=(0, 1))
    reporting.describe_discounts(
        answer, screen, observed, cleaned, denoised.error_sds, denoised.weights
    )
    if not answer.markov and unmixed(denoised.z, _MOST_R_HAT):  # chains have their own R-hat
        answer.warnings.append(_RUNS_DISAGREE)
