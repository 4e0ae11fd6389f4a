"""A model whose code JAX cannot trace."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sbi_struct.core import serve
from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_between, check_count
from sbi_struct.core.seeds import generator
from sbi_struct.core.workers import RAISED, TIMED_OUT, CallFailed, Pool
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.layout import Layout
from sbi_struct.model.outputs import checked_dataset, checked_statistics, shapes_of, with_conditions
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
        if self.workers != 0:
            self._pool.interrupt()

    def _call(self, rng: np.random.Generator, value: np.ndarray, whole: bool) -> tuple[Any, ...]:
        """The dataset and its visits if `whole`, the statistics that data supplies, and all."""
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
            layouts = Layout(shapes_of(statistics)), Layout(shapes_of(observable))
            described = self.observed_part(checked_dataset(data, np.asarray))
            frame = type(data) if hasattr(data, "iloc") else None
            self.checked["visits"] = visits
            return Signature(described, *layouts, _FLAGS, batch_size=1, frame=frame)
        raise ModelError(
            f"All {index + 1} trial simulations failed, the last at "
            f"{self.space.layout.describe(value)} with {last}. {_FLAGS[last.kind]}"
        ) from last

    def prior_visits(self) -> Visits:
        """Those of the trial, since each further call may be costly."""
        _ = self.signature
        return self.checked.get("visits", {})

    def same_statistics(self, data: dict[str, Any], names: list[str]) -> bool:
        part, whole = (
            checked_statistics(self.summarize({name: data[name] for name in some}), np.asarray)
            for some in (names, data)
        )
        return list(part) == list(whole) and all(np.array_equal(part[k], whole[k]) for k in part)

    def _flatten(self, statistics: dict[str, Any], layout: Layout) -> np.ndarray:
        expected, shapes = layout.shapes, shapes_of(statistics)
        if shapes != expected:
            raise ModelError(
                f"summarize returned the shapes {shapes} after {expected}. It must return the "
                "same statistics for every dataset."
            )
        return np.concatenate([statistics[name].ravel() for name in expected]).astype(float)

    def run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, ...]:
        """With a third output, the cause of each failure."""
        layout, n = self.signature.statistics, len(values)
        rows, flags = np.full((n, len(layout)), np.nan), np.zeros((n, len(_FLAGS)), bool)
        causes = np.zeros(n, _CAUSE)
        for row, (key, index, value) in enumerate(zip(keys, indices, values, strict=True)):
            rng = np.random.default_rng([*key, index])
            try:
                rows[row] = self._flatten(self._call(rng, value, False)[2], layout)
            except CallFailed as failure:
                flags[row, failure.kind], causes[row] = True, str(failure).encode(errors="replace")
            except ModelError as error:  # one odd dataset, as an empty one, must not end the run
                flags[row, RAISED], causes[row] = True, str(error).encode(errors="replace")
        return rows, flags, causes

    def statistics_of(self, data: Any) -> np.ndarray:
        frame = self.signature.frame  # summarize expects pandas if simulate returns it
        data = data if frame is None else frame(data)
        statistics = checked_statistics(self.summarize(data), np.asarray)
        return self._flatten(statistics, self.signature.observable)
