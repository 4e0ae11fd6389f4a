"""Lets compiled simulator code report that a dataset is not to be trusted.

While a `Model` traces its simulator, a flag becomes an extra output, which is counted outside
compiled code. Anywhere else it becomes a warning when the code runs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from sbi_struct.core.errors import warn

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


def flag(message: str, condition: Array) -> None:
    """Report `message` if `condition` holds."""
    collector = _collector.get()
    if collector is not None and collector[0] == get_opaque_trace_state():
        collector[1][message] = collector[1].get(message, False) | condition
    elif isinstance(condition, jax.core.Tracer):
        # Inside the user's own jit, vmap or scan, from which no extra output can be taken.
        jax.debug.callback(lambda hit: warn([message] if hit else []), _any_in_batch(condition))
    elif condition:
        warn([message])


@jax.custom_batching.custom_vmap
def _any_in_batch(condition: Array) -> Array:
    """Under `vmap`, one value for the whole batch, and so one callback rather than one a row."""
    return jnp.any(condition)


@_any_in_batch.def_vmap
def _reduce_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _any_in_batch(condition), False
