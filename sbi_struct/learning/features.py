"""What the net is given of a sample, a series or a panel.

Each dataset is standardized by its own location and scale, so the net sees the same numbers in any
units and all over a wide prior. Two things come of that:

- *Inputs* for each row: its values, its residuals from regressions on the other columns and on the
  past, and moving averages of that past. `pooling.py` learns what to average of them.
- *Descriptions* of the whole dataset, such as that location and scale. The `checks` among them have
  names, since they may be reported as statistics by which to test the model. The `fits` are
  likelihoods of an auxiliary model of the variance, as in Gallant and Tauchen (1996).

The order of both is part of the file format.
"""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from sbi_struct.core.types import Numbers
from sbi_struct.learning.arithmetic import (
    completeness,
    compressed,
    correlation,
    lagged,
    mean,
    per_column,
    regressed,
    smoothed,
    standardized,
)
from sbi_struct.learning.reading import Reading

_LEAST_RESIDUAL = 1e-4  # of a column's scale; anything less is rounding
_LEVEL_DECAYS, _SIZE_DECAYS = (0.7, 0.95), (0.5, 0.75, 0.9, 0.97)
_RESPONSES = (0.25, 0.6, 0.9)  # the weights of a moving average in a forecast of the variance
_LONG = 16  # periods, from which a panel has moving averages


class Features(NamedTuple):
    cells: Numbers  # inputs, as [input, period, unit]
    units: Numbers | None  # a panel's inputs for each unit, as [input, 1, unit]; otherwise None
    present: Numbers  # [period, unit]: whether any column is observed
    checks: dict[str, Numbers]  # each has a value for each column, or for each pair of them
    others: list[Numbers]
    fits: tuple[Numbers, ...] = ()

    @property
    def parts(self) -> list[Numbers]:
        return [one.ravel() for one in (*self.checks.values(), *self.others, *self.fits)]

    @property
    def descriptions(self) -> Numbers:
        return self.cells.__array_namespace__().concatenate(self.parts)

    @property
    def fit_count(self) -> int:
        return sum(one.size for one in self.fits)


def features(reading: Reading, x: Numbers) -> Features:
    """Of values x as [column, period, unit]. Numbers columns in logs make a second view of them."""
    if not reading.log_from.any():
        return _view(reading, x, reading.floor)
    floors = reading.floor, np.where(reading.log_from, 1e-9, reading.floor)
    found, logs = _views(reading, (x, reading.in_logs(x)), floors)
    joined = x.__array_namespace__().concatenate
    units = None if found.units is None else joined([found.units, logs.units])
    others = [*found.others, *logs.checks.values(), *logs.others]
    cells = joined([found.cells, logs.cells])
    return Features(cells, units, found.present, found.checks, others, found.fits + logs.fits)


class Check(NamedTuple):
    """A description that has a name, such as 'scale(y)'."""

    kind: str
    columns: str

    def __str__(self) -> str:
        return f"{self.kind}({self.columns})"


def checks_of(found: Features, columns: Sequence[str]) -> list[Check]:
    """They come first among the descriptions, in this order."""
    pairs = [",".join(pair) for pair in combinations(columns, 2)]
    return [
        Check(k, one) for k in found.checks for one in (pairs if k == "correlation" else columns)
    ]


def _views(
    reading: Reading, values: Sequence[Numbers], floors: Sequence[Numbers]
) -> list[Features]:
    """Traced code takes them in a loop, so that it compiles only one."""
    if (xp := values[0].__array_namespace__()) is np:
        return [_view(reading, *given) for given in zip(values, floors, strict=True)]

    def view(given: tuple[Numbers, Numbers]) -> Features:
        found = _view(reading, *given)
        return found._replace(checks=OrderedDict(found.checks))  # JAX would sort a plain dict

    both = jax.lax.map(view, (xp.stack(values), np.stack(floors)))
    return [jax.tree.map(itemgetter(i), both) for i in range(len(values))]


