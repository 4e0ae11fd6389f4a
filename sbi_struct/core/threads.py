"""Sharing the machine's cores."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


def cores() -> int:
    """The number of cores that this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's linear algebra to the thread that calls it.

    The BLAS library's own threads spin while they wait for each other. When other work holds a
    core, that burns several times the CPU time of the arithmetic.
    """
    with threadpool_limits(1, "blas"):
        yield
