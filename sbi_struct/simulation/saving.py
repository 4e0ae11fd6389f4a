"""Writing batches of work to disk while more are computed."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from sbi_struct.simulation.rows import Rows

# Seconds between writes: a share of the time so far, within limits, which keeps their number down.
_SHARE, _INTERVAL = 0.01, (1.0, 60.0)

Finished = Callable[[int, Rows], None]  # gets a batch's first row and its outputs


@contextmanager
def saving(write: Callable[[np.ndarray, Rows], None]) -> Iterator[Finished]:
    """Collect finished batches, and `write` their rows and outputs at intervals and at the end."""
    waiting: list[Rows] = []
    failures: list[Exception] = []
    began, ended = time.monotonic(), threading.Event()

    def write_waiting() -> None:
        if batches := waiting[:]:
            at, *outputs = map(np.concatenate, zip(*batches, strict=True))
            write(at, tuple(outputs))
            del waiting[: len(batches)]

    def keep_writing() -> None:
        try:
            while not ended.wait(np.clip(_SHARE * (time.monotonic() - began), *_INTERVAL)):
                write_waiting()
        except Exception as error:
            failures.append(error)

    def finished(start: int, batch: Rows) -> None:
        waiting.append((start + np.arange(len(batch[0])), *batch))
        if failures:  # a full disk, say: stop before hours of work go unsaved
            raise failures[0]

    writer = threading.Thread(target=keep_writing, daemon=True)
    writer.start()
    try:
        yield finished
    finally:
        ended.set()
        writer.join()
        write_waiting()
