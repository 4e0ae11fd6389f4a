"""Running a model on rows of keys, simulation indices and parameter values."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np

from sbi_struct.core.errors import ModelError
from sbi_struct.core.seeds import key_data
from sbi_struct.core.threads import cores
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.model import Model
from sbi_struct.simulation import cluster
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.guard import miscompiled

Rows = tuple[np.ndarray, ...]

# For batches that must not overlap, also among the threads of a Dask worker.
_alone = threading.RLock()


def rows_of(values: np.ndarray, seeds: Any, stream: str) -> Rows:
    """For `values` as [seed, row, parameter]."""
    n = values.shape[1]
    keys = np.repeat([key_data(seed, stream) for seed in seeds], n, axis=0)
    indices = np.tile(np.arange(n, dtype=np.uint32), len(seeds))
    return keys, indices, values.reshape(len(keys), -1)


def batch_of(model: BaseModel, wanted: int | None) -> int:
    return 1 if isinstance(model, BlackBoxModel) else wanted or model.signature.batch_size


def run_rows(
    model: BaseModel,
    rows: Rows,
    batch_size: int | None = None,
    progress: bool = False,
    *,
    slopes: bool = False,
    finished: Callable[[int, Any], None] | None = None,
) -> Any:
    """The outputs of the model's `run_batch`, or with `slopes` of its `run_with_jacobian`."""
    if model.simulate is None:
        raise ModelError(NO_SIMULATOR)
    size = batch_of(model, batch_size)
    options: dict[str, Any]
    if isinstance(model, BlackBoxModel):
        shared = model.workers != 0  # the user's code need not be thread-safe
        count = cores() if model.workers is None else max(model.workers, 1)
        options = {"workers": count, "compiled": False, "interrupt": model.interrupt}
    else:
        shared = size <= model.signature.largest_shared
        options = {"workers": None if shared else 1}
    function = partial(_run, model, "run_with_jacobian" if slopes else "run_batch", shared)
    run: Callable[..., Any] = partial(
        map_batches, function, batch_size=size, remote=True, **options
    )
    if isinstance(model, Model) and model.guarded and not cluster.in_task.get():
        _guard(model, run, (size, slopes), rows[2][np.arange(size) % len(rows[2])])
    return run(rows, label="Simulating", progress=progress, finished=finished)


def _guard(model: Model, run: Callable[..., Any], program: Any, values: np.ndarray) -> None:
    """Check each program once, on its first batch. The model's warnings say the rest."""
    if program not in (checked := model.checked.setdefault("batches", {})):
        checked[program] = miscompiled(model, lambda *rows: run(rows)[0], model.run_plainly, values)


def _run(model: BaseModel, method: str, shared: bool, *rows: np.ndarray) -> Any:
    with nullcontext() if shared else _alone:
        return jax.block_until_ready(getattr(model, method)(*rows))


def run_common(
    model: Any, keys: np.ndarray, values: np.ndarray, count: int, slopes: bool = False
) -> list[np.ndarray]:
    """Statistics as [row, dataset, statistic], and flags or, with `slopes`, their Jacobians.

    Rows with the same key have the same shocks.
    """
    indices = np.tile(np.arange(count, dtype=np.uint32), len(keys))
    rows = np.repeat(keys, count, axis=0), indices, np.repeat(values, count, axis=0)
    # Slopes take several times the cache.
    size = max(model.signature.batch_size // max(values.shape[1] // 4, 4), 1) if slopes else None
    outputs = run_rows(model, rows, size, slopes=slopes)[:2]
    return [output.reshape(len(keys), count, *output.shape[1:]) for output in outputs]
