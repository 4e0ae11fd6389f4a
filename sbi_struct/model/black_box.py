"""A model whose code JAX cannot trace."""

from functools import cached_property
from typing import Any

import numpy as np

from sbi_struct.model.errors import ModelError
from sbi_struct.model.layout import Layout
from sbi_struct.model.model import BaseModel, Signature
from sbi_struct.model.outputs import checked_dataset, checked_statistics, shapes_of, with_conditions
from sbi_struct.model.seeds import generator

_TRIALS = 20
_RAISED = (
    "The simulator or summarize raised an exception. Call them at one of the failed parameter "
    "values to see it."
)


class BlackBoxModel(BaseModel):
    """A model in any Python code, run one call at a time in this process.

    The arguments are those of `Model`, except that `simulate(rng, params)` gets a NumPy
    `Generator` and plain numbers. A call that raises counts as a failed simulation. The
    constraint, if any, is still traced by JAX.
    """

    def _call(self, rng: np.random.Generator, value: np.ndarray) -> tuple[Any, dict[str, Any]]:
        parts = self._space.layout.split(np.array(value))
        params = {name: part if part.ndim else float(part) for name, part in parts.items()}
        data = self.simulate(rng, params)
        statistics = checked_statistics(self.summarize(data), np.asarray)
        if self.equilibrium is not None:  # on a dataset of its own, as in Model
            conditions = self.equilibrium(self.simulate(rng, params), params)
            statistics = with_conditions(statistics, conditions, np.asarray)
        return data, statistics

    @cached_property
    def _signature(self) -> Signature:
        values = self._space.values_of(self._space.reference[:_TRIALS])
        for index, value in enumerate(values):
            try:
                data, statistics = self._call(generator(0, "trial", index), value)
            except ModelError:
                raise
            except Exception as error:
                last = error
                continue
            observable = statistics if self.equilibrium is None else self.summarize(data)
            layouts = Layout(shapes_of(statistics)), Layout(shapes_of(observable))
            described = self._observed_part(checked_dataset(data, np.asarray))
            object.__setattr__(self, "_frame", type(data) if hasattr(data, "iloc") else None)
            return Signature(described, *layouts, (_RAISED,), batch_size=1)
        raise ModelError(
            f"All {_TRIALS} trial simulations raised an exception, the last at "
            f"{self._space.layout.describe(values[-1])}: {last!r}. Correct the simulator."
        ) from last

    def _flatten(self, statistics: dict[str, Any], layout: Layout) -> np.ndarray:
        expected, shapes = layout.shapes, shapes_of(statistics)
        if shapes != expected:
            raise ModelError(
                f"summarize returned the shapes {shapes} after {expected}. It must return the "
                "same statistics for every dataset."
            )
        return np.concatenate([statistics[name].ravel() for name in expected]).astype(float)

    def _run_batch(self, keys: Any, indices: Any, values: Any) -> tuple[Any, Any]:
        rows = np.full((len(values), len(self._signature.statistics)), np.nan)
        raised = np.zeros((len(values), 1), bool)
        for row, (key, index, value) in enumerate(zip(keys, indices, values, strict=True)):
            try:
                statistics = self._call(np.random.default_rng([*key, index]), value)[1]
            except Exception:
                raised[row] = True
            else:
                rows[row] = self._flatten(statistics, self._signature.statistics)
        return rows, raised

    def _statistics_of(self, data: Any) -> np.ndarray:
        frame = self.__dict__["_frame"]  # summarize expects pandas if simulate returns it
        data = data if frame is None else frame(data)
        statistics = checked_statistics(self.summarize(data), np.asarray)
        return self._flatten(statistics, self._signature.observable)
