"""Finding the solved policies that a simulator uses, and the states at which it uses them.

A model is only told of a policy by calling it, perhaps deep inside a `scan`. So while a `Watch` is
open, each policy reports its calls to it, and gives way to any replacement that it names.
"""

import itertools
import uuid
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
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
    policy: "Source | None" = (
        None  # itself, or for a solver in the simulator the one it starts from
    )


class Source(Protocol):
    """A policy, or a solver that runs inside the simulator."""

    @property
    def problem(self) -> Any: ...

    @property
    def fingerprint(self) -> Hashable:
        """Its name among replacements, which is the same in every process."""

    def accuracy(self, visits: list[Visit]) -> Accuracy: ...


Visits = dict[Source, list[Visit]]


class Watch(NamedTuple):
    """What policies are asked to do while the code that calls them is traced."""

    visits: Visits | None  # None if calls are not being recorded
    replacements: Mapping[Hashable, Any]  # by fingerprint


# The dynamic problems that have been stated. While there are none, no model is searched.
problems: "weakref.WeakSet[Any]" = weakref.WeakSet()
current: ContextVar[Watch] = ContextVar("watch", default=Watch(None, {}))  # noqa: B039
# Part of the key of JAX's caches, so that a function under the user's own jit is traced again.
_watch_name = jax.make_user_context(default_value=())
# One under which no policy was called can serve again, which keeps those caches from growing.
_new_numbers, _unused_numbers = itertools.count(1), SimpleQueue[int]()


@contextmanager
def _under(watch: Watch, name: Hashable) -> Iterator[None]:
    token = current.set(watch)
    try:
        with _watch_name((*_watch_name.value, name)):
            yield
    finally:
        current.reset(token)


@contextmanager
def watching(visits: Visits) -> Iterator[None]:
    """Record the policies' calls in `visits`, in the code that is traced within."""
    try:
        number = _unused_numbers.get_nowait()
    except Empty:
        number = next(_new_numbers)
    with _under(current.get()._replace(visits=visits), number):
        yield
    if not visits:
        _unused_numbers.put(number)


def replacing(replacements: Mapping[Hashable, Any], function: Callable) -> Callable:
    """The function, with other policies or solvers in place of those with these fingerprints."""
    name = uuid.uuid4().hex

    def call(*arguments: Any) -> Any:
        with _replaced(replacements, name):
            return function(*arguments)

    return call


def _replaced(replacements: Mapping[Hashable, Any], name: str) -> AbstractContextManager[None]:
    """A replacement gives way in its turn to any that an outer function names for it."""
    visits, outer = current.get()
    own = {k: outer.get(getattr(v, "fingerprint", None), v) for k, v in replacements.items()}
    return _under(Watch(visits, {**outer, **own}), name)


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