def _view(reading: Reading, x: Numbers, floor: Numbers) -> Features:
    xp, gappy = x.__array_namespace__(), reading.gappy
    seen = xp.where(per_column(gappy) & xp.isnan(x), 0.0, 1.0) if gappy.any() else xp.ones(x.shape)
    u, centre, scale = standardized(xp.where(seen > 0, x, 0.0), seen, floor)
    own = {"sample": _sample, "series": _series, "panel": _panel}[reading.kind](u, seen, scale)

    t, known, (i, j) = compressed(_single(u)), _single(seen), np.triu_indices(len(x), 1)
    checks = {"missing": (1 - seen).mean((1, 2)), "location": centre, "scale": scale}
    checks |= {"correlation": correlation(t[i], t[j], known[i] * known[j])}
    # The plain mean and sd, or the least and the greatest value, are sufficient in some models.
    shift, ends = mean(u, seen), (u.min((1, 2)), u.max((1, 2)))
    sd = xp.sqrt(mean((u - per_column(shift)) ** 2, seen) + 1e-12)
    others = [scale * sd, *(centre + scale * one for one in (shift, *ends))]
    others.append(xp.log(seen.max(0).sum()))
    cells = xp.concatenate([t, own.cells, known[np.flatnonzero(gappy)] - 1])
    return own._replace(cells=cells, checks=checks | own.checks, others=others + own.others)


def _single(x: Numbers) -> Numbers:
    return x.astype(np.float32)


def _log_size(e: Numbers) -> Numbers:
    """log |e|, rounded off near zero."""
    return e.__array_namespace__().log(e**2 + 0.003) / 2


def _residuals(
    u: Numbers, seen: Numbers, scale: Numbers
) -> tuple[Numbers, dict[str, Numbers], list[Numbers]]:
    """The standardized residuals of the first columns on all others, and what describes them.

    Those columns have a `scale`, and any others are their lags. With it the slopes and the
    residuals' scale go back to the data's units, in which they are often parameters.
    """
    count, units = len(scale), scale[np.arange(len(u)) % len(scale)]
    e, slopes, sd = regressed(u, seen, count)
    others = np.array([np.delete(np.arange(len(u)), j) for j in range(count)])
    slopes = (slopes * scale[:, None] / units)[np.arange(count)[:, None], others]
    checks, seen = {}, seen[:count]
    if len(u) > 1:
        e, _, checks["unexplained"] = standardized(e, seen, _LEAST_RESIDUAL)
    e, seen = _single(e), _single(seen)
    # Powers of a bounded function of e, whose means are nearly normal whatever the tails.
    bounded = e / e.__array_namespace__().sqrt(1 + e**2 / 9)
    bounded = bounded - per_column(mean(bounded, seen))
    variance = mean(bounded**2, seen) + 1e-6
    checks["skew"] = mean(bounded**3, seen) / variance**1.5
    checks["tails"] = mean(bounded**4, seen) / variance**2
    return e, checks, [slopes, scale * sd, scale * checks.get("unexplained", 1)]


def _sample(u: Numbers, seen: Numbers, scale: Numbers) -> Features:
    xp, (e, checks, others) = u.__array_namespace__(), _residuals(u, seen, scale)
    cells = [_log_size(e), compressed(e)] if len(u) > 1 else [_log_size(e)]
    return Features(xp.concatenate(cells), None, _single(seen.max(0)), checks, others)


def _series(u: Numbers, seen: Numbers, scale: Numbers) -> Features:
    xp = u.__array_namespace__()
    terms, known = (xp.concatenate([one, lagged(one), lagged(one, 2)]) for one in (u, seen))
    e, checks, others = _residuals(terms, known, scale)
    u, seen = _single(u), _single(seen)
    cells, more, fits = _past(u, e, seen, remembers=True)
    return Features(xp.concatenate(cells), None, seen.max(0), checks | more, others, fits)


