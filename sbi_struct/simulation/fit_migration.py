"""A fit of an earlier format, as today's."""

import hashlib
import json
import re
from typing import Any

import numpy as np
from scipy import special

from sbi_struct.core import archive, codec
from sbi_struct.core.codec import Stored
from sbi_struct.core.errors import Notice
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.feasible import FeasibleRegion, feasible_region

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


def fit(header: Fields, arrays: Fields, space: ParameterSpace) -> tuple[Fields, Fields]:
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
