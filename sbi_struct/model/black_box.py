"""A model whose code JAX cannot trace."""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core import serve
from sbi_struct.core.errors import DataError, ModelError, Notice
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Dataset, Function, Numbers
from sbi_struct.core.workers import RAISED, TIMED_OUT, CallFailed, Pool
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.forms import Template
from sbi_struct.model.frames import in_pandas, reordered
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
_SHUFFLES = 6
_CAUSE = "S240"  # the bytes kept of a failure's cause
_FLAGS = tuple(  # in the order of the kinds of failure
    Notice("failed-calls", text)
    for text in (
        "The simulator or summarize raised an exception. Call them at those values to see it.",
        "The call ran past its timeout and was stopped. Raise timeout, or narrow the prior.",
        "The call ended its worker process, twice. Look for a crash or a lack of memory there.",
    )
)


class _Call(NamedTuple):
    """What the user's functions returned in one simulation."""

    data: object  # None unless it was asked for
    visits: Visits
    summary: object
    conditions: object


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
    ) -> _Call:
        """Simulate once, in a worker or `here`. The dataset itself comes back only if `whole`."""
        parts = self.space.layout.split(np.array(value))
        params = {name: part if part.ndim else part.item() for name, part in parts.items()}
        if self.workers != 0 and not here:
            *returned, warnings = self._pool.call(rng, params, whole)
        else:
            functions = self.simulate, self.summarize, self.equilibrium
            try:
                *returned, warnings = serve.run(functions, rng, params, whole)
            except Exception as error:
                raise CallFailed(RAISED, serve.cause_of(error)) from error
        self.findings.warnings.update(warnings)
        return _Call(*returned)

    def trial(self) -> Signature:
        """If statistics come by group, the trial that counts is the one with the most cells."""
        calls = self._trial_calls()
        index = max(calls, key=lambda i: len(layout_of(checked_statistics(calls[i].summary))))
        call = calls[index]
        statistics = observable = checked_statistics(call.summary)
        if self.equilibrium is not None:
            statistics = with_conditions(observable, call.conditions)
        signature = Signature(
            self.observed_part(checked_dataset(call.data)),
            layout_of(statistics),
            layout_of(observable),
            _FLAGS,
            batch_size=1,
            template=Template(call.data),
            cells=cells_in(call.summary),
        )
        self.findings.trial_visits = call.visits
        self.findings.groups |= groups_in(call.summary)
        self.findings.covariates = _fixed_columns(
            [checked_dataset(one.data) for one in calls.values()]
        )
        _require_labelled(self.summarize, call)
        if self.workers != 0:
            self._require_same_here(call, index, signature)
        return signature

    def _trial_call(self, index: int, here: bool = False) -> _Call:
        value = self.space.values_of(self.space.reference[index])
        return self._call(generator(0, "trial", index), value, not here, here)

    def _trial_calls(self) -> dict[int, _Call]:
        """Those that worked, by number: several to see all groups, or two to see covariates."""
        calls, wanted = dict[int, _Call](), 1
        for index in range(_TRIALS):
            try:
                calls[index] = call = self._trial_call(index)
            except CallFailed as failure:
                last = failure
                if failure.kind == TIMED_OUT and index + 1 >= _TRIALS_WITH_TIMEOUTS:
                    break
                continue
            if is_by_group(call.summary):
                wanted = _TRIALS_BY_GROUP
            elif isinstance(data := checked_dataset(call.data), dict) and len(data) > 1:
                wanted = 2
            if len(calls) >= wanted:
                break
        if not calls:
            where = self.space.layout.describe(self.space.values_of(self.space.reference[index]))
            raise ModelError(
                f"All {index + 1} trial simulations failed, the last at {where} with {last}. "
                f"{_FLAGS[last.kind]}"
            ) from last
        return calls

    def _require_same_here(self, call: _Call, index: int, signature: Signature) -> None:
        """A worker imports the user's modules afresh, while the data is summarized here."""

        def vector(summary: object) -> np.ndarray:
            return vector_of(summary, signature.observable, signature.cells)

        def here() -> np.ndarray:
            if self.references.imported:
                return vector(self._trial_call(index, here=True).summary)
            return vector(self.summarize(copy.deepcopy(call.data)))

        try:
            ours = here()
            if same_but_for_rounding(ours, vector(call.summary)):
                return
            if not same_but_for_rounding(here(), ours):  # it has randomness of its own
                return
        except Exception:  # it runs only in a worker
            return
        raise ModelError(
            "A worker process gives other statistics than this one, for the same rng. It "
            "imports your modules afresh, so it misses a global that was set after the "
            "import, and sees an edit that has not been reloaded here. Pass such a value as "
            "an argument, as with functools.partial, or reload the module, or pass workers=0."
        )

    @property
    def covariates(self) -> dict[str, np.ndarray]:
        return {k: v for k, v in self.findings.covariates.items() if k in self.signature.columns}

    def dataset_at(self, index: int, value: np.ndarray) -> tuple[Any, np.ndarray]:
        try:
            call = self._call(generator(0, "variety", index), value, True)
            self.signature.template.note_nulls(call.data)
            self.findings.groups |= groups_in(call.summary)
            return checked_dataset(call.data), self._vector(call.summary)
        except (CallFailed, ModelError):
            return None, np.full(1, np.nan)

    def prior_visits(self) -> Visits:
        """The visits of the one trial simulation, since each further call may be costly."""
        _ = self.signature
        return self.findings.trial_visits

    def same_statistics(self, data: dict[str, Numbers], names: list[str]) -> bool:
        part, whole = (
            checked_statistics(self.summarize({name: data[name] for name in some}))
            for some in (names, data)
        )
        return list(part) == list(whole) and all(np.array_equal(part[k], whole[k]) for k in part)

    def _vector(self, summary: object, conditions: object = None) -> np.ndarray:
        """The statistics in the model's order, followed by any conditions. An empty cell is NaN."""
        signature = self.signature
        if conditions is None:
            return vector_of(summary, signature.observable, signature.cells)
        both = with_conditions(by_name(summary), conditions)
        return vector_of(both, signature.statistics, signature.cells)

    def _row(self, key: Numbers, index: Numbers, value: Numbers, again: bool = True) -> np.ndarray:
        """A call that timed out is tried `again`, since the machine may only have been busy."""
        try:
            call = self._call(np.random.default_rng([*key, index]), value, False)
        except CallFailed as failure:
            if failure.kind != TIMED_OUT or not again:
                raise
            return self._row(key, index, value, again=False)
        try:
            return self._vector(call.summary, call.conditions)
        except ModelError as error:  # one odd dataset, such as an empty one, must not end the run
            raise CallFailed(RAISED, serve.cause_of(error)) from error

    def run_batch(self, keys: Numbers, indices: Numbers, values: Numbers) -> tuple[Numbers, ...]:
        """Statistics, flags, and as a third output the cause of each failure."""
        n = len(values)
        rows = np.full((n, len(self.signature.statistics)), np.nan)
        flags, causes = np.zeros((n, len(_FLAGS)), bool), np.zeros(n, _CAUSE)
        for i in range(n):
            try:
                rows[i] = self._row(keys[i], indices[i], values[i])
            except CallFailed as failure:
                flags[i, failure.kind], causes[i] = True, str(failure).encode(errors="replace")
        return rows, flags, causes

    def statistics_of(self, data: Dataset) -> np.ndarray:
        """`data` must be as `conform` gives it."""
        try:
            summary = self.summarize(copy.deepcopy(data))
        except (LookupError, AttributeError, TypeError) as error:
            raise DataError(
                f"summarize failed on the data ({error!r}), which it gets in the form of a "
                "simulation. If it reads the index, give the data that index, as with set_index."
            ) from error
        if self.signature.cells is not None:
            self._require_known(groups_in(summary))
        return self._vector(summary)

    def _require_known(self, groups: set[str]) -> None:
        """Refuse groups that no simulation has. Each new one adds its own to those known."""
        known, survey = self.findings.groups, self.findings.survey.forms(self.prior_dataset)
        while not groups <= known:
            if next(survey, None) is None and not groups <= known:
                raise unknown_groups("The data", groups - known, sorted(known))


