"""How a model's datasets vary in form: their missing values, their labels and their size.

One trial does not show that, so more are simulated, but only when some data calls for it.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.types import Dataset, Function

_LEAST, _MOST, _SECONDS = 8, 200, 20.0  # simulations, and the time after which no more are begun
_MOST_LABELS = 50  # a column with more holds identifiers
_MARGIN = 0.3  # of the range of a count in the simulations, by which the data's may lie beyond
SPECIAL: dict[str, Function] = {"NaN": np.isnan, "inf": np.isposinf, "-inf": np.isneginf}


class Form(NamedTuple):
    """One column of one dataset, without its numbers."""

    shape: tuple[int, ...]
    special: dict[str, int]  # how many entries are NaN, inf and -inf
    labels: dict[str, Any]  # the values that are not numbers, by their text

    @classmethod
    def of(cls, column: Any) -> "Form":
        column = np.asarray(column)
        if column.dtype.kind in "biuf":
            return cls(
                column.shape, {k: int(test(column).sum()) for k, test in SPECIAL.items()}, {}
            )
        missing = pd.isna(column)
        labels = {str(x): x for x in pd.unique(column[~missing])[: _MOST_LABELS + 1]}
        return cls(column.shape, dict.fromkeys(SPECIAL, 0) | {"NaN": int(missing.sum())}, labels)


class Survey:
    """The forms of a model's datasets from the prior, so far as they have been needed."""

    def __init__(self) -> None:
        self.forms: list[dict[str | None, Form]] = []  # of those whose statistics are finite
        self.tried, self.seconds = 0, 0.0
        self.nulls: set[str | None] = set()  # the columns of a black box whose gaps are nulls
        self.groups: set[str] = set()  # all that its statistics have had


class Variety(NamedTuple):
    """What a model can simulate in one column, which is named None if it is the whole dataset."""

    survey: Survey
    simulate: Callable[[int], Dataset | None]  # one dataset by its number; None if it failed
    name: str | None

    def _forms(self) -> Iterator[Form]:
        survey = self.survey
        yield from [one[self.name] for one in survey.forms if self.name in one]
        while survey.tried < _LEAST or (survey.tried < _MOST and survey.seconds < _SECONDS):
            began, data = time.perf_counter(), self.simulate(survey.tried)
            survey.seconds += (time.perf_counter() - began) * bool(survey.tried)  # not compiling
            survey.tried += 1
            if data is not None:
                columns: Any = data if isinstance(data, dict) else {None: data}
                survey.forms.append({name: Form.of(one) for name, one in columns.items()})
                yield from [survey.forms[-1][self.name]] if self.name in columns else []

    def dataset(self, first: int = 0) -> Any:
        """One that the model simulates, from this number on; None if a few in a row fail."""
        return next(
            filter(lambda one: one is not None, map(self.simulate, range(first, first + _LEAST))),
            None,
        )

    def example(self) -> Any:
        """A value of a column that does not hold numbers."""
        return next((one for form in self._forms() for one in form.labels.values()), None)

    def unknown_groups(self, given: set[str]) -> set[str]:
        """Those among the data's statistics by group that no simulation has."""
        any(given <= self.survey.groups for _ in self._forms())  # which simulates until they are
        return given - self.survey.groups

    def _range(self, count: Callable[[Form], Any], wanted: Any) -> tuple[Any, Any]:
        """The least and the most of a count, simulating only until they hold the wanted one."""
        low, high = np.inf, 0
        for form in self._forms():
            low, high = np.minimum(low, count(form)), np.maximum(high, count(form))
            if np.all((low <= wanted) & (wanted <= high)):
                break
        return low, high

    def special(self, kind: str, count: int) -> tuple[bool, int, int]:
        """Whether that many such entries are plausible, and the least and the most simulated."""
        low, high = self._range(lambda form: min(form.special[kind], count), count)
        low = min(low, high)
        return bool(count <= high + _MARGIN * (high - low)), int(low), int(high)

    def shapes(self, shape: tuple[int, ...]) -> tuple[bool, np.ndarray, np.ndarray]:
        """Whether that shape is plausible, and the least and the most simulated along each axis."""
        low, high = self._range(lambda form: np.array(form.shape), np.array(shape))
        margin = ((high + 1) / (np.minimum(low, high) + 1)) ** _MARGIN
        inside = ((low + 1) / margin <= np.add(shape, 1)) & (
            np.add(shape, 1) <= (high + 1) * margin
        )
        return bool(np.all(inside)), low, high

    def labels(self, wanted: set[str]) -> dict[str, Any] | None:
        """The labels that the model uses, by their text; None if they are identifiers."""
        found: dict[str, Any] = {}
        for form in self._forms():
            found |= form.labels
            if len(found) > _MOST_LABELS:
                return None
            if wanted <= set(found):
                break
        return found
