"""Running a fit's own inference on many simulated datasets."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sbi_struct.core.errors import Notice
from sbi_struct.core.seeds import child_seed
from sbi_struct.inference.backend import Batch
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.storage import fingerprint
from sbi_struct.results.answer import Answer
from sbi_struct.results.convergence import unmixed
from sbi_struct.simulation import cluster
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.identity import identity
from sbi_struct.simulation.rows import Rows
from sbi_struct.simulation.store import Store

_SMALL_BATCH = 16  # datasets that a cluster or a store takes at once

Measure = Callable[[int, Answer], np.ndarray]  # the numbers to keep of one row's answer


class Replications(NamedTuple):
    answered: np.ndarray  # which datasets got an estimate
    measures: np.ndarray  # a row for each dataset, which is NaN if it got none
    seeds: list[int]  # `fit.infer(dataset, seed)` repeats a replication, to its numerical error
    warnings: list[str]


def check_fit(fit: object) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a fit, as from ss.NNE().fit(model); got {type(fit).__name__}.")


def replicate(
    fit: Fit,
    statistics: np.ndarray,
    seed: int,
    measure: Measure,
    size: int,
    progress: bool,
    verify: bool,
    store: Store | None = None,
) -> Replications:
    """Infer from each row of statistics, keeping only the `size` numbers `measure(row, answer)`."""
    n = len(statistics)
    seeds = [child_seed(seed, "replication", row) for row in range(n)]
    finite = np.flatnonzero(np.isfinite(statistics).all(1))
    inputs = finite, statistics[finite][:, fit.screen.kept], np.array(seeds)[finite]
    remote = cluster.current.get() is not None
    batch = fit.backend.datasets_at_once
    if remote or store is not None:
        batch = min(batch, _SMALL_BATCH)

    def run(rows: Rows, finished: Callable[[int, Rows], None] | None = None) -> Rows:
        shared = fit.answering.shared_simulations(inputs[1], inputs[2].tolist()) if verify else None
        options = Batch(
            rows[1][:0], [], None, progress and not remote, verify=verify, shared=shared
        )
        return map_batches(
            partial(_infer, fit, measure, size, options),
            rows,
            batch,
            label=f"Replicating {fit.title}",
            progress=progress,
            workers=1,  # each batch spreads over the cores and devices itself
            compiled=False,
            remote=True,
            finished=finished,
        )

    if store is None:
        found, outcomes = run(inputs)
    else:
        found, outcomes = store.resumed(_name_in(store, fit, verify), run, inputs, batch)
    measures = np.full((n, size), np.nan)
    measures[finite] = found
    answered = np.isin(np.arange(n), finite[outcomes[:, 0]])
    unmixed_count, unconverged = outcomes[:, 1:].sum(0)

    warnings: list[str] = []
    if not answered.all():
        warnings.append(
            Notice(
                "failed-replications",
                f"{n - answered.sum():,} of {n:,} replications have no answer: {n - len(finite):,} "
                f"had statistics that are NaN or infinite, and {len(finite) - answered.sum():,} "
                f"gave no estimate. The figures are over the other {answered.sum():,}, which may "
                "flatter the estimator.",
            )
        )
    if unmixed_count > 0.01 * n:
        warnings.append(
            Notice(
                "failed-replications",
                f"The chains had not mixed in {unmixed_count:,} of {n:,} replications, which are "
                "counted like the rest. Raise draws.",
            )
        )
    if unconverged > 0.01 * n:
        warnings.append(
            Notice(
                "failed-replications",
                f"The search had not converged in {unconverged:,} of {n:,} replications, which are "
                "counted like the rest. Look at ss.identification for one of them.",
            )
        )
    return Replications(answered, measures, seeds, warnings)


def _name_in(store: Store, fit: Fit, verify: bool) -> str:
    """The name of this fit's answers in a store, which has checked only the data's model."""
    own = None if store.model.simulate is fit.model.simulate else identity(fit.model)
    if fit.origin.study_name and own is None and not verify:
        return f"answers.{fit.origin.study_name}"
    options, learned = fit.estimator.storable()[0], (fit.screen, fit.backend.trained)
    tests = fit.calibration and fit.calibration[:3]
    return f"answers.{fingerprint((options, learned, tests, fit.model.space.box, own, verify))}"


def _infer(
    fit: Fit, measure: Measure, size: int, options: Batch, *batch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The measures, and whether each dataset was answered, mixed poorly, or did not converge."""
    rows, observed, seeds = batch
    measures, outcomes = np.full((len(rows), size), np.nan), np.zeros((len(rows), 3), bool)
    answers = fit.answering.answers(options._replace(observed=observed, seeds=seeds.tolist()))
    for i, answer in enumerate(answers):
        if np.isfinite(answer.estimate).all():
            measures[i] = measure(rows[i], answer)
            outcomes[i] = True, answer.markov and unmixed(answer.z), not answer.converged
    return measures, outcomes
