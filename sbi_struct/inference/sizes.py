"""One fit for a range of sample sizes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbi_struct.core.errors import DataError, Notice, quoted
from sbi_struct.core.seeds import child_seed
from sbi_struct.inference.backend import Answering, Backend, Batch
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.sizes import SIZE, ModelOverSizes, require_within
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.run import simulate_at

_CHECKS, _LEVEL, _SLACK = 400, 0.9, 0.03
_REMEDY = (
    "Use statistics that settle as the sample grows, such as means in place of totals, or narrow "
    "the range of sizes."
)


@dataclass(frozen=True)
class OverSizes(Answering):
    """Hands each dataset to the fit for its own sample size."""

    screen: Screen
    at: Callable[[int], Answering]

    def answers(self, batch: Batch) -> list[Answer]:
        sizes = np.array([self.screen.size_of(row) for row in batch.observed])
        answers: dict[int, Answer] = {}
        for n in np.unique(sizes).tolist():
            rows = np.flatnonzero(sizes == n)
            answers |= zip(rows.tolist(), self.at(n).answers(batch.take(rows)), strict=True)
        return [answers[row] for row in range(len(sizes))]


def checked_size(model: BaseModel, screen: Screen, statistics: np.ndarray) -> int | None:
    """The data's sample size, if the model records one. A size that was not fitted is refused."""
    if (column := model.signature.size_column) is None:
        return None
    size = float(statistics[column])
    n = require_within(size, screen.sizes) if screen.sizes else round(size)
    if model.size not in (None, n):
        raise DataError(f"This fit is for a {SIZE} of {model.size:,}; got {n:,}.")
    return n


def between_sizes(backend: Backend, model: ModelOverSizes, seed: int) -> list[Notice]:
    """A warning if the nets' intervals fail midway between the two largest sizes."""
    n, space = round(np.sqrt(np.prod(model.grid[-2:]))), model.space
    if n in model.grid:
        return []
    where = f"At a sample size of {n:,}, which lies between two that were simulated,"
    values = space.values_of(space.draw(_CHECKS, seed, "between sizes"))
    rows = simulate_at(model.at(n), values, seed, "between sizes").statistics
    if not (ok := np.isfinite(rows).all(1)).any():
        failed = f"{where} every simulation failed. Mend the simulator there."
        return [Notice("between-sizes", failed)]
    observed, labels = rows[ok][:, backend.screen.kept], backend.reported.space.layout.labels
    seeds = [child_seed(seed, "between sizes", i) for i in range(len(observed))]
    answers = backend.answers(Batch(observed, seeds))
    if all(one.z is None for one in answers):  # point estimates have no interval to check
        return []
    low, high = np.stack([one.intervals([_LEVEL])[0] for one in answers], 1)
    truths = values[ok][:, [space.layout.labels.index(label) for label in labels]]
    coverage = np.mean((low <= truths) & (truths <= high), 0)
    poor = coverage < _LEVEL - _SLACK - 3.3 * np.sqrt(_LEVEL * (1 - _LEVEL) / len(low))
    message = (
        f"{where} {_LEVEL:.0%} intervals hold the true {quoted(np.array(labels)[poor])} in only "
        f"{coverage.min():.0%} of datasets. {_REMEDY}"
    )
    return [Notice("between-sizes", message)] if poor.any() else []
