"""What a run in rounds has finished, kept in a folder so that it can be resumed."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError
from sbi_struct.solvers import storage
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems.problem import Problem


class Journal:
    """Without a folder, it keeps nothing. The first version of each file is the one that counts."""

    def __init__(self, folder: str | os.PathLike[str] | None, seed: int) -> None:
        self._folder = None if folder is None else Path(folder).expanduser().resolve()
        if self._folder is not None:
            archive.require_own_folder(self._folder, "seed.zip")
            self._folder.mkdir(parents=True, exist_ok=True)
        self.require_same("seed", np.array(seed))

    def path(self, name: str) -> Path | None:
        return None if self._folder is None else self._folder / name

    def require_same(self, name: str, value: np.ndarray) -> None:
        saved = self.values(name, lambda: value)
        if saved.shape != value.shape or not np.allclose(saved, value, rtol=1e-9, atol=0):
            raise DataError(
                f"'{self._folder}' holds a run that differs in its {name}. Pass the same to "
                "resume it, or name another folder."
            )

    def values(self, name: str, make: Callable[[], Any]) -> Any:
        if (path := self.path(f"{name}.zip")) is None:
            return make()
        if not path.exists():
            arrays: dict[str, Any] = {}
            header = {"kind": "round", "values": codec.encode(make(), arrays, "values")}
            with suppress(FileExistsError):
                archive.write(path, header, arrays, replace=False)
        header, arrays = archive.read(path)
        with archive.understood(path):
            return codec.decode(header["values"], arrays)

    def policy(
        self,
        name: str,
        problem: Problem,
        make: Callable[[], Policy],
        within: np.ndarray | None = None,
    ) -> Policy:
        if (path := self.path(f"{name}.zip")) is None:
            return make()
        if not path.exists():
            policy = make()
            with suppress(FileExistsError), archive.drafting(path, replace=False) as draft:
                policy.save(draft)
        return Policy(problem, *storage.load(path, problem, within))