def _fixed_columns(datasets: list[Any]) -> dict[str, np.ndarray]:
    """The columns of numbers that vary by row, but not between datasets that otherwise differ."""
    first, *others = datasets
    if not isinstance(first, dict):
        return {}
    fixed = {
        name: column
        for name, column in first.items()
        if all(np.array_equal(column, one.get(name), column.dtype.kind == "f") for one in others)
    }
    if len(fixed) == len(first):
        return {}
    return {k: v for k, v in fixed.items() if v.dtype.kind in "biuf" and len(np.unique(v)) > 1}


def _require_labelled(summarize: Function, call: _Call) -> None:
    """Refuse a vector of groups that has lost its labels, and whose order follows the rows'."""
    named, table = by_name(call.summary), in_pandas(call.data)
    vectors = {
        k: np.asarray(v, float) for k, v in named.items() if np.ndim(v) == 1 and not has_cells(v)
    }
    if not vectors or not isinstance(table, pd.DataFrame):
        return
    rng = generator(0, "shuffles")
    for _ in range(_SHUFFLES):
        try:
            again = by_name(summarize(reordered(call.data, rng.permutation(len(table)))))
        except Exception:  # it needs the rows in order, and so cannot mix them up
            return
        for name, first in vectors.items():
            second = np.asarray(again.get(name, []), float)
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
