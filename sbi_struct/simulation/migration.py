"""Opening the files of earlier releases. Other modules know only today's format.

A fit is converted to today's records. Any such file may also lack two things. One is the weights of
its model's policies, which cannot be trained again exactly. The other, in the oldest files, is the
mark that the compiler's fault was avoided, which `core/compilation.py` describes. That fault
depends on the shapes in a simulator, and most are not touched. A file cannot say which, so the
simulator is compiled once more in the faulty way.
"""

import hashlib
import json
import re
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbi_struct.core import archive, codec
from sbi_struct.core.codec import Stored
from sbi_struct.core.compilation import faulty_jit, hoisted, over_rows
from sbi_struct.core.errors import Notice, quoted
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.priors import elementwise_transform, unwrapped
from sbi_struct.model.sizes import SIZE
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.feasible import FeasibleRegion, feasible_region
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
Fields = dict[str, Any]
_LATER_IN_SCREEN = {
    "tolerance": None,
    "jitter": None,
    "untargeted": (),
    "test": None,
    "set_aside": (),
}
_LEAST_INDEXED = 50  # simulations, with which a fit can still be tested
_GP_REPLICATES = 16  # the default, which a file that has only shares of successes does not give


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


def converted_fit(header: Fields, arrays: Fields, space: ParameterSpace) -> tuple[Fields, Fields]:
    """A fit's file of any format, as today's. Before format 3, a dict held all of its parts."""
    if header["format"] == archive.FORMAT:
        return header, arrays
    old = {name: codec.decode(tree, arrays, Stored) for name, tree in header.items()}
    options, parts, origin = old["estimator"], old.pop("parts"), old["origin"]
    if header["format"] == 1 and options.name != "CustomEstimator":
        options.fields["robust"] = bool(options.fields.get("robust"))  # None then meant False
    name, calibration = _study_name(old, parts), _calibration(old, parts)
    earlier, before = origin, list[Stored]()
    while earlier := earlier.get("from"):
        before.insert(0, _spent(earlier))
    made = {"spent": _spent(origin), "left_out": origin.get("left_out", ())}
    new = old | {
        "screen": _screen(parts, old["model"]["scores"].shape[1]),
        "trained": _trained(options.name, parts, space),
        "origin": Stored("Origin", made | {"refined_from": tuple(before), "study_name": name}),
        "warnings": _coded(old["warnings"]),
        "calibration": calibration,
        "learned": old.get("learned"),
    }
    arrays = {}
    return {name: codec.encode(value, arrays, name) for name, value in new.items()}, arrays


def _built(stored: Any) -> Any:
    arrays: Fields = {}
    return codec.decode(codec.encode(stored, arrays, "value"), arrays)


def _coded(warnings: list[str]) -> list[Notice]:
    """Without the text of a black box's exception, which may hold command lines and paths."""
    cause = r"(?s)( The first was at [^:]*: \w+)\(.*"
    return [Notice("stored", re.sub(cause, r"\1.", message)) for message in warnings]


def _spent(origin: Fields) -> Stored:
    given = origin["simulations"] == "given"
    count, their_seed = None if given else origin["simulations"], origin.get("their_seed")
    return Stored(
        "Spent", {"seed": origin["seed"], "count": count, "given": given, "their_seed": their_seed}
    )


def _study_name(old: Fields, parts: Fields) -> str:
    """The fingerprint under which a store has the fit's answers."""
    screen = parts["screen"].fields
    screen |= {name: screen.get(name, unused) for name, unused in _LATER_IN_SCREEN.items()}
    options = _built(old["estimator"]), old["origin"]["seed"], old["origin"].get("calibrated")
    arrays: Fields = {}
    contents = {"options": options, "parts": parts, "box": old["box"], "model": None}
    digest = hashlib.sha256(json.dumps(codec.encode(contents, arrays, "fit")).encode())
    for array in arrays.values():
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]


def _calibration(old: Fields, parts: Fields) -> Stored | None:
    """Its warnings and tables are taken out of the fit's own."""
    if (options := old["origin"].get("calibrated")) is None:
        return None
    old["warnings"] = [one for one in old["warnings"] if one not in options["warnings"]]
    names = [name for name in old["diagnostics"] if name.startswith("calibrated")]
    fields = {"spent": _spent(options), "strict": options["strict"], "tests": parts.get("tests")}
    tables = {name: old["diagnostics"].pop(name) for name in names}
    found = {"warnings": _coded(options["warnings"]), "diagnostics": tables}
    return Stored("Calibration", fields | found)


