"""One model for a range of sample sizes.

It is simulated on a grid of sizes, evenly spaced in logs, and the size is its last statistic. So a
net that learns the posterior from it learns how that depends on the size.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from numbers import Integral
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sbi_struct.core.errors import DataError, ModelError
from sbi_struct.core.options import check_count
from sbi_struct.core.seeds import generator
from sbi_struct.model.base import BaseModel, Signature
from sbi_struct.model.conforming import given_columns
from sbi_struct.model.outputs import Joined
from sbi_struct.model.solutions import Accuracy
from sbi_struct.model.space import ParameterSpace

SIZE = "sample_size"  # the statistic's name, which is part of the file format
_WIDEST_STEP, _LEAST_SIZES = 2.0, 7  # of the grid
_KEPT = 64  # models, with their compiled programs


def over_sizes(build: Callable[[int], BaseModel], least: int, most: int) -> "ModelOverSizes":
    """A model for every sample size from `least` to `most`, on which `NNE` or `NPE` trains once.

    The fit reads each dataset's size from its shape, and refuses one outside the range.

    Args:
        build: `build(n)` returns the `Model` or `BlackBoxModel` for a sample of size n. Its prior
            and the names of its statistics must not depend on n.

    Example:
        model = ss.over_sizes(simulators.stochastic_volatility, 100, 2000)
        results = ss.NNE().fit(model).infer_many(returns_by_country)
    """
    check_count("least", least)
    check_count("most", most, least=least + 1)
    if isinstance(build, BaseModel) or not callable(build):
        raise ModelError(
            "over_sizes needs a function from a sample size to a model, as in "
            f"lambda n: ss.Model(...); got {type(build).__name__}."
        )
    largest = _built(build, int(most))
    summarize = largest.summarize and Joined(largest.summarize, partial(_size, int(most)))
    return ModelOverSizes(
        largest.prior, largest.simulate, summarize, largest.constraint,
        equilibrium=largest.equilibrium, prepare=largest.prepare, redundant=largest.redundant,
        build=build, sizes=(int(least), int(most)),
    )  # fmt: skip


def _built(build: Callable[[int], BaseModel], n: int) -> BaseModel:
    model = build(n)
    if not isinstance(model, BaseModel) or model.simulate is None or model.grid:
        raise ModelError(
            f"build({n}) must return a model of one size, with a simulator; got {model!r}."
        )
    return model


def _size(n: int, _: object) -> dict[str, float]:
    return {SIZE: float(n)}


def dithered(statistics: np.ndarray, model: BaseModel) -> np.ndarray:
    """Rows of all its statistics, with any sample sizes spread over the gaps in the model's grid.

    A flexible curve that was fitted to a few sizes could take any value between them.
    """
    grid, column = model.grid, model.signature.size_column
    if not grid:
        return statistics
    spread, step = statistics.copy(), (grid[-1] / grid[0]) ** (1 / (len(grid) - 1))
    spread[:, column] *= step ** generator(0, "sizes").uniform(-0.5, 0.5, len(spread))
    return spread


def require_within(n: float, sizes: tuple[int, int]) -> int:
    """The size as a whole number, if it is one within the range."""
    if not (isinstance(n, Integral) or (isinstance(n, float) and n.is_integer())):
        raise DataError(f"The {SIZE} must be a whole number; got {n!r}.")
    if not sizes[0] <= int(n) <= sizes[1]:
        raise DataError(
            f"The sample size is {int(n):,}, outside the range of {sizes[0]:,} to {sizes[1]:,} "
            "that was given to ss.over_sizes. Widen that range and fit again."
        )
    return int(n)


@dataclass(frozen=True, eq=False, repr=False)
class ModelOverSizes(BaseModel):
    """It goes wherever `NNE` and `NPE` take a model. Its `simulate` gives the largest sample."""

    build: Callable[[int], BaseModel] = field(kw_only=True)
    sizes: tuple[int, int] = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        least, most = self.sizes
        count = max(int(np.ceil(np.log(most / least) / np.log(_WIDEST_STEP))) + 1, _LEAST_SIZES)
        grid = np.unique(np.geomspace(least, most, count).round().astype(int))
        vars(self)["grid"] = tuple(grid.tolist())
        vars(self)["_models"] = lru_cache(_KEPT)(partial(_with_size, self.build, self.space))

    def __repr__(self) -> str:
        return f"Model(parameters={list(self.prior)}, sizes {self.sizes[0]} to {self.sizes[1]})"

    def at(self, n: int) -> BaseModel:
        """The model of one size. Its statistics end with that size, as this one's do."""
        models = vars(self)["_models"]
        model, largest = models(require_within(n, self.sizes)), models(self.sizes[1])
        if self.summarize is not None and _outputs(model) != _outputs(largest):
            raise ModelError(
                f"build({n}) and build({self.sizes[1]}) have different statistics. Give every size "
                "the same ones, with the same number of lags or quantiles."
            )
        return model.used_like(self, family=self)

    @property
    def largest(self) -> BaseModel:
        return self.at(self.sizes[1])

    @property
    def traced(self) -> bool:
        return self.largest.traced

    def for_data(self, table: object) -> BaseModel:
        name, axis, step, first = self._counted
        shape = np.shape(given_columns(table, self.largest)[name])
        if len(shape) <= axis or (shape[axis] - first) % step:
            what = "The data" if name is None else f"Column '{name}'"
            raise DataError(
                f"{what} has shape {shape}, which the model gives at no sample size. Compare it "
                "with a dataset from model.at(n).simulate."
            )
        return self.at((shape[axis] - first) // step)

    @cached_property
    def _counted(self) -> tuple[str | None, int, int, int]:
        """A column and its axis whose length is step * n + first, with that step and first."""
        n = np.array(self.grid)
        forms = [self.at(size).signature.columns for size in self.grid]
        for name, column in forms[0].items():
            for axis in range(len(column.shape)):
                lengths = np.array([form[name].shape[axis] for form in forms])
                step = (lengths[-1] - lengths[0]) // (n[-1] - n[0])
                if step > 0 and not np.ptp(lengths - step * n):
                    return name, axis, int(step), int(lengths[0] - step * n[0])
        raise DataError(
            "The shape of this model's data does not show its sample size. Name the size yourself, "
            "as in fit.at(n).infer(data)."
        )

    def changed(self, change: Callable[[BaseModel], BaseModel]) -> Self:
        build = self.build
        return cast(Self, over_sizes(lambda n: change(_built(build, n)), *self.sizes))

    def fix(self, values: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Self:
        return self.changed(lambda model: model.fix(values, **named))

    def trial(self) -> Signature:
        return self.largest.signature

    @property
    def accuracy(self) -> list[Accuracy]:
        return self.largest.accuracy


def _with_size(build: Callable[[int], BaseModel], space: ParameterSpace, n: int) -> BaseModel:
    model = _built(build, n)
    z = space.reference[:256]
    same = model.space.layout.labels == space.layout.labels and model.space.admitted(z).all()
    if not (same and np.allclose(model.space.values_of(z), space.values_of(z), 1e-6, 0)):
        raise ModelError(f"build({n}) has another prior than the other sizes. Give all the same.")
    summarize = model.summarize and Joined(model.summarize, partial(_size, n))
    return replace(model, summarize=summarize, redundant=True).copy_with(space=space, size=n)


def _outputs(model: BaseModel) -> tuple[list[str], int]:
    return model.signature.statistics.labels, len(model.signature.flags)
