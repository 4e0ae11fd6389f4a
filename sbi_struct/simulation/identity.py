"""Telling whether simulations were made by a given model.

Within a process, `model/references.py` says that nothing has changed. Beyond it code cannot be
compared, since an outside program or another release of JAX looks different without being so. There
a model is known by what it does: its prior at fixed points, and simulations that are made again
from the same shocks. A store or a table of runs has its own rows for that, and a fit keeps some.

A policy that is trained again comes out a little different. So a file holds the policies that its
simulations rest on, and a model that solves the same problems is run with those.
"""

import os
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.errors import ModelError, Notice, quoted, warn
from sbi_struct.core.types import FilePath
from sbi_struct.model.base import BaseModel
from sbi_struct.model.solutions import replacing
from sbi_struct.numerics.spacing import far_apart
from sbi_struct.simulation.rows import Rows, rows_of, run_common, run_rows
from sbi_struct.simulation.simulations import Simulations
from sbi_struct.solvers import storage
from sbi_struct.solvers.policy import Policy

_PRIOR_POINTS = 256
_PROBES, _FEW_PROBES, _LEAST_PROBES = 32, 12, 3
_REPLAYED, _REPLAYED_SHARE = (12, 32), 0.05  # the least and the most rows, and their usual share
_CANDIDATES = 4096  # among which those are chosen
_KEYS = np.array([[1, 1], [2, 2]], np.uint32)  # a run, and another
_MOST_CHANGE = 0.02  # of a statistic's noise, on average; another machine's rounding is below it
_FULL_CHANGE = 5.0

# Its keys, `_KEYS` and the shocks of `_probe` are part of the file format.
Identity = dict[str, Any]


def identity(model: BaseModel, own_rows: bool = False) -> Identity:
    """What a file keeps of a model: its names and policies, and its outputs at fixed points.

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
        "policies": [one.packed() for one in _policies(model)],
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


def _policies(model: BaseModel) -> list[Any]:
    return [one.policy for one in model.accuracy if one.policy is not None]


def with_policies(path: FilePath, model: BaseModel, stored: list[storage.Packed]) -> BaseModel:
    """The model with a file's policies in place of its own, where they solve the same problems.

    It is the model itself if there is nothing to replace.
    """
    replacements = {}
    for own, packed in zip(_policies(model) if stored else [], stored, strict=False):
        with suppress(ModelError):  # for another problem; the simulations will show if that matters
            other = Policy(own.problem, *storage.unpacked(path, own.problem, packed))
            if other.fingerprint != own.fingerprint and _same_parameters(own, other):
                replacements[own.fingerprint] = other
    if not replacements:
        return model

    def replaced(one: BaseModel) -> BaseModel:
        equilibrium = one.equilibrium and replacing(replacements, one.equilibrium)
        return replace(one, simulate=replacing(replacements, one.simulate), equilibrium=equilibrium)

    twins, name = model.findings.twins, tuple(one.fingerprint for one in replacements.values())
    if name not in twins:
        twins[name] = at_size((model.family or model).changed(replaced), model.size)
    return _like(model, twins[name])


def _same_parameters(first: Policy, second: Policy) -> bool:
    """Whether both are nets, or both are grids for the same parameter value."""
    if first.fixed_params is None or second.fixed_params is None:
        return first.fixed_params is second.fixed_params
    return all(
        np.allclose(v, second.fixed_params[k], 1e-9, 0) for k, v in first.fixed_params.items()
    )


def _like(model: BaseModel, twin: BaseModel) -> BaseModel:
    own = {"left_out": model.left_out, "wanted_batch": model.wanted_batch}
    return twin.copy_with(space=model.space, **own)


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


def model_behind(runs: Simulations, model: BaseModel) -> BaseModel:
    """The model, with a store's policies if those made the runs. Other code's runs are refused."""
    for twin in model.findings.twins.values():
        if runs.references is twin.references:
            return _like(model, twin)
    if runs.seed is None or runs.references is model.references or is_trusted(model):
        return model
    labels = model.space.layout.labels
    if list(runs.parameters) == labels and runs.parameters.index.equals(pd.RangeIndex(len(runs))):
        rows = rows_of(runs.parameters.to_numpy(float)[None], [runs.seed], "simulate")
        worked = ~np.isin(rows[1], list(runs.causes))
        own = tuple(part[worked] for part in rows), runs.statistics_for(model)[worked]
        require_replayed("These runs were", model, *own)
    return model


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


def require_same(path: FilePath, model: BaseModel, saved: Identity) -> None:
    """Refuse another model than the file's."""
    require_prior(path, model, saved)
    if differing := changed_statistics(path, model, saved):
        solved = " (or it rests on another solution)" if saved["policies"] else ""
        raise other_simulator(path, differing, solved)


def require_prior(
    path: FilePath, model: BaseModel, saved: Identity, slack: np.ndarray | float = 0
) -> None:
    """Refuse other names, quantiles or constraints. `slack` is a share of a parameter's spread."""
    require_names(path, model, saved)
    space, z, then = model.space, saved["scores"], saved["values"]
    now = space.values_of(z) if z.shape[1] == space.dimension else 0
    close = np.isclose(now, then, rtol=1e-6, atol=(1e-6 + slack) * then.std(0)).all(0)
    if not close.all():
        names = quoted(np.array(saved["parameters"])[~close])
        raise _another(path, f"the prior of {names} differs")
    if not np.array_equal(space.admitted(z), saved["allowed"]):
        raise _another(path, "the constraint differs")


def changed_statistics(path: FilePath, model: BaseModel, saved: Identity) -> list[str]:
    """Those that come out otherwise than the file has them, with the same shocks."""
    if model.simulate is None or "probes" not in saved:
        return []
    if (probes := saved["probes"]) is None:
        unrepeatable = Notice(
            "unrepeatable",
            f"The simulator behind '{os.fspath(path)}' gave different results for the same rng, so "
            "only its names and prior were compared with this model's. Make sure that it is the "
            "same, and draw every shock from the rng.",
        )
        warn([unrepeatable])
        return []
    (again,) = _probe(model, probes["values"], _KEYS[:1])
    changed = _changed(model, probes["statistics"], again, probes["noise"])
    return list(compress(saved["statistics"], changed))


def other_simulator(path: FilePath, differing: list[str], other_cause: str) -> ModelError:
    return _another(
        path,
        f"with the same shocks and parameters this one gives another {quoted(differing, most=3)}, "
        f"so its simulator, sample size or statistics differ{other_cause}",
    )


def _another(path: FilePath, how: str) -> ModelError:
    return ModelError(
        f"'{os.fspath(path)}' was made with another model: {how}. Give the model that it was made "
        "with, or start anew under another name."
    )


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
