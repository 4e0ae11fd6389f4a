"""A folder of simulations, written as they finish.

It holds one file that says what made it, and chunks of rows. Every file appears whole or not at
all, and none is ever changed. A row is the same whoever makes it, so writers need no lock. Draws
from the prior are known by their number, and any other work by its inputs.
"""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError, ModelError, Notice, heard, warn
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import NO_SIMULATOR, BaseModel
from sbi_struct.simulation import migration
from sbi_struct.simulation.identity import (
    at_size,
    identity,
    is_trusted,
    require_replayed,
    with_policies,
)
from sbi_struct.simulation.rows import Rows, batch_of, row_names, rows_of, run_rows
from sbi_struct.simulation.saving import saving

# The names of the files, their arrays and their headers' keys are part of the file format.
_LABEL = "store.zip"
_OUTPUTS = ("statistics", "flags", "causes")
_UNREPEATABLE = (
    "The simulator that began '{}' gave different results for the same rng, so nothing can show "
    "that those simulations are this model's. Draw every shock from the rng and name another "
    "folder, or if the code is the same, pass trust_runs=True to the BlackBoxModel."
)

current: "ContextVar[Store | None]" = ContextVar("store", default=None)


@contextmanager
def keeping(store: "Store | None") -> Iterator[None]:
    """Keep the simulations within this block in a store, or with None in none."""
    token = current.set(store)
    try:
        yield
    finally:
        current.reset(token)


def with_stored_policies(folder: FilePath | None, model: BaseModel) -> BaseModel:
    """The model with the policies that a store's simulations rest on, if it has been begun."""
    if folder is None or not (label := Path(folder).expanduser() / _LABEL).is_file():
        return model
    header, arrays = archive.read(label)
    with archive.understood(label):
        stored = migration.policies_in(codec.decode(header["model"], arrays))
    resumed = with_policies(label, model, stored)
    if resumed is not model:
        replaced = Notice(
            "stored-policy",
            f"'{folder}' was begun with another solution of the same problem, which is used in "
            "place of this model's. To use the new solution, name another folder.",
        )
        warn([replaced])
    return resumed


def store_for(folder: FilePath | None, model: BaseModel, seed: int) -> "Store | None":
    """The store for a run that may simulate anywhere in the prior, and with any seed."""
    if folder is None:
        return None
    if model.simulate is None:
        raise ModelError(f"{NO_SIMULATOR} So there is nothing to keep: leave store out.")
    whole = model if model.space.box is None else model.copy_with(space=model.space.whole)
    return Store(folder, whole, seed, None, any_seed=True)


