"""Sharing the machine's cores."""

import os
from contextlib import AbstractContextManager

from threadpoolctl import threadpool_limits


def cores() -> int:
    """The number of cores that this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


def one_blas_thread() -> AbstractContextManager[object]:
    """Keep NumPy's linear algebra to the thread that calls it.

    The BLAS library's own threads spin while they wait for each other. When other work holds a
    core, that burns several times the CPU time of the arithmetic.
    """
    return threadpool_limits(1, "blas")