def _panel(u: Numbers, seen: Numbers, scale: Numbers) -> Features:
    """The residuals are those of a regression within units, and of one between their means.

    A unit's means are over its periods without a gap, or the columns' deviations would not match.
    """
    xp, weights = u.__array_namespace__(), seen * completeness(seen)
    total, counts = weights.sum(1, keepdims=True), seen.sum(1, keepdims=True)
    means, has_mean = (u * weights).sum(1, keepdims=True) / (total + 1e-30), xp.minimum(counts, 1)
    counts = xp.where(total > 1.5, total, counts)
    varies, degrees = seen * (counts > 1.5), xp.sqrt(counts / xp.maximum(counts - 1, 1))
    within = standardized((u - means) * degrees, varies, _LEAST_RESIDUAL)
    between = standardized(means, has_mean, _LEAST_RESIDUAL)
    e, checks, others = _residuals(within.u, varies, scale * within.scale)
    effects, of_effects, more_others = _residuals(between.u, has_mean, scale * between.scale)
    checks |= {"within": within.scale} | {f"unit_{k}": v for k, v in of_effects.items()}
    others += [*more_others, scale * (mean(means, has_mean) - mean(u, seen))]

    u, seen, deviations = _single(u), _single(seen), compressed(_single(within.u))
    common = deviations.sum(2, keepdims=True) / xp.maximum(seen.sum(2, keepdims=True), 1)
    checks["period_effects"] = xp.sqrt((common**2).mean((1, 2)) + 1e-12)
    cells, more, fits = _past(u, e, seen, remembers=u.shape[1] >= _LONG)
    cells += [xp.broadcast_to(one, u.shape) for one in (compressed(effects), common)]
    units = [compressed(_single(between.u)), compressed(effects), seen.mean(1, keepdims=True)]
    return Features(
        xp.concatenate(cells), xp.concatenate(units), seen.max(0), checks | more, others, fits
    )


def _past(
    u: Numbers, e: Numbers, seen: Numbers, remembers: bool
) -> tuple[list[Numbers], dict[str, Numbers], tuple[Numbers, ...]]:
    """Inputs, checks and fits on how each period follows from the earlier ones."""
    xp, level, shock, size = u.__array_namespace__(), compressed(u), compressed(e), _log_size(e)
    time = np.broadcast_to(np.linspace(-1, 1, u.shape[1], dtype=np.float32)[:, None], u.shape[1:])
    cells = [shock, size, lagged(shock), lagged(level), xp.asarray(time[None])]
    checks = {
        "acf1": correlation(level, lagged(level), seen * lagged(seen)),
        "acf2": correlation(level, lagged(level, 2), seen * lagged(seen, 2)),
        "size_acf1": correlation(size, lagged(size), seen * lagged(seen)),
        "leverage": correlation(size, lagged(shock), seen * lagged(seen)),
        "trend": correlation(level, time, seen),
    }
    if not remembers:
        return cells, checks, ()
    recent = smoothed(shock, seen, _LEVEL_DECAYS)
    variances = xp.abs(smoothed(e**2, seen, _SIZE_DECAYS)).reshape(-1, *e.shape) + 0.003
    sizes = smoothed(size, seen, _SIZE_DECAYS)
    # The score of a variance is linear in the squared shock, which a small net could not form.
    square = 3 * e**2 / variances[1:].sum(0)
    surprise = (square / (1 + square / 50) - seen) / 2
    cells += [3 * recent, surprise, xp.log(variances).reshape(sizes.shape) / 2, sizes]
    checks["memory"] = correlation(shock, recent[-len(u) :], seen)
    checks["size_memory"] = correlation(size, sizes[-2 * len(u) : -len(u)], seen)
    return cells, checks, _variance_fits(e**2, variances, seen)


def _variance_fits(squares: Numbers, variances: Numbers, seen: Numbers) -> tuple[Numbers, Numbers]:
    """How well each mix of the usual and a recent variance forecasts the squared shocks.

    For each, minus twice the normal log likelihood at its best scale, and the log of that scale.
    A net needs far more simulations to find these than a default budget has.
    """
    xp, usual = squares.__array_namespace__(), per_column(mean(squares, seen)) + 0.003
    forecasts = xp.concatenate([1 - w + w * variances / usual for w in _RESPONSES])
    scale = xp.log(mean((squares + 0.003) / usual / forecasts, seen) + 1e-6)
    return scale + mean(xp.log(forecasts), seen), scale
