"""Asserting on warnings by their codes."""

from contextlib import contextmanager

import pytest

import sbi_struct as ss


def codes(thing):
    """The codes of a list of warnings, or of whatever has one."""
    return [one.code for one in getattr(thing, "warnings", thing)]


def warning(thing, code):
    """The text of the first warning with this code, which must be there."""
    assert code in codes(thing), getattr(thing, "warnings", thing)
    return next(one for one in getattr(thing, "warnings", thing) if one.code == code)


@contextmanager
def warns(code, match=None):
    """The block raises a warning with this code, and perhaps others."""
    with pytest.warns(ss.InferenceWarning, match=match) as raised:
        yield raised
    assert code in [getattr(one.message, "code", None) for one in raised]
