"""Opening the files of earlier releases. Other modules know only today's format.

Such a file may lack two things. One is the weights of its model's policies, which cannot be trained
again exactly. The other, in the oldest files, is the mark that the compiler's fault was avoided,
which `core/compilation.py` describes. That fault depends on the shapes in a simulator, and most are
not touched. A file cannot say which, so the simulator is compiled once more in the faulty way.
"""

from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core import archive, codec
from sbi_struct.core.compilation import faulty_jit, hoisted, over_rows
from sbi_struct.core.errors import Notice, quoted
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.priors import elementwise_transform, unwrapped
from sbi_struct.model.sizes import SIZE
from sbi_struct.simulation import identity
from sbi_struct.simulation.guard import miscompiled
from sbi_struct.simulation.identity import Identity
from sbi_struct.solvers import storage
from sbi_struct.solvers.assessment import POOR_ERROR, assess, grid_places
from sbi_struct.solvers.points import Within
from sbi_struct.solvers.policy import Policy
from sbi_struct.solvers.problems import Problem
from sbi_struct.solvers.solution import fixed_params

_SOUND = "sound_compiler"  # the mark
_CHECKED = "checked_for_fault"  # the mark on a fit that was saved again after the check
_FAULT = "an earlier release wrote the file, and its compiler had a fault"
_PLACES = 8  # in a batch, at which the fault is looked for
_ROUGH_QUANTILES = 0.02  # of a transformed prior in the oldest files, as a share of its spread
_MISJUDGED = 3.0  # times the error that a policy's file states, which chance would not explain


class Match(NamedTuple):
    """Why the numbers in a file may not be those of its model."""

    spoiled: list[str]  # the statistics that the compiler's fault made wrong
    warnings: list[str]


def require_same(
    path: FilePath, model: BaseModel, saved: Identity, batch_size: int | None = None
) -> Match:
    """`identity.require_same` for a file of any release. An earlier one's may pass with doubts."""
    if "policies" in saved:
        identity.require_same(path, model, saved)
        return Match([], [])
    sound = _SOUND in saved
    identity.require_prior(path, model, saved, 0 if sound else _slack(model))
    differing, spoiled = identity.changed_statistics(path, model, saved), []
    if not sound and isinstance(model, Model) and model.simulate and saved.get("probes"):
        twin = as_it_was(model)
        spoiled = spoiled_statistics(twin, batch_size)
        # How far off the fault puts a statistic depends on the processor, so those are left out.
        differing = [name for name in differing if name not in spoiled]
        if differing and set(identity.changed_statistics(path, twin, saved)) <= set(spoiled):
            differing = []
    if not differing:
        return Match(spoiled, [])
    # A solver that runs in the simulator gives what it gave then, unless the fault touched it.
    if not any(one.policy is not None or not sound for one in model.accuracy):
        other_cause = "" if sound else f" (or {_FAULT}, and got them wrong)"
        raise identity.other_simulator(path, differing, other_cause)
    solved_otherwise = Notice(
        "earlier-solution",
        "The stored simulations rest on an earlier release's solution of the model, which gave "
        f"another {quoted(differing, most=3)} than this one does. Policy nets cannot be trained "
        "again exactly, but a change in the model itself would look the same. Before you quote a "
        "new estimate, simulate and fit again under another name.",
    )
    return Match(spoiled, [solved_otherwise])


def policies_in(saved: Identity) -> list[storage.Packed]:
    return saved.get("policies", [])


def size_of(saved: Identity, least: int | None) -> int | None:
    """The one sample size that a file is for, if its model was one of `ss.over_sizes`.

    A file of format 1 shows it only in its probes, which for all sizes are at the `least`.
    """
    if "size" in saved or saved["statistics"][-1] != SIZE or not saved.get("probes"):
        return saved.get("size")
    probes = saved["probes"]["statistics"][:, -1]
    sizes = np.unique(probes[np.isfinite(probes)])
    return int(sizes[0]) if len(sizes) == 1 and sizes[0] != least else None


