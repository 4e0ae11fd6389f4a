"""The one routine that spreads rows of work over cores and devices."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from sbi_struct._progress import progress_bar


def local_workers() -> int:
    """Threads that keep every local core or device busy."""
    if jax.default_backend() != "cpu":
        return 2 * jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) + 1, jax.local_device_count())  # one extra fills gaps in dispatch


def map_batches(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    batch_size: int,
    *,
    label: str = "",
    progress: bool = False,
    workers: int | None = None,
) -> Any:
    """Apply `function` to the rows of `inputs`, which are pytrees of arrays, a batch at a time.

    Every batch has the same size, the last by repeating a row, so `function` compiles once. Only
    its outputs are kept, as NumPy arrays.
    """
    inputs = jax.tree.map(np.asarray, list(inputs))
    n, devices = len(jax.tree.leaves(inputs)[0]), jax.local_devices()

    def compute(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + batch_size), n - 1)
        with jax.default_device(devices[start // batch_size % len(devices)]):
            batch = function(*jax.tree.map(lambda array: array[rows], inputs))
        return jax.tree.map(lambda array: np.asarray(array)[: n - start], batch)

    with progress_bar(label, n, progress) as bar:
        first = compute(0)  # alone, so that the threads do not all compile
        outputs = jax.tree.map(lambda part: np.empty((n, *part.shape[1:]), part.dtype), first)
        starts, lock, stop = iter(range(batch_size, n, batch_size)), threading.Lock(), False

        def keep(start: int, batch: Any) -> None:
            for whole, part in zip(jax.tree.leaves(outputs), jax.tree.leaves(batch), strict=True):
                whole[start : start + batch_size] = part
            with lock:
                bar.update(min(batch_size, n - start))

        def work() -> None:
            while not stop:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                keep(start, compute(start))

        keep(0, first)
        workers = min(workers or local_workers(), (n - 1) // batch_size)
        if workers <= 1:
            work()
            return outputs
        with ThreadPoolExecutor(workers) as pool:
            jobs = [pool.submit(work) for _ in range(workers)]
            try:
                wait(jobs, return_when=FIRST_EXCEPTION)
            finally:
                stop = True
        for job in jobs:
            job.result()
    return outputs
