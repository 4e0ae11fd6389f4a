"""Catching a compiler that changes a simulator's numbers.

The compiled batch is compared with a plain evaluation of single simulations. Usually they agree up
to rounding, which ends the matter. They may also differ for a harmless reason: in a chaotic or a
discrete model, rounding can change a whole dataset. But then neither result is special, and each
is as likely as the other to be the higher one, or the one nearer to an independent dataset. So
further pairs are drawn until Wald's sequential test finds such a lean, or rules it out.
"""

import time
from collections.abc import Callable

import numpy as np

from sbi_struct.core.errors import quoted
from sbi_struct.model.base import BaseModel

# batch(keys, indices, values) gives rows of statistics, and plain(key, index, value) one row.
Batch = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
Plain = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ROUNDING = 2e-5  # of a statistic's size
_NEGLIGIBLE = 0.02  # of its noise
_LEAN = 0.9  # the share of pairs that fall one way, if the compiler is at fault
_CLEARED, _CONVICTED = 0.05, 1e6  # likelihood ratios; the second bounds false alarms by 1e-6
_MOST_PAIRS = 80
_PATIENCE = 10.0  # seconds, after which only a lean without an exception is followed up


def miscompiled(
    model: BaseModel, batch: Batch, plain: Plain, values: np.ndarray, places: int = 2
) -> list[str]:
    """The statistics that `batch` gets wrong, judged at a few `places` in a batch of `values`."""
    keys, indices = _keys(0, len(values)), np.arange(len(values), dtype=np.uint32)
    together = batch(keys, indices, values)
    for place in np.unique(np.linspace(0, len(values) - 1, places).round().astype(int))[::-1]:
        alone = np.asarray(plain(keys[place], indices[place], values[place]))
        if _differ(together[place], alone, noise=0).any():
            wrong = _leaning(model, batch, plain, indices, place)
            return [model.signature.statistics.labels[j] for j in np.flatnonzero(wrong)]
    return []


def miscompilation(wrong: list[str]) -> str:
    return (
        f"The compiled simulator gives another {quoted(wrong, most=3)} than a plain evaluation "
        "with the same shocks, by more than rounding explains, so its simulations would be wrong. "
        "Look for code that acts otherwise under jit or vmap. If there is none, the compiler is "
        "at fault: write that step another way, or use ss.BlackBoxModel."
    )


def _keys(number: int, size: int) -> np.ndarray:
    return np.full((size, 2), 2**31 + number, np.uint32)


def _differ(first: np.ndarray, second: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    size = np.abs(np.where(np.isfinite(second), second, 0))
    # The last term is for a statistic that is zero but for rounding.
    allowed = _NEGLIGIBLE * noise + _ROUNDING * size + _ROUNDING / 100 * np.median(size)
    return ~np.isclose(first, second, rtol=0, atol=allowed, equal_nan=True)


def _leaning(
    model: BaseModel, batch: Batch, plain: Plain, indices: np.ndarray, place: int
) -> np.ndarray:
    """For each statistic, whether the two evaluations differ systematically over the prior."""
    draws = model.space.values_of(model.space.reference)
    log_ratio = np.zeros((4, len(model.signature.statistics)))
    unbroken, began = np.ones(log_ratio.shape, bool), time.perf_counter()
    for pair in range(_MOST_PAIRS):
        values = np.tile(draws[pair], (len(indices), 1))
        keys = _keys(2 * pair + 1, len(indices))
        ours = batch(keys, indices, values)[place]
        key, index = keys[place], indices[place]
        theirs, other = (np.asarray(plain(key + j, index, draws[pair])) for j in (0, 1))
        with np.errstate(invalid="ignore"):
            near, far = np.abs(theirs - other), np.abs(ours - other)
            noise = np.nan_to_num(np.fmin(near, far), posinf=0)
            failed = np.isnan(ours).astype(int) - np.isnan(theirs)
            sides = [(ours > theirs) | (failed > 0), (ours < theirs) | (failed < 0)]
            # Without noise, the independent dataset is the plain one again.
            sides += [(far > near) & (near > 0), (far < near) & (near > 0)]
        hits = _differ(ours, theirs, noise) & np.array(sides)
        log_ratio += np.log(np.where(hits, 2 * _LEAN, 2 * (1 - _LEAN)))
        if (wrong := log_ratio.max(0) > np.log(_CONVICTED * log_ratio.size)).any():
            return wrong
        unbroken &= hits
        late = time.perf_counter() - began > _PATIENCE
        if log_ratio.max() < np.log(_CLEARED) or (late and not unbroken.any()):
            break
    return np.zeros(log_ratio.shape[1], bool)
