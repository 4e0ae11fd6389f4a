"""What a run in rounds has finished, kept in a folder so that it can be resumed."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.errors import DataError
from sbi_struct.simulation.migration import load_policy
from sbi_struct.solvers.neural.solver import NeuralSolver
from sbi_struct.solvers.problems import Ranges
from sbi_struct.solvers.solver import Solver


class Journal:
    """Without a folder, it keeps nothing. The first version of each file is the one that counts.

    The files' names and keys are part of the file format.
    """

    def __init__(self, folder: str | os.PathLike[str] | None, seed: int, solver: Solver) -> None:
        self._folder = None if folder is None else Path(folder).expanduser().resolve()
        if self._folder is not None:
            archive.require_own_folder(self._folder, "seed.zip")
            self._folder.mkdir(parents=True, exist_ok=True)
        self.require_same("seed", np.array(seed))
        # Only our own nets can be kept, since a file holds no code. A run by them needs no name.
        self._nets = type(solver).solve_within is NeuralSolver.solve_within
        name = "" if self._nets else type(solver).__name__
        by_nets = self._folder is not None and (self._folder / "policy-0.zip").exists()
        self._require("solver", name == ("" if by_nets else self.values("solver", lambda: name)))

    def path(self, name: str) -> Path | None:
        return None if self._folder is None else self._folder / name

    def require_same(self, name: str, value: np.ndarray) -> None:
        saved = self.values(name, lambda: value)
        self._require(name, saved.shape == value.shape and np.allclose(saved, value, 1e-9, 0))

    def _require(self, name: str, same: bool) -> None:
        if not same:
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

    def solution(self, number: int, problem: Any, bounds: Ranges, solve: Callable[[], Any]) -> Any:
        """What round `number` simulates with. Other solvers than ours solve again in a rerun."""
        if (path := self.path(f"policy-{number}.zip")) is None or not self._nets:
            return solve()
        if not path.exists():
            policy = solve()
            with suppress(FileExistsError), archive.drafting(path, replace=False) as draft:
                policy.save(draft)
        return load_policy(path, problem, problem.within(bounds))
