"""Running a model on rows of keys, simulation indices and parameter values."""

import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from sbi_struct.core import devices
from sbi_struct.core.errors import ModelError, warn
from sbi_struct.core.seeds import key_data
from sbi_struct.core.threads import cores
from sbi_struct.core.types import Function
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.model.black_box import BlackBoxModel
from sbi_struct.model.model import Model
from sbi_struct.simulation import cluster
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.guard import miscompilation, miscompiled
from sbi_struct.simulation.tally import spend

Rows = tuple[np.ndarray, ...]  # arrays with a row for each simulation

# For batches that must not overlap, also among the threads of a Dask worker.
_alone = threading.RLock()


def rows_of(values: np.ndarray, seeds: Sequence[int], stream: str) -> Rows:
    """The keys, indices and parameter values to run, from `values` as [seed, row, parameter]."""
    n = values.shape[1]
    keys = np.repeat([key_data(seed, stream) for seed in seeds], n, axis=0)
    indices = np.tile(np.arange(n, dtype=np.uint32), len(seeds))
    return keys, indices, values.reshape(len(keys), -1)


def row_names(rows: Rows) -> np.ndarray:
    """A 64-bit hash of each row, over all the arrays."""
    columns = (column for part in rows for column in part.reshape(len(part), -1).T)
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return pd.util.hash_pandas_object(table, index=False).to_numpy()


def batch_of(model: BaseModel, wanted: int | None) -> int:
    """The batch size to use, given the one that was asked for, if any."""
    if not model.traced:
        return 1
    if wanted := wanted or model.wanted_batch:
        return wanted
    if devices.on_accelerator():
        return devices.simulations_at_once(model.signature.largest_bytes)
    return model.signature.batch_size


def largest_shared(model: BaseModel) -> int:
    """The largest batch that may run beside others. Only the CPU's threads can block each other."""
    return 2**30 if devices.on_accelerator() else model.signature.largest_shared


def run_rows(
    model: BaseModel,
    rows: Rows,
    batch_size: int | None = None,
    progress: bool = False,
    *,
    jacobian: bool = False,
    finished: Callable[[int, Rows], None] | None = None,
) -> Rows:
    """Simulate each row, on all local cores or on the current cluster.

    Returns the statistics and the flags, and for a black box the causes of failures. With
    `jacobian`, the statistics' Jacobians take the place of the flags. `finished` is as in
    `map_batches`.
    """
    if model.simulate is None:
        raise ModelError(NO_SIMULATOR)
    if model.grid:
        return _by_size(model, rows, batch_size, progress, finished)
    size = batch_of(model, batch_size)
    options: dict[str, Any]
    if isinstance(model, BlackBoxModel):
        shared = model.workers != 0  # the user's code need not be thread-safe
        count = cores() if model.workers is None else max(model.workers, 1)
        options = {"workers": count, "compiled": False, "interrupt": model.interrupt}
    else:
        shared = size <= largest_shared(model)
        options = {"workers": None if shared else 1}
    function = partial(_run, model, "run_with_jacobian" if jacobian else "run_batch", shared)
    run: Function = partial(map_batches, function, batch_size=size, remote=True, **options)
    if isinstance(model, Model) and model.guarded and not cluster.in_task.get():
        _guard(model, run, (size, jacobian), rows[2][np.arange(size) % len(rows[2])])
    # Only a black box in this process can change what it refers to at every call.
    here = isinstance(model, BlackBoxModel) and not shared
    with model.references.running() if here else nullcontext():
        outputs = run(rows, label="Simulating", progress=progress, finished=finished)
    warn(model.findings.warnings.pop() for _ in range(len(model.findings.warnings)))
    return outputs


def _by_size(
    model: BaseModel,
    rows: Rows,
    batch_size: int | None,
    progress: bool,
    finished: Callable[[int, Rows], None] | None,
) -> Rows:
    """The sample sizes take turns by the simulations' indices, and each runs its own model."""
    turns, found = rows[1] % len(model.grid), []

    def one_by_one(at: np.ndarray, start: int, batch: Rows) -> None:
        if finished is not None:
            for i, row in enumerate(at[start : start + len(batch[0])]):
                finished(row, tuple(part[i : i + 1] for part in batch))

    for turn in np.unique(turns):
        at = np.flatnonzero(turns == turn)
        own, rows_at = model.at(model.grid[turn]), tuple(part[at] for part in rows)
        found.append(run_rows(own, rows_at, batch_size, progress, finished=partial(one_by_one, at)))
    back = np.argsort(np.argsort(turns, kind="stable"))
    return tuple(np.concatenate(parts)[back] for parts in zip(*found, strict=True))


def _guard(model: Model, run: Function, program: tuple[int, bool], values: np.ndarray) -> None:
    """Check each compiled program once, on its first batch."""
    if program not in (checked := model.findings.miscompiled):
        checked[program] = miscompiled(model, lambda *rows: run(rows)[0], model.run_plainly, values)
    if checked[program] and not model.freezes_draws:  # which every fit refuses by name
        raise ModelError(miscompilation(checked[program]))


def _run(model: BaseModel, method: str, shared: bool, *rows: np.ndarray) -> Rows:
    with nullcontext() if shared else _alone:
        return jax.block_until_ready(getattr(model, method)(*rows))


def run_common(
    model: BaseModel,
    keys: np.ndarray,
    values: np.ndarray,
    count: int,
    jacobian: bool = False,
    progress: bool = False,
) -> list[np.ndarray]:
    """Simulate `count` datasets at each row of `values`, with common random numbers.

    Rows with the same key have the same shocks. Returns the statistics as [row, dataset,
    statistic], and their flags or, with `jacobian`, their Jacobians.
    """
    indices = np.tile(np.arange(count, dtype=np.uint32), len(keys))
    rows = np.repeat(keys, count, axis=0), indices, np.repeat(values, count, axis=0)
    spend(len(indices))
    # A Jacobian takes several times the cache.
    size = max(batch_of(model, None) // max(values.shape[1] // 4, 4), 1) if jacobian else None
    outputs = run_rows(model, rows, size, progress, jacobian=jacobian)[:2]
    return [output.reshape(len(keys), count, *output.shape[1:]) for output in outputs]
