"""Marking a function as a table of the manual, and giving it a smaller size for trials."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:  # a table's process chooses its cores before it loads NumPy
    import pandas as pd

T = TypeVar("T")
Measure = Callable[[], "pd.DataFrame | list[pd.DataFrame]"]
TRIAL = "SBI_STRUCT_TRIAL"  # set in the environment of a trial


@dataclass(frozen=True)
class Table:
    measure: Measure
    minutes: float
    alone: bool

    @property
    def section(self) -> str:
        return self.measure.__module__.rpartition(".")[2]

    @property
    def name(self) -> str:
        return f"{self.section}.{self.measure.__name__}"


def table(minutes: float, alone: bool = False) -> Callable[[Measure], Table]:
    """Mark a function that returns a DataFrame, or a list of them, whose cells are ready to print.

    Args:
        minutes: About how long it takes. The longest tables start first.
        alone: For timings, which get both cores and an idle machine. Other tables get one core.
    """
    return lambda measure: Table(measure, minutes, alone)


def size(full: T, trial: T) -> T:
    """A count or an option, and what stands in its place in a trial."""
    return trial if TRIAL in os.environ else full


def cases(items: Iterable[T]) -> list[T]:
    """All of these, or in a trial only the first."""
    return list(items)[: size(None, 1)]