def _slack(model: BaseModel) -> np.ndarray:
    layout = model.space.layout
    slack = np.zeros(len(layout))
    for name, prior in model.prior.items():
        if elementwise_transform(unwrapped(prior)) is not None:
            slack[layout.slices[name]] = _ROUGH_QUANTILES
    return slack


def as_it_was(model: Model) -> Model:
    """A twin of the model that is compiled with the faulty fusion, and is not guarded."""
    batch = hoisted(faulty_jit, over_rows(model.run_one))
    return model.copy_with(compiled=(batch, model.compiled[1]), guarded=False)


def spoiled_statistics(twin: Model, batch_size: int | None) -> list[str]:
    """The statistics that the fault makes wrong in a twin from `as_it_was`."""

    def batch(*rows: np.ndarray) -> np.ndarray:
        return np.asarray(twin.run_batch(*rows)[0])

    space, size = twin.space, batch_size or twin.signature.batch_size
    values = space.values_of(space.reference[np.arange(size) % len(space.reference)])
    return miscompiled(twin, batch, twin.run_plainly, values, _PLACES)


# ---- Fits


def check_fit(path: FilePath, model: BaseModel, saved: Identity) -> tuple[list[str], list[str]]:
    """Refuse another model than a fit's. Returns the warnings and the notes that the fit gets.

    `saved` is marked, so that a copy of the fit does not ask for the same check again.
    """
    spoiled, warnings = require_same(path, model, saved)
    if spoiled:
        wrong = Notice(
            "compiler-fault",
            f"This fit learned from simulations with a wrong {quoted(spoiled, 3)}: {_FAULT}. Its "
            "estimates should not be quoted. Fit again.",
        )
        warnings.append(wrong)
    if not saved.get("probes") or {"policies", _SOUND, _CHECKED} & set(saved):
        return warnings, []
    if model.simulate is not None:
        saved[_CHECKED] = True
        return warnings, []
    unchecked = (
        f"Load this fit once with its model: {_FAULT} that spoiled a few simulators, and only the "
        "simulator can show whether this is one."
    )
    return warnings, [unchecked]


# ---- Stores


def is_sound(header: dict[str, Any]) -> bool:
    """Whether a policy, or a chunk of a store, was computed with the fault avoided."""
    return header["format"] > 1 or _SOUND in header


def spoiled_chunks(folder: FilePath, files: list[str], spoiled: list[str]) -> Notice:
    return Notice(
        "compiler-fault",
        f"{len(files)} file(s) in '{folder}', as {files[0]}, hold a wrong {quoted(spoiled, 3)}: "
        f"{_FAULT}. Their simulations are made again. Delete the files, and redo any estimate that "
        "used them.",
    )


# ---- Policies


def load_policy(path: FilePath, problem: Problem, within: Within = None) -> Policy:
    """The policy in a file of any release. `within` is the part of the parameters that it is for.

    The fault may have spoiled its training and its errors too, so those are measured again.
    """
    header, arrays = archive.read(path)
    header.setdefault("record", codec.encode({}, {}, "record"))
    solution, errors, warnings, record = storage.unpacked(path, problem, (header, arrays))
    warnings = [one if isinstance(one, Notice) else Notice("stored", one) for one in warnings]
    if is_sound(header):
        return Policy(problem, solution, errors, warnings, record)
    if (params := fixed_params(solution)) is not None:
        within = grid_places(problem, params)
    judged = assess(problem, solution, 5, np.random.default_rng(0), within)
    stated, measured = errors.iloc[0, 0], judged.errors[0, 0]
    # Such a file does not give its tolerance, but shows it by what it did not warn of.
    tolerance = POOR_ERROR if warnings or stated < POOR_ERROR else _MISJUDGED * stated
    warnings += judged.elsewhere(problem, "Solve it again.", tolerance, whole=False)
    if measured > max(_MISJUDGED * stated, POOR_ERROR):
        errors = judged.table
        misjudged = Notice(
            "compiler-fault",
            f"This policy's mean {problem.equation} error on simulated states is {measured:.1e}, "
            f"and its file says {stated:.1e}: {_FAULT}. Solve it again.",
        )
        warnings.append(misjudged)
    return Policy(problem, solution, errors, warnings, storage.Record(tolerance, judged.collapsed))
