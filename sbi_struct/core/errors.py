"""The errors and the warning that the package raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)
_listeners: dict[int, list[str]] = {}  # of all threads


class ModelError(ValueError):
    """The model cannot be used as it is written."""


class DataError(ValueError):
    """The observed data, the statistics or a file cannot be used as they were given."""


class InferenceWarning(UserWarning):
    """Something to know before quoting a result."""


@contextmanager
def heard() -> Iterator[list[str]]:
    """Gather the warnings of this block, in place of raising them, for a result to hold."""
    token = _listener.set(said := list[str]())
    _listeners[id(said)] = said
    try:
        yield said
    finally:
        del _listeners[id(said)]
        _listener.reset(token)
        said[:] = dict.fromkeys(said)


def warn_from_any_thread(message: str) -> None:
    """`warn` for a callback of compiled code, which does not know whose work it is part of."""
    for said in (listeners := list(_listeners.values())):
        said += [message] * (message not in said)
    warn([message] * (not listeners))


def warn(messages: Iterable[str]) -> None:
    """Raise each message as an `InferenceWarning`, attributed to the user's own line."""
    if (said := _listener.get()) is not None:
        said += messages
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, InferenceWarning, stacklevel=level)


def quoted(names: Iterable[object], most: int = 8) -> str:
    """Names for a message: 'a', 'b' and 3 more."""
    shown = [f"'{name}'" for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def missing_names(wanted: Iterable[str], given: Iterable[object]) -> str:
    """The wanted names that are not given, each with its near match; empty if there are none."""
    wanted, given = list(wanted), list(given)
    spare = {str(name).strip().lower(): name for name in given if name not in wanted}
    parts = []
    for name in wanted:
        if name not in given:
            near = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=0.5)
            parts.append(f"'{name}'" + (f" (is it '{spare[near[0]]}'?)" if near else ""))
    return ", ".join(parts)
