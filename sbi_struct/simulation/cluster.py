"""Rows of work on a Dask cluster. Dask is optional, so it is imported on first use."""

import hashlib
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from sbi_struct.core.workers import shipped

_TASK_SECONDS = 1.0  # long enough to hide the scheduler's cost, and little to lose
_LEAST_QUEUED = 8  # so that a cluster that grows with its queue does grow

current: "ContextVar[Cluster | None]" = ContextVar("cluster", default=None)
in_task: ContextVar[bool] = ContextVar("in_task", default=False)
_loading = threading.Lock()


@contextmanager
def using(executor: Any) -> Iterator[None]:
    """Send the simulations and replications within this block to a Dask client, if one is given."""
    if executor is None:
        yield
        return
    if not isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ())):
        raise TypeError(
            f"executor must be a dask.distributed.Client; got {type(executor).__name__}. Install "
            "the extra 'dask' and pass Client(cluster). Local cores are used without one."
        )
    token = current.set(Cluster(executor))
    try:
        yield
    finally:
        current.reset(token)


class Cluster:
    """A Dask client, with the functions that it has already been sent."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: dict[str, Any] = {}

    def run(
        self,
        function: Callable[[Any], Any],
        rows: Callable[[int, int], Any],
        n: int,
        unit: int,
        keep: Callable[[int, Any], None],
    ) -> None:
        """Compute `keep(start, function(rows(start, stop)))` over `n` rows, in any order.

        Each task is a whole number of `unit` rows, and grows until it takes about a second.
        """
        from distributed import as_completed

        client, code = self._client, shipped(function, "Leave out executor.")
        name = f"sbi-struct-{hashlib.sha256(code).hexdigest()[:32]}"
        if name not in self._sent:
            # A task, which Dask repeats if its worker dies. Scattered data would be lost.
            self._sent[name] = client.submit(bytes, code, key=name)
        finished, start, units = as_completed(loop=client.loop), 0, 1
        starts: dict[Any, tuple[int, int]] = {}  # of each task, its first row and its units
        try:
            while start < n or starts:
                queued = max(2 * sum(client.nthreads().values()), _LEAST_QUEUED)
                while start < n and len(starts) < queued:
                    size = unit * max(min(units, (n - start) // (unit * queued)), 1)
                    inputs = pickle.dumps(rows(start, start + size))
                    future = client.submit(_task, self._sent[name], inputs, pure=False)
                    finished.add(future)
                    starts[future], start = (start, size // unit), start + size
                for future in finished.next_batch():
                    (first, count), (outputs, seconds) = starts.pop(future), future.result()
                    keep(first, outputs)
                    units = min(int(count * _TASK_SECONDS / max(seconds, 1e-6)), 8 * count)
        finally:
            client.cancel(list(starts))


_loaded = lru_cache(maxsize=4)(pickle.loads)  # and with it, compiled


def _task(code: bytes, inputs: bytes) -> tuple[Any, float]:
    with _loading:
        function = _loaded(code)
    token, began = in_task.set(True), time.perf_counter()
    try:
        return function(pickle.loads(inputs)), time.perf_counter() - began
    finally:
        in_task.reset(token)
