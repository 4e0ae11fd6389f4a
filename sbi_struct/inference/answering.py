"""From the user's statistics to whole answers, with the refusals and warnings of every method."""

from collections.abc import Sequence

import numpy as np

from sbi_struct.core.errors import ModelError, Notice, heard, quoted
from sbi_struct.inference.backend import Answering, Backend, Batch
from sbi_struct.inference.measured import Measured, describe_uncounted
from sbi_struct.inference.misfit.reporting import describe_stated
from sbi_struct.inference.origin import Origin
from sbi_struct.inference.refine import OTHER_DATA, cut_off
from sbi_struct.inference.warnings import out_of_reach, prior_warnings
from sbi_struct.model.observed import Observed
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.tally import counting


def answers_for(
    answering: Answering, backend: Backend, origin: Origin, rows: Sequence[Observed], options: Batch
) -> list[Answer]:
    """An answer for each row, which may be a refusal. The rows share the first one's covariance."""
    screen, given = backend.screen, rows[0].covariance
    measured, covariance = None, None
    if given is not None:
        measured = Measured.of(given, screen.kept, backend.spare_moments)
        covariance = screen.select_covariance(given.matrix)
        covariance = measured.widened(covariance) if measured else covariance
    batch = options._replace(
        observed=np.array([row.statistics for row in rows])[:, screen.kept],
        covariance=covariance,
        degrees=measured.degrees if measured else np.inf,
    )
    with counting() as tally, heard() as said:
        answers = answering.answers(batch)
    in_common = tally.count - sum(answer.simulations for answer in answers)

    def completed(answer: Answer, row: Observed) -> Answer:
        if refusal := _refusal(backend, origin, row.statistics, answer):
            return Answer.refusal(backend.reported.space, " ".join(refusal))
        answer.simulations += in_common // len(rows)
        answer.given, answer.measured = covariance, measured
        answer.warnings[:0] = row.warnings + said
        answer.complete()
        if measured:
            answer.notes.append(measured.note)
            answer.warnings += measured.warnings
        elif given is not None and given.clusters is None:
            describe_uncounted(answer, backend.spare_moments)
        return answer

    return list(map(completed, answers, rows))


def _refusal(backend: Backend, origin: Origin, observed: np.ndarray, answer: Answer) -> list[str]:
    """Why there can be no answer for these statistics, if there cannot."""
    space = backend.reported.space
    if own := backend.refusal(observed, answer):
        return own
    beyond = out_of_reach(space, backend.screen, observed, answer)
    if answer.refused:
        return beyond + answer.warnings
    if not beyond and origin.refined_from and (cut := cut_off(space, answer)):
        edge = "reaches the edge of the region that this fit was refined to"
        return [f"The estimate of {quoted(cut)} {edge}, and is cut off there. {OTHER_DATA}"]
    return beyond


def answers_like(
    answering: Answering, rows: np.ndarray, answer: Answer, seed: int, budget: int
) -> list[Answer]:
    """The answers at other rows of the statistics in use, with this one's seed and covariance."""
    seeds = [seed] * len(rows)
    answers = answering.answers(Batch(rows, seeds, answer.given, budget=budget))
    if not all(np.isfinite(one.estimate).all() for one in answers):
        raise ModelError(
            "Two solutions of the model differ so much that the estimator gives no estimate "
            "for the second. Solve the model more accurately, and fit again."
        )
    return answers


def describe(
    answer: Answer, backend: Backend, observed: np.ndarray, seed: int, discounts: bool
) -> None:
    """Add the notes and warnings that follow from setting an answer beside the fit's simulations.

    Args:
        discounts: Whether the fit gives no weight to statistics that the model cannot match.
    """
    screen = backend.screen
    describe_stated(answer, backend.reported, screen, observed, seed)
    answer.notes += screen.notes
    answer.simulations += screen.simulations
    explained = observed.copy()
    if answer.explained is not None:  # what a robust fit has discounted is not extrapolated
        explained[screen.kept] = answer.explained
    outside = screen.support_warnings(explained, discounts, answer.supported)
    if backend.model.space.box is not None:
        outside = [Notice(one.code, f"{one} {OTHER_DATA}") for one in outside]
    answer.warnings = [*outside, *answer.warnings, *prior_warnings(backend.reported.space, answer)]
