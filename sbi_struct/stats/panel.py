"""Moments of an unbalanced panel, with a clustered covariance from influence functions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.model.data import numbers, require_names
from sbi_struct.model.errors import DataError, quoted, warn
from sbi_struct.model.layout import Layout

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
) -> PanelMoments:
    """Statistics and their covariance, ready for `infer(statistics=..., covariance=...)`.

    The method is Erickson and Whited's (2002), as Duarte and Fonseca (2026) use it. Each statistic
    uses the rows in which its own columns are present. Sds divide by n, and the covariance has no
    small-sample correction.

    Args:
        frame: A row for each unit and period, in any order.
        cluster: The column or index level that names the unit.
        time: The one that numbers the periods. With it, "L.x" is the unit's x one period
            earlier, and is missing after a gap.
        means: Statistic's name → column.
        sds: Statistic's name → column.
        slopes: Statistic's name → (y, x), for a regression with a constant. With a list of x, the
            slopes are `name[0]`, `name[1]` and so on.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"frame must be a pandas DataFrame; got {type(frame).__name__}.")
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    require_names([cluster, *filter(None, [time])], list(frame), "The frame has no column")
    codes = cluster_codes(frame[cluster])
    earlier = None if time is None else _earlier_rows(codes, frame[cluster], frame[time])

    def column(name: str) -> np.ndarray:
        if name not in frame and str(name).startswith("L."):
            if earlier is None:
                raise DataError(f"The lag '{name}' needs time=, the column that numbers periods.")
            return np.where(earlier >= 0, column(name[2:])[earlier], np.nan)
        require_names([name], list(frame), "The frame has no column")
        missing = frame[name].isna().to_numpy()
        present = numbers(frame[name].astype(object).mask(missing, 0), f"Column '{name}'")
        return np.where(missing, np.nan, present)

    shapes, values, totals = {}, [], []
    for kind, name, columns, shape in _requests(means, sds, slopes):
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
    return PanelMoments(
        pd.Series(np.concatenate(values), labels), pd.DataFrame(stacked.T @ stacked, labels, labels)
    )


def cluster_codes(labels: Any) -> np.ndarray:
    codes = pd.factorize(pd.Series(labels))[0]
    if (codes < 0).any():
        raise DataError(
            f"The cluster is missing in row {np.argmax(codes < 0)}. Label every row, or drop it."
        )
    if codes.max(initial=0) < 1:
        raise DataError("There is only one cluster, or none. A covariance needs many.")
    return codes


def few_clusters(count: int) -> list[str]:
    if count >= _FEW_CLUSTERS:
        return []
    return [
        f"There are only {count} clusters, so the covariance is noisy and intervals from it tend "
        "to be too narrow. Prefer the covariance that the model implies."
    ]


def _earlier_rows(codes: np.ndarray, units: pd.Series, time: pd.Series) -> np.ndarray:
    """The row of the same unit one period before, or -1."""
    if isinstance(time.dtype, pd.PeriodDtype) and time.notna().all():
        time = time.astype("int64")
    elif pd.api.types.is_datetime64_any_dtype(time):
        raise DataError(
            f"Column '{time.name}' holds dates, whose step is unclear. Turn them into periods, as "
            "in .dt.to_period('Y'), or into whole numbers."
        )
    periods = numbers(time, f"Column '{time.name}'")
    index = pd.MultiIndex.from_arrays([codes, periods])
    if index.has_duplicates:
        row = int(np.argmax(index.duplicated()))
        raise DataError(
            f"{units.name} {units.iloc[row]} has two rows for {time.name} {time.iloc[row]}. Keep "
            "one row for each unit and period."
        )
    return index.get_indexer(pd.MultiIndex.from_arrays([codes, periods - 1]))


def _requests(
    means: Any, sds: Any, slopes: Any
) -> list[tuple[str, str, list[str], tuple[int, ...]]]:
    requests: list[tuple[str, str, list[str], tuple[int, ...]]] = []
    for kind, named in (("means", means), ("sds", sds), ("slopes", slopes)):
        if named is not None and not isinstance(named, Mapping):
            raise ValueError(
                f"{kind} must be a dict whose keys name the statistics; got {named!r}."
            )
        for name, spec in (named or {}).items():
            if kind != "slopes":
                requests.append((kind, name, [spec], ()))
            elif isinstance(spec, str) or len(spec) != 2:
                raise ValueError(f"slopes['{name}'] must be (y, x) or (y, [x1, x2]); got {spec!r}.")
            elif isinstance(spec[1], str):
                requests.append((kind, name, list(spec), ()))
            else:
                requests.append((kind, name, [spec[0], *spec[1]], (len(spec[1]),)))
    if not requests:
        raise ValueError("Name at least one statistic in means, sds or slopes.")
    return requests


def _influence(kind: str, name: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
