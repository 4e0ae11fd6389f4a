"""A model whose code JAX cannot trace."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sbi_struct.core import serve
from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Dataset, Numbers, Statistics
from sbi_struct.core.workers import RAISED, TIMED_OUT, CallFailed, Pool
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import (
    checked_dataset,
    checked_statistics,
    flattened,
    layout_of,
    with_conditions,
)
from sbi_struct.model.solutions import Visits

_TRIALS, _TRIALS_WITH_TIMEOUTS = 20, 5
_CAUSE = "S240"  # the bytes kept of a failure's cause
_FLAGS = (  # in the order of the kinds of failure
    "The simulator or summarize raised an exception. Call them at those values to see it.",
    "The call ran past its timeout and was stopped. Raise timeout, or narrow the prior.",
    "The call ended its worker process, twice. Look for a crash or a lack of memory there.",
)


@dataclass(frozen=True, eq=False, repr=False)
class BlackBoxModel(BaseModel):
    """A model in any Python code, run on worker processes.

    The arguments are those of `Model`, except that `simulate(rng, params)` gets a NumPy
    `Generator` and plain numbers. A call that raises, times out or crashes counts as a failed
    simulation. The constraint, if any, is still traced by JAX.

    Args:
        workers: Local processes; by default one for each core. With 0, calls run one at a time
            in this process, where a debugger can follow them.
        timeout: The seconds after which a call is stopped, with any program that it started.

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
        self, rng: np.random.Generator, value: Numbers, whole: bool
    ) -> tuple[Any, Statistics, Statistics]:
        """Simulate once, in a worker or here.

        Returns the dataset and its policy visits (or None, unless `whole`), the statistics that
        data can supply, and those with the equilibrium conditions.
        """
        parts = self.space.layout.split(np.array(value))
        params = {name: part if part.ndim else float(part) for name, part in parts.items()}
        if self.workers != 0:
            data, found, conditions = self._pool.call(rng, params, whole)
        else:
            functions = self.simulate, self.summarize, self.equilibrium
            try:
                data, found, conditions = serve.run(functions, rng, params, whole)
            except Exception as error:
                raise CallFailed(RAISED, repr(error)) from error
        observable = statistics = checked_statistics(found, np.asarray)
        if self.equilibrium is not None:
            statistics = with_conditions(observable, conditions, np.asarray)
        return data, observable, statistics

    def trial(self) -> Signature:
        values = self.space.values_of(self.space.reference[:_TRIALS])
        for index, value in enumerate(values):
            try:
                rng = generator(0, "trial", index)
                (data, visits), observable, statistics = self._call(rng, value, True)
            except CallFailed as failure:
                last = failure
                if failure.kind == TIMED_OUT and index + 1 >= _TRIALS_WITH_TIMEOUTS:
                    break
                continue
            layouts = layout_of(statistics), layout_of(observable)
            described = self.observed_part(checked_dataset(data, np.asarray))
            frame = type(data) if hasattr(data, "iloc") else None
            self.findings.trial_visits = visits
            return Signature(described, *layouts, _FLAGS, batch_size=1, frame=frame)
        raise ModelError(
            f"All {index + 1} trial simulations failed, the last at "
            f"{self.space.layout.describe(value)} with {last}. {_FLAGS[last.kind]}"
        ) from last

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

    def _flatten(self, statistics: Statistics, layout: Layout) -> np.ndarray:
        expected, shapes = layout.shapes, {name: one.shape for name, one in statistics.items()}
        if shapes != expected:
            raise ModelError(
                f"summarize returned the shapes {shapes} after {expected}. It must return the "
                "same statistics for every dataset."
            )
        return flattened({name: statistics[name] for name in expected}, np)

    def run_batch(self, keys: Numbers, indices: Numbers, values: Numbers) -> tuple[Numbers, ...]:
        """Statistics, flags, and as a third output the cause of each failure."""
        layout, n = self.signature.statistics, len(values)
        rows, flags = np.full((n, len(layout)), np.nan), np.zeros((n, len(_FLAGS)), bool)
        causes = np.zeros(n, _CAUSE)
        for row, (key, index, value) in enumerate(zip(keys, indices, values, strict=True)):
            rng = np.random.default_rng([*key, index])
            try:
                rows[row] = self._flatten(self._call(rng, value, False)[2], layout)
            # A ModelError too: one odd dataset, such as an empty one, must not end the run.
            except (CallFailed, ModelError) as failure:
                flags[row, getattr(failure, "kind", RAISED)] = True
                causes[row] = str(failure).encode(errors="replace")
        return rows, flags, causes

    def statistics_of(self, data: Dataset) -> np.ndarray:
        frame = self.signature.frame  # summarize expects pandas if simulate returns it
        data = data if frame is None else frame(data)
        statistics = checked_statistics(self.summarize(data), np.asarray)
        return self._flatten(statistics, self.signature.observable)
