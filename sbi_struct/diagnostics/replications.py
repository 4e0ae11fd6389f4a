"""Running a fit's own inference on many simulated datasets."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbi_struct._progress import progress_bar
from sbi_struct.estimators.base import Fit
from sbi_struct.model.seeds import child_seed
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed


class Replications(NamedTuple):
    answered: np.ndarray  # which datasets got an estimate
    measures: np.ndarray  # a row for each of those
    seeds: list[int]  # `fit.infer(dataset, seed)` repeats a replication
    warnings: list[str]


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit, as from ss.NNE().fit(model); got {type(fit).__name__}.")


def replicate(
    fit: Fit,
    statistics: np.ndarray,
    seed: int,
    measure: Callable[[int, Answer], np.ndarray],
    progress: bool,
) -> Replications:
    """Infer from each row of statistics, keeping only `measure(row, answer)` of the draws."""
    n = len(statistics)
    seeds = [child_seed(seed, "replication", row) for row in range(n)]
    finite = np.flatnonzero(np.isfinite(statistics).all(1))
    answered, measures, poor, lost = np.zeros(n, bool), [], 0, 0
    with progress_bar(f"Replicating {fit._method}", len(finite), progress) as bar:
        for start in range(0, len(finite), fit._datasets_at_once):
            rows = finite[start : start + fit._datasets_at_once]
            observed = statistics[rows][:, fit._screen.kept]
            answers = fit._answers(observed, [seeds[row] for row in rows], None, progress)
            for row, answer in zip(rows, answers, strict=True):
                if np.isfinite(answer.estimate).all():
                    answered[row] = True
                    measures.append(measure(row, answer))
                    poor += answer.markov and unmixed(answer.scores)
                    lost += not answer.converged
            bar.update(len(rows))

    warnings = []
    if not answered.all():
        warnings.append(
            f"{n - answered.sum():,} of {n:,} replications have no answer: {n - len(finite):,} "
            f"had statistics that are NaN or infinite, and {len(finite) - answered.sum():,} gave "
            f"no estimate. The figures are over the other {answered.sum():,}, which may flatter "
            "the estimator."
        )
    if poor > 0.01 * n:
        warnings.append(
            f"The chains had not mixed in {poor:,} of {n:,} replications, which are counted like "
            "the rest. Raise draws."
        )
    if lost > 0.01 * n:
        warnings.append(
            f"The search had not converged in {lost:,} of {n:,} replications, which are counted "
            "like the rest. Look at ss.identification for one of them."
        )
    return Replications(answered, np.array(measures), seeds, warnings)
