"""Finding the solved policies that a simulator uses, and the states at which it uses them.

A model is only told of a policy by calling it, perhaps deep inside a `scan`. So while a `Watch` is
open, each policy reports its calls to it, and gives way to any replacement that it names.
"""

import itertools
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd


class Visit(NamedTuple):
    """The points at which one simulation called a policy."""

    solution: Any  # if it was found inside the simulation; otherwise None
    points: np.ndarray  # [point, parameter or state], in the problem's unit box


class Accuracy(NamedTuple):
    """How well one policy solves its problem, as a model uses it."""

    equation: str  # "Euler" or "Bellman"
    errors: pd.DataFrame  # `Policy.errors`, below a row for the states that were "visited"
    warnings: list[str]


class Source(Protocol):
    """A policy, or a solver that runs inside the simulator."""

    @property
    def problem(self) -> Any: ...

    def accuracy(self, visits: list[Visit]) -> Accuracy: ...


Visits = dict[Source, list[Visit]]


class Watch(NamedTuple):
    """What policies are asked to do while the code that calls them is traced."""

    visits: Visits | None  # None if calls are not being recorded
    replacements: Mapping[Source, Any]


# The dynamic problems that have been stated. While there are none, no model is searched.
problems: "weakref.WeakSet[Any]" = weakref.WeakSet()
current: ContextVar[Watch] = ContextVar("watch", default=Watch(None, {}))  # noqa: B039
# Part of the key of JAX's caches, so that a function under the user's own jit is traced again.
_watch_number = jax.make_user_context(default_value=0)
# One under which no policy was called can serve again, which keeps those caches from growing.
_new_numbers, _unused_numbers = itertools.count(1), SimpleQueue[int]()


@contextmanager
def watching(
    visits: Visits | None = None, replacements: Mapping[Source, Any] | None = None
) -> Iterator[None]:
    """Record the policies' calls in `visits`, or replace policies, in the code traced within."""
    outer = current.get()
    watch = Watch(outer.visits if visits is None else visits, replacements or outer.replacements)
    try:
        number = _unused_numbers.get_nowait()
    except Empty:
        number = next(_new_numbers)
    token = current.set(watch)
    try:
        with _watch_number(number):
            yield
        if not watch.visits and not watch.replacements:
            _unused_numbers.put(number)
    finally:
        current.reset(token)


def accuracy_table(found: list[Accuracy]) -> pd.DataFrame:
    """The errors of all of a model's policies, which are numbered if there are several."""
    if len(found) == 1:
        return found[0].errors.rename_axis("states")
    numbered = (one.errors.add_prefix(f"policy {i}, ", axis=0) for i, one in enumerate(found, 1))
    return pd.concat(numbered).rename_axis("states")


def solver_note(errors: pd.DataFrame) -> str:
    """The line under a result's table, from an `accuracy_table`."""
    visited = errors.loc[errors.index.str.endswith("visited"), "mean"].max()
    return (
        f"The model's solution has a mean error of {visited:.1e} on the states that it visits; "
        "ss.solver_error compares another solution."
    )