class Store:
    """Opens or creates the folder, and refuses one from another model or seed.

    Attributes:
        model: The one that the folder was made with, if that is for another sample size.
    """

    def __init__(
        self,
        folder: FilePath,
        model: BaseModel,
        seed: int,
        batch_size: int | None,
        any_seed: bool = False,
    ) -> None:
        self._folder, self.model = Path(folder).expanduser().resolve(), model
        label, self._batch_size = self._folder / _LABEL, batch_of(model, batch_size)
        ours = None if label.exists() else self._create(label, seed)
        header, arrays = archive.read(label)
        with archive.understood(label):
            self._name, self._flags, self.seed = header["store"], header["flags"], header["seed"]
            if self.seed != seed and not any_seed:
                raise ModelError(
                    f"'{self._folder}' holds simulations from seed {self.seed}, not {seed}. "
                    "Pass that seed to resume or extend them, or name another folder."
                )
            saved = codec.decode(header["model"], arrays)
        self._spoiled, self.warnings = list[str](), list[str]()
        if self._name != ours:
            least = min((model.family or model).grid, default=None)
            self.model = at_size(model, migration.size_of(saved, least))
            self._verify(saved, model, batch_size)

    def _verify(self, saved: dict[str, Any], model: BaseModel, batch_size: int | None) -> None:
        if saved.get("probes", ()) is None:
            if not is_trusted(model):
                raise ModelError(_UNREPEATABLE.format(self._folder))
            saved = {name: part for name, part in saved.items() if name != "probes"}
        self._spoiled, self.warnings = migration.require_same(
            self._folder, self.model, saved, batch_size
        )
        if self._spoiled or self.warnings or is_trusted(model):
            return
        with heard():  # damaged files are reported when they are needed
            found = [(self.model, list(self._prior_rows())), (model, list(self._runs(model)))]
        for own, chunks in found:
            if chunks:
                *rows, statistics, flags = map(np.concatenate, zip(*chunks, strict=True))
                worked = ~_failed(own, flags)
                if worked.any():
                    given = tuple(part[worked] for part in rows), statistics[worked]
                    require_replayed(f"'{self._folder}' was", own, *given)

    def _prior_rows(self) -> Iterator[Rows]:
        for chunk in self._chunks("rows"):
            keys = rows_of(chunk["values"][None], [self.seed], "simulate")[0]
            flags = chunk["flags"].max(1, keepdims=True, initial=False)
            yield keys, chunk["rows"].astype(np.uint32), chunk["values"], chunk["statistics"], flags

    def _runs(self, model: BaseModel) -> Iterator[Rows]:
        for chunk in self._chunks(self.runs_of(model)):
            yield tuple(chunk[f"column.{j}"] for j in range(5))

    def holds_prior_of(self, model: BaseModel, seed: int) -> bool:
        same = self.model.space is model.space and self.model.size == model.size
        return same and self.seed == seed

    def runs_of(self, model: BaseModel) -> str:
        """The name of its other simulations. A model may come to report other flags."""
        size = "" if model.size == self.model.size else f".{model.size or 'all'}"
        return f"runs.{len(model.signature.flags)}{size}"

    def _create(self, label: Path, seed: int) -> str:
        archive.require_own_folder(self._folder, _LABEL)
        arrays: dict[str, Any] = {}
        header = {
            "kind": "store",
            "store": uuid.uuid4().hex,
            "seed": int(seed),
            "flags": self.model.signature.flags,
            "model": codec.encode(identity(self.model, own_rows=True), arrays, "model"),
        }
        self._folder.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):  # another writer was first
            archive.write(label, header, arrays, replace=False)
        return header["store"]

    def run(self, rows: Rows, progress: bool) -> Rows:
        """`run_rows`, which simulates only the rows that are not yet stored.

        The parameters in `rows` must be draws from the prior. They are overwritten with the stored
        ones.
        """
        n, flags = len(rows[0]), len(self.model.signature.flags)

        def stored() -> Iterator[tuple[np.ndarray, Rows]]:
            for chunk in self._chunks("rows"):
                if flags != len(self._flags):  # the model reports other things than it did
                    chunk["flags"] = np.zeros((len(chunk["rows"]), flags), bool)
                at = chunk["rows"][wanted := chunk["rows"] < n]
                rows[2][at] = chunk["values"][wanted]
                yield at, tuple(chunk[name][wanted] for name in _OUTPUTS if name in chunk)

        def write(at: np.ndarray, outputs: Rows) -> None:
            chunk = {
                "rows": at,
                "values": rows[2][at],
                **dict(zip(_OUTPUTS, outputs, strict=False)),
            }
            self._write("rows", f"rows-{at.min():010d}", chunk)

        run = partial(run_rows, self.model, batch_size=self._batch_size, progress=progress)
        return _resumed(run, rows, self._batch_size, stored(), write, self.model)

    def resumed(
        self,
        work: str,
        run: Callable[..., Rows],
        inputs: Rows,
        batch_size: int,
        model: BaseModel | None = None,
    ) -> Rows:
        """`run(inputs, finished=...)`, for only the rows that this `work` has not had before.

        `model` is given if they are its simulations.
        """
        names = row_names(inputs)

        def stored() -> Iterator[tuple[np.ndarray, Rows]]:
            for chunk in self._chunks(work):
                parts = tuple(chunk[f"column.{j}"] for j in range(len(chunk)))
                theirs, first = np.unique(row_names(parts[: len(inputs)]), return_index=True)
                place = pd.Index(theirs).get_indexer(names)
                at = np.flatnonzero(place >= 0)
                yield at, tuple(part[first[place[at]]] for part in parts[len(inputs) :])

        def write(at: np.ndarray, outputs: Rows) -> None:
            parts = *(part[at] for part in inputs), *outputs
            self._write("work", work, {f"column.{j}": part for j, part in enumerate(parts)})

        return _resumed(run, inputs, batch_size, stored(), write, model)

    def _write(self, kind: str, name: str, chunk: dict[str, np.ndarray]) -> None:
        header = {"kind": kind, "store": self._name}
        archive.write(self._folder / f"{name}-{uuid.uuid4().hex[:8]}.zip", header, chunk)

    def _chunks(self, name: str) -> Iterator[dict[str, np.ndarray]]:
        """The arrays of each sound file with this name. Warns of those that are passed over."""
        lost, wrong = [], []
        for path in sorted(self._folder.glob(f"{name}-*.zip")):
            try:
                header, chunk = archive.read(path)
            except archive.Damaged:
                lost.append(path.name)
                continue
            if header.get("store") != self._name:
                raise DataError(f"'{path}' belongs to another store. Move it out of the folder.")
            if self._spoiled and not migration.is_sound(header):
                wrong.append(path.name)
                continue
            yield chunk
        if wrong:
            warn([migration.spoiled_chunks(self._folder, wrong, self._spoiled)])
        if lost:
            damaged = Notice(
                "damaged-store",
                f"{len(lost)} file(s) in '{self._folder}' are damaged, as {lost[0]}. Any "
                "simulations that they held are made again; delete the files.",
            )
            warn([damaged])


def _resumed(
    run: Callable[..., Rows],
    inputs: Rows,
    batch_size: int,
    stored: Iterator[tuple[np.ndarray, Rows]],
    write: Callable[[np.ndarray, Rows], None],
    model: BaseModel | None,
) -> Rows:
    """The outputs for all the inputs: those that are `stored`, and the rest from `run`.

    A call of the `model` that failed is tried again, since its cause may have been mended.
    """
    n = len(inputs[0])
    known, seen = np.zeros((2, n), bool)
    outputs: list[np.ndarray] = []

    def fill(at: np.ndarray, parts: Rows) -> None:
        if not outputs:
            outputs.extend(np.zeros((n, *part.shape[1:]), part.dtype) for part in parts)
        new = ~known[at]
        for whole, part in zip(outputs, parts, strict=False):
            whole[at[new]] = part[new]
        known[at], seen[at] = known[at] | ~_failed(model, parts[1]), True

    def write_news(at: np.ndarray, parts: Rows) -> None:
        if (new := ~(seen[at] & _failed(model, parts[1]))).any():
            write(at[new], tuple(part[new] for part in parts))

    for at, parts in stored:
        fill(at, parts)
    # Whole batches, so that a row has the place in its batch that it has in any run.
    left = np.flatnonzero(np.isin(np.arange(n) // batch_size, np.flatnonzero(~known) // batch_size))
    if len(left):
        with saving(lambda at, parts: write_news(left[at], parts)) as finished:
            found = run(tuple(part[left] for part in inputs), finished=finished)
        fill(left, found)
    return tuple(outputs)


def _failed(model: BaseModel | None, flags: np.ndarray) -> np.ndarray:
    """Which rows are a black box's calls that raised, timed out or crashed."""
    return flags.max(1) if model and not model.traced else np.zeros(len(flags), bool)
