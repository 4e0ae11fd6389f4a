"""Telling whether a stored file was made with a given model.

Code cannot be compared, since an outside program or another release of JAX looks different
without being so. A file keeps what the prior and the simulator give at fixed points instead.
"""

import os
from typing import Any, NamedTuple

import numpy as np

from sbi_struct.core.archive import FAULT, SOUND
from sbi_struct.core.errors import ModelError, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.support import elementwise_transform, unwrapped
from sbi_struct.simulation.faulty import as_it_was, spoiled
from sbi_struct.simulation.rows import run_common

_PRIOR_POINTS = 256
_PROBES, _FEW_PROBES = 32, 3
_KEYS = np.array([[1, 1], [2, 2], [1, 1]], np.uint32)  # a run, another, and the first again
# Of a statistic's noise, on average. Another machine's rounding, or a policy net that was trained
# again, stays below this.
_MOST_CHANGE = 0.02
_FULL_CHANGE = 5.0
_REMEDY = "Give the model that it was made with, or start anew under another name."
_UNREPEATABLE = (
    "The simulator behind '{}' gave different results for the same rng, so only its names and "
    "prior were compared with this model's. Make sure that it is the same, and draw every shock "
    "from the rng."
)
_SOLVED_OTHERWISE = (
    "The stored simulations rest on an earlier release's solution of the model, which gave another "
    "{} than this one does. Policy nets cannot be trained again exactly, but a change in the model "
    "itself would look the same. Before you quote a new estimate, simulate and fit again under "
    "another name."
)

Identity = dict[str, Any]  # its keys, `_KEYS` and the shocks of `_probe` are part of format 1


class Doubts(NamedTuple):
    """Why the numbers in an earlier release's file may not be those of its model."""

    spoiled: list[str]  # the statistics that the compiler's fault made wrong
    warnings: list[str]


def identity(model: BaseModel) -> Identity:
    """What a file keeps of a model: its names, and its prior and statistics at fixed points."""
    space, signature = model.space, model.signature
    z = np.random.default_rng(0).standard_normal((_PRIOR_POINTS, space.dimension))
    found: Identity = {
        "parameters": space.layout.labels,
        "statistics": signature.statistics.labels,
        "scores": z,
        "values": space.values_of(z),
        "allowed": space.admitted(z),
        SOUND: True,
    }
    if model.simulate is not None:
        slow = not model.traced or signature.batch_size == 1
        at = space.values_of(space.reference[: _FEW_PROBES if slow else _PROBES])
        first, other, again = _probe(model, at, _KEYS)
        noise = _noise(first, other)
        repeatable = not _changed(model, first, again, noise).any()
        probes = {"values": at, "statistics": first, "noise": noise}
        found["probes"] = probes if repeatable else None
    return found


def require_names(path: FilePath, model: BaseModel, saved: Identity) -> None:
    """Refuse a model whose parameters or statistics have other names than the file's."""
    ours = {"parameters": model.space.layout.labels}
    if model.simulate is not None:
        ours["statistics"] = model.signature.statistics.labels
    for part, labels in ours.items():
        if saved[part] != labels:
            how = f"its {part} are {quoted(saved[part], 20)}, not {quoted(labels, 20)}"
            raise _another(path, how)


def require_same(
    path: FilePath, model: BaseModel, saved: Identity, batch_size: int | None = None
) -> Doubts:
    """Refuse another model. An earlier release's file may pass with doubts."""
    require_names(path, model, saved)
    space, z, then = model.space, saved["scores"], saved["values"]
    now = space.values_of(z) if z.shape[1] == space.dimension else 0
    close = np.isclose(now, then, rtol=1e-6, atol=_slack(model, saved) * then.std(0)).all(0)
    if not close.all():
        names = quoted(np.array(saved["parameters"])[~close])
        raise _another(path, f"the prior of {names} differs")
    if not np.array_equal(space.admitted(z), saved["allowed"]):
        raise _another(path, "the constraint differs")
    if model.simulate is None or "probes" not in saved:
        return Doubts([], [])
    if (probes := saved["probes"]) is None:
        warn([_UNREPEATABLE.format(os.fspath(path))])
        return Doubts([], [])

    def changed(model: BaseModel) -> np.ndarray:
        (again,) = _probe(model, probes["values"], _KEYS[:1])
        return _changed(model, probes["statistics"], again, probes["noise"])

    twin = as_it_was(model) if isinstance(model, Model) and SOUND not in saved else None
    wrong = [] if twin is None else spoiled(twin, batch_size)
    # How far off the fault puts a statistic depends on the processor, so those are not compared.
    sound = ~np.isin(saved["statistics"], wrong)
    differing = changed(model) & sound
    if differing.any() and (twin is None or (changed(twin) & sound).any()):
        names = quoted(np.array(saved["statistics"])[differing], most=3)
        if SOUND not in saved and model.accuracy:  # its policies were solved under the fault
            return Doubts(wrong, [_SOLVED_OTHERWISE.format(names)])
        fault = "" if SOUND in saved else f" (or {FAULT}, and got them wrong)"
        raise _another(
            path,
            f"with the same shocks and parameters this one gives another {names}, so its "
            f"simulator, sample size or statistics differ{fault}",
        )
    return Doubts(wrong, [])


def _slack(model: BaseModel, saved: Identity) -> np.ndarray:
    """How far each parameter's quantiles may be from a file's, as a share of their spread.

    Older files hold those of a transformed prior only roughly.
    """
    layout, rough = model.space.layout, np.zeros(len(model.space.layout), bool)
    for name, prior in model.prior.items():
        rough[layout.slices[name]] = elementwise_transform(unwrapped(prior)) is not None
    return np.where(rough & (SOUND not in saved), 0.02, 1e-6)


def _another(path: FilePath, how: str) -> ModelError:
    return ModelError(f"'{os.fspath(path)}' was made with another model: {how}. {_REMEDY}")


def _probe(model: BaseModel, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Statistics as [key, row of values, statistic]. Each row has shocks of its own."""
    own = keys[:, None] + (np.arange(len(values), dtype=np.uint32) << 8)[:, None]
    statistics = run_common(model, own.reshape(-1, 2), np.tile(values, (len(keys), 1)), 1)[0]
    return np.where(np.isfinite(statistics), statistics, np.nan).reshape(*own.shape[:2], -1)


def _noise(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The scale against which a change in each probe's statistics is judged."""
    gaps = np.nan_to_num(np.abs(first - other))
    return gaps + np.median(gaps, axis=0) + 1e-4 * np.nan_to_num(np.abs(first)) + 1e-300


def _changed(model: BaseModel, then: np.ndarray, now: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """For each statistic, whether it has moved by more than rounding would move it."""
    change = np.minimum(np.abs(now - then), _FULL_CHANGE * noise) / noise
    broken = np.isnan(then) != np.isnan(now)
    if not model.traced and not np.isnan(now).all():
        broken[:] = False  # a timeout depends on the machine
    return np.where(broken, _FULL_CHANGE, np.nan_to_num(change)).mean(0) > _MOST_CHANGE
