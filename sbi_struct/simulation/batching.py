"""The one routine that spreads rows of work over cores, devices, processes or a cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import numpy as np

from sbi_struct.core.devices import on_accelerator
from sbi_struct.core.progress import progress_bar
from sbi_struct.core.threads import cores
from sbi_struct.core.types import Function
from sbi_struct.simulation import cluster

_devices: ContextVar[Sequence[object]] = ContextVar("devices", default=())


@contextmanager
def on_devices(devices: Sequence[object]) -> Iterator[None]:
    """Keep the batches within this block to some of the local devices."""
    token = _devices.set(devices)
    try:
        yield
    finally:
        _devices.reset(token)


def local_workers() -> int:
    """Threads that keep every local core or device busy."""
    if on_accelerator():
        return 2 * jax.local_device_count()
    return max(cores() + 1, jax.local_device_count())  # one extra fills gaps in dispatch


def map_batches(
    function: Function,
    inputs: Sequence[Any],
    batch_size: int,
    *,
    label: str = "",
    progress: bool = False,
    workers: int | None = None,
    compiled: bool = True,
    remote: bool = False,
    finished: Callable[[int, Any], None] | None = None,
    interrupt: Callable[[], None] | None = None,
) -> Any:
    """Apply `function` to the rows of `inputs`, which are pytrees of arrays, a batch at a time.

    Only its outputs are kept, as NumPy arrays.

    Args:
        workers: Threads; by default enough for the machine.
        compiled: Give every batch the same size, the last by repeating a row, so that `function`
            compiles once.
        remote: Use the current cluster, if there is one.
        finished: Gets the first row and the outputs of each stretch of batches, as it ends.
        interrupt: Ends the calls that are running, when the run is given up.
    """
    inputs = jax.tree.map(np.asarray, list(inputs))
    n, devices = len(jax.tree.leaves(inputs)[0]), _devices.get() or jax.local_devices()
    outputs, lock = None, threading.Lock()

    def take(rows: np.ndarray | slice) -> list[Any]:
        return jax.tree.map(lambda array: array[rows], inputs)

    def keep(start: int, batch: Any) -> None:
        nonlocal outputs
        with lock:
            if outputs is None:
                outputs = jax.tree.map(lambda x: np.empty((n, *x.shape[1:]), x.dtype), batch)
            for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(batch), strict=True):
                whole[start : start + len(part)] = part
            bar.update(len(part))
        if finished:
            finished(start, batch)

    def compute(start: int) -> None:
        rows = np.arange(start, start + batch_size)
        with jax.default_device(devices[start // batch_size % len(devices)]):
            batch = function(*take(np.minimum(rows, n - 1) if compiled else rows[rows < n]))
        keep(start, jax.tree.map(lambda array: np.asarray(array)[: n - start], batch))

    with progress_bar(label, n, progress) as bar:
        if remote and (elsewhere := cluster.current.get()):
            task = partial(map_batches, function, batch_size=batch_size, compiled=compiled)
            elsewhere.run(task, lambda *ends: take(slice(*ends)), n, batch_size, keep)
            return outputs
        if compiled:
            compute(0)  # alone, so that the threads do not all compile
        workers = 1 if cluster.in_task.get() else workers or local_workers()
        _in_threads(
            compute, range(batch_size if compiled else 0, n, batch_size), workers, interrupt
        )
    return outputs


def _in_threads(
    compute: Callable[[int], None],
    starts: range,
    workers: int,
    interrupt: Callable[[], None] | None,
) -> None:
    """Call `compute` at each start. The first exception stops the rest, and is raised."""
    left, lock, stop = iter(starts), threading.Lock(), False

    def work() -> None:
        while not stop:
            with lock:
                start = next(left, None)
            if start is None:
                return
            compute(start)

    if (workers := min(workers, len(starts))) <= 1:
        return work()
    with ThreadPoolExecutor(workers) as pool:
        try:
            jobs = [pool.submit(work) for _ in range(workers)]
            for job in wait(jobs, return_when=FIRST_EXCEPTION).done:
                job.result()
        except BaseException:
            stop = True
            if interrupt:
                interrupt()
            raise
