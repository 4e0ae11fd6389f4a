"""The errors and the warning that the package raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)
_listeners: dict[int, list[str]] = {}  # of all threads


class ModelError(ValueError):
    """The model cannot be used as it is written."""


class DataError(ValueError):
    """The observed data, the statistics or a file cannot be used as they were given."""


class Notice(str):
    """The text of a warning, with the `code` under which the manual explains it."""

    code: str

    def __new__(cls, code: str, text: str) -> "Notice":
        notice = super().__new__(cls, text)
        notice.code = code
        return notice

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.code, str(self)


def code_of(message: str) -> str:
    """A warning's code. Plain text comes from a user's own estimator or solver."""
    return message.code if isinstance(message, Notice) else "other"


def prefixed(lead: str, messages: Iterable[str]) -> list[str]:
    """The warnings, each after the same opening words."""
    return [Notice(code_of(message), lead + message) for message in messages]


class InferenceWarning(UserWarning):
    """Something to know before quoting a result.

    Attributes:
        code: A short name for the kind of warning, which stays when its wording changes. Each text
            in a list of `warnings` has this attribute too.
    """

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message if code is None else Notice(code, message))

    @property
    def code(self) -> str:
        return code_of(self.args[0])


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
        if message not in said:
            said.append(message)
    if not listeners:
        warn([message])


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
        warnings.warn(InferenceWarning(message), stacklevel=level)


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