def _screen(parts: Fields, dimension: int) -> Stored:
    """Format 1 kept no simulations as they were.

    A robust fit held a net of the statistics, with the parameters and residuals of some
    simulations, from which those follow. Any other may have held the statistics alone.
    """
    screen = dict(parts["screen"].fields)
    screen |= {"support": screen.pop("reach"), "step": screen.pop("grain")}
    screen["warnings"], test = _coded(screen["warnings"]), screen.pop("test")
    if "errors" in parts:
        net = {name: _built(part) for name, part in parts["errors"].fields.items()}
        means, log_sds = np.split(net["net"].in_numpy()(z := net["z"]), 2, 1)
        y = net["baseline"].location(z, means) + np.exp(log_sds) * net["residuals"]
        statistics = net["warp"].inverse(y @ net["loadings"])
        sample = {"z": z[:, :dimension].astype(float), "statistics": statistics}
        screen["simulated"] = Stored("Sample", sample)
    elif test is not None and len(test.fields["simulated"]) >= _LEAST_INDEXED:
        warp, axes = _built(test.fields["warp"]), test.fields["axes"]
        statistics = warp.inverse(test.fields["simulated"] @ np.linalg.inv(axes))
        indexed = {"statistics": statistics, "warp": warp, "axes": axes[:, :dimension]}
        screen["indexed"] = Stored("Indexed", indexed)
    return Stored("Screen", screen)


def _trained(estimator: str, parts: Fields, space: ParameterSpace) -> Any:
    """The estimator's own record."""
    if estimator == "CustomEstimator":
        return parts["trained"]
    if estimator in ("NNE", "NPE"):
        nets = {"scaler": parts["screen"].fields["scaler"]}
        names = "nets", "baseline", "scaler", "classifiers", "likelihood"
        return Stored("Nets", nets | {name: parts[name] for name in names if name in parts})
    if estimator == "NeuralMSM":
        return _neural_msm(parts["context"])
    if estimator == "GPSurrogate":
        return _surrogates(parts)
    # Positions were first measured from the bounds that NumPyro declares.
    positions, statistics = parts["pilots"]
    bounds = parts.get("bounds", space.declared_bounds)
    pilots = {"positions": positions, "statistics": statistics, "bounds": bounds}
    if estimator == "SMM":
        rest = parts["map"] | {"kinked": parts.get("kinked", False), "details": parts["details"]}
        rest["covariance_simulations"] = rest.pop("fresh")
        return Stored("Pilots", pilots | rest)
    if isinstance(feasible := parts.get("workable"), np.ndarray):  # with one cause of failure
        feasible = FeasibleRegion(feasible[None])
    rest = {"nets": parts["members"], "feasible": feasible, "held_out": parts.get("held_out")}
    rest |= dict(zip(("warp", "unwarp"), parts["warps"], strict=True))
    rest |= {"check_simulations": parts["fresh"], "noisy": parts["noisy"]}
    return Stored("MomentNets", pilots | rest)


def _neural_msm(nets: Stored) -> Stored:
    moments, emulator = nets.fields["moments"].fields, nets.fields["emulator"].fields
    if "grain" in moments:
        moments["rounding_sd"] = moments.pop("grain")
    if emulator.pop("failure_rate", None) is not None:
        # The net's last output is then a tenth of the log odds that a simulation works.
        net = _built(emulator["weights"].fields["net"])
        z = np.random.default_rng(0).standard_normal((20_000, net.sizes[0]))
        chance = special.expit(10 * net.in_numpy()(z)[:, -1].astype(float))
        emulator["feasible"] = feasible_region(z, chance, 1 - chance)
    return nets


def _surrogates(parts: Fields) -> Stored:
    surrogate = parts["fitted"].fields["surrogate"].fields
    points, shares = surrogate.pop("points", None), surrogate.pop("success", None)
    surrogate.setdefault("feasible", None)
    if shares is not None:  # of the simulations at each design point that worked
        points, first = np.unique(points, axis=0, return_index=True)
        worked = _GP_REPLICATES * np.asarray(shares)[first]
        surrogate["feasible"] = feasible_region(points, worked, _GP_REPLICATES - worked)
    point = Stored("PointOptions", parts["point"]) if "point" in parts else None
    own = {name: parts[name] for name in ("warp", "fitted", "replicates")}
    return Stored("Surrogates", own | {"point": point})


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
