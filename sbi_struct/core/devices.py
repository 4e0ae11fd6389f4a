"""What differs on an accelerator, such as a GPU. None of it has been run on one."""

import os

import jax

_MEMORY_SETTINGS = (
    "PYTHON_CLIENT_PREALLOCATE",
    "PYTHON_CLIENT_MEM_FRACTION",
    "CLIENT_MEM_FRACTION",
)
_ASSUMED_BYTES = 4 * 2**30  # of a device that does not say
_ARRAYS = 64  # as large as a simulation's largest, for two batches at once and their derivatives
_LARGEST_BATCH, _WIDER = 8192, 16


def prepare_accelerators() -> None:
    """Change two of JAX's defaults for the whole process, unless the user has set them.

    Recent cards round the factors of a float32 product to 11 bits, which would spoil a policy net
    or a regression. And each process would claim 75% of a card, leaving none for a second worker.
    """
    if jax.config.values["jax_default_matmul_precision"] is None:
        jax.config.update("jax_default_matmul_precision", "highest")
    if not any(f"XLA_{name}" in os.environ for name in _MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def simulations_at_once(largest_bytes: int) -> int:
    """The batch that an accelerator has room for, given a simulation's largest array."""
    reports = (device.memory_stats() or {} for device in jax.local_devices())
    room = min(report.get("bytes_limit", _ASSUMED_BYTES) for report in reports)
    count = min(max(room // (_ARRAYS * largest_bytes), 1), _LARGEST_BATCH)
    return 1 << (count.bit_length() - 1)


def widened(batch: int) -> int:
    """A batch of small calls that suits a CPU's cache, made larger for an accelerator."""
    return batch * _WIDER if on_accelerator() else batch
