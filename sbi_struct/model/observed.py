"""The one door for a user's data: it is checked and labelled here, and goes on as `Observed`."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, heard, quoted
from sbi_struct.core.options import check_count
from sbi_struct.model.base import BaseModel
from sbi_struct.model.conforming import conform, prepared
from sbi_struct.model.frames import foreign, in_pandas, numbers
from sbi_struct.model.naming import (
    implied_head,
    labelled_rows,
    model_labels,
    named_elements,
    named_matrix,
    named_vector,
    path_of,
)
from sbi_struct.model.rows import require_covariates, require_date_order


class Covariance(NamedTuple):
    """The user's covariance of the statistics, in the model's order."""

    matrix: np.ndarray
    stuck: list[str]  # the statistics whose noise could not be measured
    clusters: float | None  # that it was measured from, if that is known
    effective: np.ndarray  # for each statistic, the count that those are worth
    resamples: float  # of a bootstrap; infinite for a formula


class Observed(NamedTuple):
    """One dataset, as every estimator gets it."""

    statistics: np.ndarray  # in the model's order; NaN if the data lacks one, 0 for a condition
    warnings: list[str]
    covariance: Covariance | None = None

    @classmethod
    def of(
        cls,
        model: BaseModel,
        data: object = None,
        statistics: object = None,
        covariance: object = None,
        clusters: float | None = None,
    ) -> "Observed":
        """From the arguments of `infer`."""
        if (data is None) == (statistics is None):
            raise DataError("Pass either the data or statistics=..., and not both.")
        if covariance is None and clusters is not None:
            raise ValueError("clusters describes a covariance that you give. Pass that too.")
        signature = model.signature
        model.require_unchanged()
        with heard() as warnings:
            if data is None:
                found = named_vector(
                    statistics, signature.observable, "statistics", signature.cells or {}
                )
            else:
                found = _summarized(model, data)
        for table in statistics, covariance:  # as `ss.stats` left them
            warnings += [one for one in _attrs(table).get("warnings", ()) if one not in warnings]
        found = _with_zeros(model, found)
        if covariance is None:
            return cls(found, warnings)
        missing = missing_statistics(model, found)
        return cls(found, warnings, _covariance(model, covariance, statistics, missing, clusters))

    @classmethod
    def of_each(
        cls, model: BaseModel, datasets: Any, statistics: Any
    ) -> dict[Hashable, "Observed"]:
        """From the arguments of `infer_many`, by each entry's name or position."""
        if (datasets is None) == (statistics is None):
            raise DataError("Pass either the datasets or statistics=..., and not both.")
        given = statistics if datasets is None else datasets
        table = given if isinstance(given, Mapping) else in_pandas(given)
        if isinstance(table, pd.DataFrame) and datasets is None:
            given = table = [row for _, row in table.iterrows()]
        if isinstance(table, pd.DataFrame | pd.Series | str) or not isinstance(table, Iterable):
            raise DataError(
                f"infer_many takes a list or dict of datasets; got a {type(given).__name__}. For "
                "one dataset use infer, and for the groups of a DataFrame, "
                "dict(list(frame.groupby(name)))."
            )
        rows = {}
        for name, entry in given.items() if isinstance(given, Mapping) else enumerate(given):
            try:
                rows[name] = cls.of(model, *((None, entry) if datasets is None else (entry,)))
            except DataError as error:
                raise DataError(f"In dataset {name!r}: {error}") from None
        if not rows:
            raise DataError("infer_many got no datasets. Pass a list or dict of them.")
        return rows


def _summarized(model: BaseModel, data: object) -> np.ndarray:
    layout = model.signature.observable
    if model.summarize is None:
        raise DataError(
            "This fit has no model code with which to summarize data. Pass statistics=..., with "
            f"the names {quoted(layout.shapes)}."
        )
    model = model.for_data(table := prepared(model, data))
    observed = model.statistics_of(conformed := conform(table, model))
    require_defined(observed, layout.labels)
    require_date_order(model, data, table, observed)
    require_covariates(model, conformed, observed)
    return observed


