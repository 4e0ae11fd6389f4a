"""Moments of an unbalanced panel, with a clustered covariance from influence functions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted, warn
from sbi_struct.model.layout import Layout
from sbi_struct.stats.panel_table import Panel

_FEW_CLUSTERS = 30


class PanelMoments(NamedTuple):
    statistics: pd.Series
    covariance: pd.DataFrame


def panel_moments(
    frame: pd.DataFrame,
    *,
    cluster: str,
    time: str | None = None,
    means: Mapping[str, str] | None = None,
    sds: Mapping[str, str] | None = None,
    slopes: Mapping[str, tuple[str, str | Sequence[str]]] | None = None,
    winsorize: float = 0,
) -> PanelMoments:
    """Statistics and their covariance, ready for `infer(statistics=..., covariance=...)`.

    The method is Erickson and Whited's (2002), as Duarte and Fonseca (2026) use it. Each statistic
    uses the rows in which its own columns are present. Sds divide by n, and the covariance has no
    small-sample correction.

    Args:
        frame: A row for each unit and period, in any order.
        cluster: The column or index level that names the unit. "W.x" is x less its unit's mean,
            plus the mean of all.
        time: The one that numbers the periods. With it, "L.x" is the unit's x one period
            earlier, and is missing after a gap.
        means: Statistic's name → column.
        sds: Statistic's name → column.
        slopes: Statistic's name → (y, x), for a regression with a constant. With a list of x, the
            slopes are `name[0]`, `name[1]` and so on.
        winsorize: The share of each column to pull in from each tail, period by period.

    Example:
        statistics, covariance = ss.stats.panel_moments(
            frame, cluster="firm", time="year", means={"level": "y"}, slopes={"ar": ("y", "L.y")}
        )
    """
    panel = Panel(frame, cluster=cluster, time=time, winsorize=winsorize)
    codes, column = panel.units, panel.column
    if not (requests := list(_requests(means=means, sds=sds, slopes=slopes))):
        raise ValueError("Name at least one statistic in means, sds or slopes.")
    shapes, values, totals = {}, [], []
    for kind, name, columns, shape in requests:
        if name in shapes:
            raise DataError(f"'{name}' names two statistics. Rename one.")
        rows = np.stack([column(one) for one in columns], 1)
        used = np.isfinite(rows).all(1)
        if len(np.unique(codes[used])) < 2:
            raise DataError(
                f"'{name}' has rows with {quoted(columns)} in fewer than two clusters. Check for "
                "missing values, and that periods are numbered in steps of 1."
            )
        value, influence = _influence(kind, name, rows[used])
        totals.append(np.zeros((codes.max() + 1, len(value))))
        np.add.at(totals[-1], codes[used], influence / used.sum())
        shapes[name] = shape
        values.append(value)
    labels, stacked = Layout(shapes).labels, np.hstack(totals)
    warn(few_clusters(len(stacked)))
    covariance = pd.DataFrame(stacked.T @ stacked, labels, labels)
    covariance.attrs["clusters"] = int(stacked.any(1).sum())
    return PanelMoments(pd.Series(np.concatenate(values), labels), covariance)


def few_clusters(count: int) -> list[str]:
    """A warning if there are too few clusters to measure a covariance."""
    if count >= _FEW_CLUSTERS:
        return []
    return [
        f"There are only {count} clusters, so the covariance is noisy and intervals from it tend "
        "to be too narrow. Prefer the covariance that the model implies."
    ]


def _requests(**kinds: object) -> Iterator[tuple[str, str, list[str], tuple[int, ...]]]:
    """The kind, name, columns and shape of each statistic that is asked for."""
    for kind, named in kinds.items():
        if named is not None and not isinstance(named, Mapping):
            raise ValueError(
                f"{kind} must be a dict whose keys name the statistics; got {named!r}."
            )
        for name, spec in (named or {}).items():
            if kind != "slopes":
                yield kind, name, [spec], ()
            elif isinstance(spec, str) or len(spec) != 2:
                raise ValueError(f"slopes['{name}'] must be (y, x) or (y, [x1, x2]); got {spec!r}.")
            elif isinstance(spec[1], str):
                yield kind, name, list(spec), ()
            else:
                yield kind, name, [spec[0], *spec[1]], (len(spec[1]),)


def _influence(kind: str, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A statistic and each row's influence function, whose mean is the statistic's error."""
    centred, sd = rows - rows.mean(0), rows.std(0)
    if kind == "means":
        return rows.mean(0), centred
    if kind == "sds":
        return sd, (centred**2 - sd**2) / (2 * np.where(sd > 0, sd, 1))
    y, x = centred[:, 0], centred[:, 1:] / np.where(sd[1:] > 0, sd[1:], 1)
    if np.ptp(rows[:, 1:], axis=0).min() == 0 or np.linalg.cond(x) > 1e7:
        raise DataError(f"The regressors of '{name}' are constant or collinear. Drop one.")
    weights = np.linalg.pinv(x)
    coefficients = weights @ y
    influence = len(y) * weights.T * (y - x @ coefficients)[:, None]
    return coefficients / sd[1:], influence / sd[1:]
