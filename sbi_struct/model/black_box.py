"""A model whose code JAX cannot trace."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core import serve
from sbi_struct.core.errors import DataError, ModelError, Notice
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Dataset, Function, Numbers, Statistics
from sbi_struct.core.workers import RAISED, TIMED_OUT, CallFailed, Pool
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.frames import blank_like, in_pandas, taken, with_nulls
from sbi_struct.model.naming import has_cells, unknown_groups
from sbi_struct.model.outputs import (
    by_name,
    cells_in,
    checked_dataset,
    checked_statistics,
    groups_in,
    is_by_group,
    layout_of,
    same_but_for_rounding,
    vector_of,
    with_conditions,
)
from sbi_struct.model.solutions import Visits

_TRIALS, _TRIALS_WITH_TIMEOUTS, _TRIALS_BY_GROUP = 20, 5, 8
_CAUSE = "S240"  # the bytes kept of a failure's cause
_FLAGS = tuple(  # in the order of the kinds of failure
    Notice("failed-calls", text)
    for text in (
        "The simulator or summarize raised an exception. Call them at those values to see it.",
        "The call ran past its timeout and was stopped. Raise timeout, or narrow the prior.",
        "The call ended its worker process, twice. Look for a crash or a lack of memory there.",
    )
)
_SHUFFLES = 6


def _rng(key: Numbers, index: Numbers) -> np.random.Generator:
    return np.random.default_rng([*key, index])


@dataclass(frozen=True, eq=False, repr=False)
class BlackBoxModel(BaseModel):
    """A model in any Python code, run on worker processes.

    The arguments are those of `Model`, except that `simulate(rng, params)` gets a NumPy
    `Generator` and plain numbers. A call that raises, times out or crashes counts as a failed
    simulation. The constraint, if any, is still traced by JAX. A dataset may be a table with text
    columns, and its size may be random.

    Args:
        workers: Local processes; by default one for each core. With 0, calls run one at a time
            in this process, where a debugger can follow them.
        timeout: The seconds after which a call is stopped, with any program that it started.
        trust_runs: Use stored or given simulations without making some of them again. Only a
            simulator that cannot repeat itself for the same `rng` needs this.

    Example:
        model = ss.BlackBoxModel(
            prior={"mu": dist.Uniform(-1, 1)},
            simulate=lambda rng, p: rng.normal(p["mu"], 1.0, 100),
            summarize=lambda y: {"median": np.median(y)},
            timeout=60,
        )
    """

    workers: int | None = field(default=None, kw_only=True)
    timeout: float | None = field(default=None, kw_only=True)
    trust_runs: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None:
            check_count("workers", self.workers, least=0)
        if self.timeout is not None:
            check_between("timeout", self.timeout, 0, np.inf)
            if self.workers == 0:
                raise ValueError("A call in this process cannot be stopped. Drop workers=0.")

    @cached_property
    def _pool(self) -> Pool:
        return Pool((self.simulate, self.summarize, self.equilibrium), self.timeout)

    def interrupt(self) -> None:
        """Stop the calls that are running."""
        if self.workers != 0:
            self._pool.interrupt()

    def _call(
        self, rng: np.random.Generator, value: Numbers, whole: bool, here: bool = False
    ) -> tuple[Any, Any, Any]:
        """Simulate once, in a worker or `here`.

        Returns the dataset and its policy visits (or None, unless `whole`), and what
        `summarize` and `equilibrium` returned.
        """
        parts = self.space.layout.split(np.array(value))
        params = {name: part if part.ndim else part.item() for name, part in parts.items()}
        if self.workers != 0 and not here:
            data, found, conditions, said = self._pool.call(rng, params, whole)
        else:
            functions = self.simulate, self.summarize, self.equilibrium
            try:
                data, found, conditions, said = serve.run(functions, rng, params, whole)
            except Exception as error:
                raise CallFailed(RAISED, serve.cause_of(error)) from error
        self.findings.said.update(said)
        return data, found, conditions

    def _with_conditions(self, observable: Statistics, conditions: Any) -> Statistics:
        if self.equilibrium is None:
            return observable
        return with_conditions(observable, conditions, np.asarray)

    def trial(self) -> Signature:
        """If statistics come by group, the trial that counts is the one with the most cells."""
        values, found = self.space.values_of(self.space.reference[:_TRIALS]), list[Any]()
        for index, value in enumerate(values):
            try:
                found.append((*self._call(generator(0, "trial", index), value, True), index))
            except CallFailed as failure:
                last = failure
                if failure.kind == TIMED_OUT and index + 1 >= _TRIALS_WITH_TIMEOUTS:
                    break
                continue
            if not is_by_group(found[0][1]) or len(found) == _TRIALS_BY_GROUP:
                break
        if not found:
            raise ModelError(
                f"All {index + 1} trial simulations failed, the last at "
                f"{self.space.layout.describe(value)} with {last}. {_FLAGS[last.kind]}"
            ) from last
        sizes = [len(layout_of(checked_statistics(one[1], np.asarray))) for one in found]
        (data, visits), summary, conditions, index = found[np.argmax(sizes)]
        observable = checked_statistics(summary, np.asarray)
        layouts = layout_of(self._with_conditions(observable, conditions)), layout_of(observable)
        described = self.observed_part(checked_dataset(data, np.asarray))
        self.findings.trial_visits = visits
        self.findings.survey.nulls |= with_nulls(data)
        self.findings.survey.groups |= groups_in(summary)
        self.findings.covariates = self._fixed_columns(data, index + 1)
        form = {"frame": blank_like(data), "cells": cells_in(summary)}
        vector = partial(vector_of, layout=layouts[1], cells=form["cells"])
        require_labelled(self.summarize, data, summary)
        if self.workers != 0:
            self._require_same_here(data, vector(summary), vector, index)
        return Signature(described, *layouts, _FLAGS, batch_size=1, **form)

    def _fixed_columns(self, data: Any, index: int) -> dict[str, np.ndarray]:
        """The columns of numbers that another simulation, at other parameters, has too."""
        first: Any = checked_dataset(data, np.asarray)
        if not isinstance(first, dict) or len(first) < 2:
            return {}
        try:
            value = self.space.values_of(self.space.reference[index])
            other: Any = checked_dataset(
                self._call(generator(0, "trial", index), value, True)[0][0], np.asarray
            )
        except (CallFailed, ModelError):
            return {}
        fixed = {
            name: column
            for name, column in first.items()
            if column.dtype.kind in "biuf"
            and len(np.unique(column)) > 1
            and np.array_equal(column, other.get(name), equal_nan=True)
        }
        return {} if all(np.array_equal(v, other.get(k)) for k, v in first.items()) else fixed

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        return {k: v for k, v in self.findings.covariates.items() if k in self.signature.data}

    def _require_same_here(
        self, data: Any, theirs: np.ndarray, vector: Callable[[Any], np.ndarray], index: int
    ) -> None:
        """A worker imports the user's modules afresh, while the data is summarized here."""
        value = self.space.values_of(self.space.reference[index])

        def here() -> np.ndarray:
            if not self.references.imported:
                return vector(self.summarize(copy.deepcopy(data)))
            return vector(self._call(generator(0, "trial", index), value, False, here=True)[1])

        try:  # with randomness of its own, the code shows nothing
            differs = not same_but_for_rounding(ours := here(), theirs) and same_but_for_rounding(
                here(), ours
            )
        except Exception:  # it runs only in a worker
            return
        if differs:
            raise ModelError(
                "A worker process gives other statistics than this one, for the same rng. It "
                "imports your modules afresh, so it misses a global that was set after the "
                "import, and sees an edit that has not been reloaded here. Pass such a value as "
                "an argument, as with functools.partial, or reload the module, or pass workers=0."
            )

    def dataset_at(self, index: int, value: np.ndarray) -> tuple[Any, np.ndarray]:
        try:
            (data, _), summary, _ = self._call(generator(0, "variety", index), value, True)
            self.findings.survey.nulls |= with_nulls(data)
            self.findings.survey.groups |= groups_in(summary)
            return checked_dataset(data, np.asarray), self._vector(summary)
        except (CallFailed, ModelError):
            return None, np.full(1, np.nan)

    def prior_visits(self) -> Visits:
        """The visits of the one trial simulation, since each further call may be costly."""
        _ = self.signature
        return self.findings.trial_visits

    def same_statistics(self, data: dict[str, Numbers], names: list[str]) -> bool:
        part, whole = (
            checked_statistics(self.summarize({name: data[name] for name in some}), np.asarray)
            for some in (names, data)
        )
        return list(part) == list(whole) and all(np.array_equal(part[k], whole[k]) for k in part)

    def _vector(self, summary: Any, conditions: Any = None) -> np.ndarray:
        """The statistics in the model's order, followed by any conditions. An empty cell is NaN."""
        signature, named = self.signature, by_name(summary)
        if conditions is not None and isinstance(named, dict):
            named |= checked_statistics(conditions, np.asarray, "equilibrium")
        layout = signature.observable if conditions is None else signature.statistics
        return vector_of(named, layout, signature.cells)

    def _patiently(self, rng: Callable[[], np.random.Generator], value: Numbers) -> Any:
        """A call that timed out is tried again, since the machine may only have been busy."""
        try:
            return self._call(rng(), value, False)
        except CallFailed as failure:
            if failure.kind != TIMED_OUT:
                raise
        return self._call(rng(), value, False)

    def run_batch(self, keys: Numbers, indices: Numbers, values: Numbers) -> tuple[Numbers, ...]:
        """Statistics, flags, and as a third output the cause of each failure."""
        layout, n = self.signature.statistics, len(values)
        rows, flags = np.full((n, len(layout)), np.nan), np.zeros((n, len(_FLAGS)), bool)
        causes = np.zeros(n, _CAUSE)
        for row, (key, index, value) in enumerate(zip(keys, indices, values, strict=True)):
            try:
                rows[row] = self._vector(*self._patiently(partial(_rng, key, index), value)[1:])
            except CallFailed as failure:
                flags[row, failure.kind], causes[row] = True, str(failure).encode(errors="replace")
            except (
                ModelError
            ) as error:  # one odd dataset, such as an empty one, must not end the run
                flags[row, RAISED], causes[row] = (
                    True,
                    serve.cause_of(error).encode(errors="replace"),
                )
        return rows, flags, causes

    def statistics_of(self, data: Dataset) -> np.ndarray:
        """`data` must be as `conform` gives it."""
        summary, signature = self.summarize(copy.deepcopy(data)), self.signature
        if signature.cells is not None and (
            new := groups_in(summary) - self.findings.survey.groups
        ):
            column = next(iter(signature.data)) if isinstance(signature.data, dict) else None
            if unknown := self.variety(column).unknown_groups(new):
                raise DataError(
                    unknown_groups("The data", unknown, sorted(self.findings.survey.groups))
                )
        return self._vector(summary)


def require_labelled(summarize: Function, data: Any, summary: Any) -> None:
    """Refuse a vector of groups that has lost its labels, and whose order follows the rows'."""
    vectors = {k: v for k, v in by_name(summary).items() if np.ndim(v) == 1 and not has_cells(v)}
    table = in_pandas(data)
    if not vectors or not isinstance(table, pd.DataFrame):
        return
    rng = generator(0, "shuffles")
    for _ in range(_SHUFFLES):
        try:
            again = by_name(summarize(taken(data, rng.permutation(len(table)))))
        except Exception:  # it needs the rows in order, and so cannot mix them up
            return
        for name, value in vectors.items():
            first, second = np.asarray(value, float), np.asarray(again.get(name, []), float)
            if (
                1 < len(first) == len(second) < len(table) / 2
                and not same_but_for_rounding(first, second)
                and same_but_for_rounding(np.sort(first), np.sort(second))
            ):
                raise ModelError(
                    f"The elements of '{name}' change places when the data's rows do, so one "
                    "group would be taken for another. Return the table with its groups, or "
                    "sort by them."
                )