def require_defined(observed: np.ndarray, labels: list[str], may_be_empty: bool = True) -> None:
    """Refuse infinite statistics of the data. Some may be NaN, as empty cells are, but not all."""
    empty = np.isnan(observed)
    if (bad := np.isinf(observed) | (empty & (empty.all() or not may_be_empty))).any():
        raise DataError(
            f"Statistic {quoted(np.array(labels)[bad])} of the data is NaN or infinite. "
            "Look for missing values, a constant series or the logarithm of a value that is not "
            "positive, or change the statistic."
        )


def missing_statistics(model: BaseModel, observed: np.ndarray) -> list[str]:
    """The labels of the observed statistics that are NaN."""
    return np.array(model.signature.statistics.labels)[np.isnan(observed)].tolist()


def _attrs(table: object) -> dict[str, Any]:
    return table.attrs if isinstance(table, pd.Series | pd.DataFrame) else {}


def _covariance(
    model: BaseModel, given: object, statistics: object, missing: list[str], clusters: float | None
) -> Covariance:
    """It need have nothing for the `missing` statistics, whose rows are zero.

    One from `ss.stats` says how much data lies behind it: in its `attrs`, and more briefly in its
    corner, which outlasts a CSV file.
    """
    if clusters is not None and clusters != np.inf:
        check_count("clusters", clusters, least=2)
    labels, attrs = model.signature.statistics.labels, _attrs(given)
    table, stuck, effective = in_pandas(given), list[str](), dict[str, float]()
    if isinstance(table, pd.DataFrame):
        if foreign(given) is not None and table.shape[0] == table.shape[1]:
            table = table.set_axis(table.columns)  # other libraries have no index
        original = labelled_rows(table)
        table = _in_model_labels(model, original)
        corner = re.findall(r"([\d.]+) (?:clusters|in effect)", str(original.index.name))
        if corner or "clusters" in attrs:
            marked = original.index.isin(attrs.get("stuck", ()))
            stuck = list(table.index[marked | ~(table.abs() > 0).any(axis=1).to_numpy()])
            missing = [*missing, *table.index[table.isna().all(axis=1)]]
            if clusters is None:
                clusters = attrs.get("clusters") or int(corner[0])
                each, least = attrs.get("effective", {}), float(corner[-1]) if corner else np.inf
                pairs = zip(table.index, original.index, strict=True)
                effective = {label: each.get(own, least) for label, own in pairs}
    matrix = _matrix(model, table, statistics, missing)
    counts = np.array([effective.get(label, np.inf) for label in labels])
    return Covariance(matrix, stuck, clusters, counts, attrs.get("replications", np.inf))


def _in_model_labels(model: BaseModel, table: pd.DataFrame) -> pd.DataFrame:
    layout, cells = model.signature.observable, model.signature.cells or {}
    for axis, labels in enumerate(table.axes):
        head = None if None in labels.names else implied_head(labels, layout)
        paths = [path_of(k) if head is None else (head, *path_of(k)) for k in labels]
        table = table.set_axis(model_labels(paths, layout, cells, "covariance", True), axis=axis)
    return table


def _matrix(model: BaseModel, table: object, statistics: object, missing: list[str]) -> np.ndarray:
    layout, cells = model.signature.observable, model.signature.cells or {}
    used = np.isin(layout.labels, missing, invert=True)
    labels = np.array(layout.labels)[used].tolist()
    if not isinstance(table, pd.DataFrame):
        if statistics is not None:
            pairs = named_elements(statistics, layout, "statistics", cells)
            if [label for label, _ in pairs if label not in missing] != labels:
                raise DataError(
                    "covariance has no labels and the statistics are not in the model's order "
                    f"({quoted(layout.labels)}), so its own order is unclear. Pass it as a "
                    "DataFrame."
                )
        whole = numbers(table, "covariance", finite=False)
        table = whole[np.ix_(used, used)] if whole.shape == 2 * used.shape else whole
    matrix = np.zeros(2 * used.shape)
    matrix[np.ix_(used, used)] = named_matrix(table, labels, "covariance")
    return _with_zeros(model, matrix)


def _with_zeros(model: BaseModel, array: np.ndarray) -> np.ndarray:
    """A vector or matrix over the observable statistics, extended by zeros for the conditions."""
    return np.pad(array, (0, len(model.signature.statistics) - len(array)))
