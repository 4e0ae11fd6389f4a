"""A folder of simulations, written as they finish.

It holds one file that says what made it, and chunks of rows. Every file appears whole or not at
all, and none is ever changed. Row i is the same whoever makes it, so writers need no lock.
"""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError, ModelError, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.simulation.identity import identity, require_same
from sbi_struct.simulation.rows import Rows, batch_of, run_rows

# The names of the files, their arrays and their headers' keys are part of format 1.
_LABEL = "store.zip"
_OUTPUTS = ("statistics", "flags", "causes")
_COLUMNS = ("rows", "values", *_OUTPUTS)
# Seconds between chunks: a share of the time so far, within limits, which keeps their number down.
_SHARE, _INTERVAL = 0.01, (1.0, 60.0)


class Store:
    """Opens or creates the folder, and refuses one from another seed or model."""

    def __init__(
        self, folder: FilePath, model: BaseModel, seed: int, batch_size: int | None
    ) -> None:
        self._folder, self.model = Path(folder).expanduser().resolve(), model
        label, self._batch_size = self._folder / _LABEL, batch_of(model, batch_size)
        ours = None if label.exists() else self._create(label, seed)
        header, arrays = archive.read(label)
        with archive.understood(label):
            self._name, self._flags = header["store"], header["flags"]
            if header["seed"] != seed:
                raise ModelError(
                    f"'{self._folder}' holds simulations from seed {header['seed']}, not {seed}. "
                    "Pass that seed to resume or extend them, or name another folder."
                )
            saved = codec.decode(header["model"], arrays)
        new = self._name == ours
        self._spoiled = [] if new else require_same(self._folder, model, saved, batch_size)

    def _create(self, label: Path, seed: int) -> str:
        archive.require_own_folder(self._folder, _LABEL)
        arrays: dict[str, Any] = {}
        header = {
            "kind": "store",
            "store": uuid.uuid4().hex,
            "seed": int(seed),
            "flags": self.model.signature.flags,
            "model": codec.encode(identity(self.model), arrays, "model"),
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
        n, size = len(rows[0]), self._batch_size
        stored = np.zeros(n, bool)
        outputs: list[np.ndarray] = []

        def fill(at: np.ndarray, parts: list[np.ndarray]) -> None:
            if not outputs:
                outputs.extend(np.zeros((n, *part.shape[1:]), part.dtype) for part in parts)
            for whole, part in zip(outputs, parts, strict=False):
                whole[at] = part
            stored[at] = True

        for chunk in self._chunks():
            new = chunk["rows"] < n
            new[new] = ~stored[chunk["rows"][new]]
            rows[2][chunk["rows"][new]] = chunk["values"][new]
            fill(chunk["rows"][new], [chunk[name][new] for name in _OUTPUTS if name in chunk])
        # Whole batches, so that a row has the place in its batch that it has in any run.
        left = np.flatnonzero(np.isin(np.arange(n) // size, np.flatnonzero(~stored) // size))
        if len(left):
            with self._writing(left, rows[2]) as finished:
                inputs = tuple(part[left] for part in rows)
                made = run_rows(self.model, inputs, size, progress, finished=finished)
            new = ~stored[left]
            fill(left[new], [part[new] for part in made])
        return tuple(outputs)

    def _chunks(self) -> Iterator[dict[str, np.ndarray]]:
        """The arrays of each sound file of rows. Warns of those that are passed over."""
        flags, lost, wrong = self.model.signature.flags, [], []
        for path in sorted(self._folder.glob("rows-*.zip")):
            try:
                header, chunk = archive.read(path)
            except archive.Damaged:
                lost.append(path.name)
                continue
            if header.get("store") != self._name:
                raise DataError(f"'{path}' belongs to another store. Move it out of the folder.")
            if self._spoiled and archive.SOUND not in header:
                wrong.append(path.name)
                continue
            if len(flags) != len(self._flags):  # the model reports other things than it did
                chunk["flags"] = np.zeros((len(chunk["rows"]), len(flags)), bool)
            yield chunk
        if wrong:
            message = (
                f"{len(wrong)} file(s) in '{self._folder}', as {wrong[0]}, hold a wrong "
                f"{quoted(self._spoiled, 3)}: {archive.FAULT}. Their simulations are made "
                "again. Delete the files, and redo any estimate that used them."
            )
            warn([message])
        if lost:
            files = f"{len(lost)} file(s) in '{self._folder}' are damaged, as {lost[0]}."
            warn([f"{files} Any simulations that they held are made again; delete the files."])

    @contextmanager
    def _writing(
        self, left: np.ndarray, values: np.ndarray
    ) -> Iterator[Callable[[int, Rows], None]]:
        """Collect finished batches, and write them at intervals and when the run ends."""
        waiting: list[Rows] = []
        failures: list[Exception] = []
        began, ended = time.monotonic(), threading.Event()

        def write() -> None:
            if batches := waiting[:]:
                at, *parts = map(np.concatenate, zip(*batches, strict=True))
                chunk = dict(zip(_COLUMNS, [at, values[at], *parts], strict=False))
                header = {"kind": "rows", "store": self._name, archive.SOUND: True}
                path = self._folder / f"rows-{at.min():010d}-{uuid.uuid4().hex[:8]}.zip"
                archive.write(path, header, chunk)
                del waiting[: len(batches)]

        def keep_writing() -> None:
            try:
                while not ended.wait(np.clip(_SHARE * (time.monotonic() - began), *_INTERVAL)):
                    write()
            except Exception as error:
                failures.append(error)

        def finished(start: int, batch: Rows) -> None:
            waiting.append((left[start : start + len(batch[0])], *batch))
            if failures:  # a full disk, say: stop before hours of work go unsaved
                raise failures[0]

        writer = threading.Thread(target=keep_writing, daemon=True)
        writer.start()
        try:
            yield finished
        finally:
            ended.set()
            writer.join()
            write()
