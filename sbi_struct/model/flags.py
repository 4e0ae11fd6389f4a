"""Lets compiled simulator code report that a dataset is not to be trusted.

While a `Model` traces its simulator, a flag becomes an extra output, which is counted outside
compiled code. Anywhere else it is reported when the code runs.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from sbi_struct.core.errors import ModelError, warn, warn_from_any_thread

_collector: ContextVar[tuple[object, dict[str, Array]] | None] = ContextVar("flags", default=None)


@contextmanager
def collecting() -> Iterator[dict[str, Array]]:
    """Gather the flags of the code traced within, as message → whether it was raised."""
    raised: dict[str, Array] = {}
    token = _collector.set((get_opaque_trace_state(), raised))
    try:
        yield raised
    finally:
        _collector.reset(token)


class Fault(str):
    """The message of a flag under which no result can be right. It is raised as an error."""


def flag(message: str, condition: Array) -> None:
    """Report `message` if `condition` holds."""
    collector = _collector.get()
    if collector is not None and collector[0] == get_opaque_trace_state():
        collector[1][message] = collector[1].get(message, False) | condition
    elif isinstance(condition, jax.core.Tracer):
        # Inside the user's own jit, vmap or scan, from which no extra output can be taken.
        jax.debug.callback(partial(_report, message), _any_in_batch(condition))
    elif condition and isinstance(message, Fault):
        raise ModelError(message)
    elif condition:
        warn([message])


def require_no_fault(messages: Iterable[str]) -> None:
    if faults := [message for message in messages if isinstance(message, Fault)]:
        raise ModelError(faults[0])


def _report(message: str, raised: Array) -> None:
    if raised:
        warn_from_any_thread(message)


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Array) -> Array:
    """Under `vmap`, one value for the whole batch, and so one callback rather than one a row."""
    return jnp.any(condition)


@_any_in_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _any_in_batch(condition), False
