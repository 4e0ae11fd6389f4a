"""Telling whether simulations were made by a given model.

Within a process, `model/references.py` says that nothing has changed. Beyond it code cannot be
compared, since an outside program or another release of JAX looks different without being so. There
a model is known by what it does: its prior at fixed points, and simulations that are made again
from the same shocks. A store or a table of runs has its own rows for that, and a fit keeps some.
"""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.archive import FAULT, SOUND
from sbi_struct.core.errors import ModelError, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.model import Model
from sbi_struct.model.priors import elementwise_transform, unwrapped
from sbi_struct.model.sizes import SIZE
from sbi_struct.numerics.spacing import far_apart
from sbi_struct.simulation.faulty import as_it_was, spoiled
from sbi_struct.simulation.rows import Rows, rows_of, run_common, run_rows
from sbi_struct.simulation.simulations import Simulations

_PRIOR_POINTS = 256
_PROBES, _FEW_PROBES, _LEAST_PROBES = 32, 12, 3
_REPLAYED, _REPLAYED_SHARE = (12, 32), 0.05  # the least and the most rows, and their usual share
_CANDIDATES = 4096  # among which those are chosen
_KEYS = np.array([[1, 1], [2, 2]], np.uint32)  # a run, and another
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


def identity(model: BaseModel, own_rows: bool = False) -> Identity:
    """What a file keeps of a model: its names, and its prior and statistics at fixed points.

    A file that has its `own_rows` to replay needs fewer of those.
    """
    if not model.traced:  # a compiled program is still the one that made the simulations
        model.require_unchanged()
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
        at = space.values_of(space.reference[:_PRIOR_POINTS])
        at = at[_spanning(at, (_LEAST_PROBES if own_rows else _FEW_PROBES) if slow else _PROBES)]
        first, other = _probe(model, at, _KEYS)
        noise, some = _noise(first, other), slice(None if model.traced else _LEAST_PROBES)
        (again,) = _probe(model, at[some], _KEYS[:1])
        repeatable = not _changed(model, first[some], again, noise[some]).any()
        probes = {"values": at, "statistics": first, "noise": noise}
        found["probes"] = probes if repeatable else None
        found |= {"size": model.size} if model.size or model.grid else {}
    return found


def size_of(saved: Identity, least: int | None) -> int | None:
    """The one sample size that a file is for, if its model was one of `ss.over_sizes`.

    A file of format 1 shows it only in its probes, which for all sizes are at the `least`.
    """
    if "size" in saved or saved["statistics"][-1] != SIZE or not saved.get("probes"):
        return saved.get("size")
    probes = saved["probes"]["statistics"][:, -1]
    sizes = np.unique(probes[np.isfinite(probes)])
    return int(sizes[0]) if len(sizes) == 1 and sizes[0] != least else None


def at_size(model: BaseModel, size: int | None) -> BaseModel:
    """For a model of many sample sizes or one of its members: that for this size, or for all."""
    family: Any = model.family or model
    if not family.grid or size == model.size:
        return model
    return family if size is None else family.at(size)


def require_replayed(source: str, model: BaseModel, rows: Rows, statistics: np.ndarray) -> None:
    """Make some of these simulations again, from all over their parameters, and compare."""
    count = int(np.clip(_REPLAYED_SHARE * len(statistics), *_REPLAYED))
    pool = np.arange(len(statistics))[:: -(-len(statistics) // _CANDIDATES)]
    at = pool[_spanning(rows[2][pool], count)]
    keys, indices, values = (part[at] for part in rows)
    now, flags = run_rows(model, (keys, indices, values))[:2]
    then = np.where(flags.any(1, keepdims=True) & (not model.traced), now, statistics[at])
    then, now = (np.where(np.isfinite(one), one, np.nan) for one in (then, now))
    same = np.isclose(now, then, rtol=1e-9, atol=0, equal_nan=True).all(1)
    if same.all():
        return
    other = run_rows(model, (keys + np.uint32(1), indices, values))[0]
    change = _change(then, now, _noise(now, other), np.isnan(then) != np.isnan(now))
    if (differing := change.mean(0) > _MOST_CHANGE).any():
        names = quoted(np.array(model.signature.statistics.labels)[differing], most=3)
        where = model.space.layout.describe(values[change.max(1).argmax()])
        raise ModelError(
            f"{source} made with another model: with the same shocks, this one gives another "
            f"{names}, as at {where}. So its code has changed, or it does not repeat itself. "
            "Simulate again, and give a store another name."
        )


def require_own_runs(model: BaseModel, runs: Simulations) -> None:
    """Refuse runs of `ss.simulate` that other code than this model's has made."""
    if runs.seed is None or runs.references is model.references or is_trusted(model):
        return
    labels = model.space.layout.labels
    if list(runs.parameters) == labels and runs.parameters.index.equals(pd.RangeIndex(len(runs))):
        rows = rows_of(runs.parameters.to_numpy(float)[None], [runs.seed], "simulate")
        worked = ~np.isin(rows[1], list(runs.causes))
        own = tuple(part[worked] for part in rows), runs.statistics_for(model)[worked]
        require_replayed("These runs were", model, *own)


def is_trusted(model: BaseModel) -> bool:
    """Whether the user has taken it upon themselves that stored simulations are this model's."""
    return getattr(model.largest, "trust_runs", False)


def _spanning(values: np.ndarray, count: int) -> np.ndarray:
    """Rows that lie far apart by their ranks, and so reach the ends of each parameter."""
    return np.unique(far_apart(values.argsort(0).argsort(0) * 1.0, min(count, len(values))))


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
    broken = np.isnan(then) != np.isnan(now)
    if not model.traced and not np.isnan(now).all():
        broken[:] = False  # a timeout depends on the machine
    return _change(then, now, noise, broken).mean(0) > _MOST_CHANGE


def _change(then: np.ndarray, now: np.ndarray, noise: np.ndarray, broken: np.ndarray) -> np.ndarray:
    change = np.minimum(np.abs(now - then), _FULL_CHANGE * noise) / noise
    return np.where(broken, _FULL_CHANGE, np.nan_to_num(change))
