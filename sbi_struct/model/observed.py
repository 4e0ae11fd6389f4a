"""Observed statistics and their covariance, from data or from the user's own moments."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.errors import DataError, quoted
from sbi_struct.model.base import BaseModel
from sbi_struct.model.data import conform, numbers, require_names
from sbi_struct.model.labels import by_label, positions
from sbi_struct.model.layout import Layout
from sbi_struct.model.order import order_warnings


class Observed(NamedTuple):
    statistics: np.ndarray
    warnings: list[str]  # about the data that they came from


def observe(model: BaseModel, data: object, statistics: object) -> np.ndarray:
    """The vector of observed statistics, in the model's order, with zeros for the conditions."""
    return observe_with_warnings(model, data, statistics).statistics


def observe_with_warnings(model: BaseModel, data: object, statistics: object) -> Observed:
    """The observed statistics as in `observe`, with any warnings about the data."""
    if (data is None) == (statistics is None):
        raise DataError("Pass either the data or statistics=..., and not both.")
    layout = model.signature.observable
    if data is None:
        return Observed(_with_zeros(model, named_vector(statistics, layout, "statistics")), [])
    if model.summarize is None:
        raise DataError(
            "This fit has no model code with which to summarize data. Pass statistics=..., with "
            f"the names {quoted(layout.shapes)}."
        )
    prepared = model.prepared(data)
    observed = model.statistics_of(conform(prepared, model.signature.data))
    if not np.isfinite(observed).all():
        raise DataError(
            f"Statistic {quoted(np.array(layout.labels)[~np.isfinite(observed)])} of the data is "
            "NaN or infinite, though the data is finite. Look for a constant series or the "
            "logarithm of a value that is not positive, or change the statistic."
        )
    return Observed(_with_zeros(model, observed), order_warnings(model, data, prepared, observed))


def observe_many(
    model: BaseModel, datasets: object, statistics: object
) -> dict[Hashable, Observed]:
    """`observe_and_review` for each entry, by its name or position."""
    if (datasets is None) == (statistics is None):
        raise DataError("Pass either the datasets or statistics=..., and not both.")
    given = statistics if datasets is None else datasets
    if isinstance(given, pd.DataFrame) and datasets is None:
        given = [row for _, row in given.iterrows()]
    if isinstance(given, pd.DataFrame | pd.Series | str) or not isinstance(given, Iterable):
        raise DataError(
            f"infer_many takes a list or dict of datasets; got a {type(given).__name__}. For one "
            "dataset use infer, and for the groups of a DataFrame, dict(list(frame.groupby(name)))."
        )
    rows = {}
    for name, entry in given.items() if isinstance(given, Mapping) else enumerate(given):
        try:
            data, named = (None, entry) if datasets is None else (entry, None)
            rows[name] = observe_with_warnings(model, data, named)
        except DataError as error:
            raise DataError(f"In dataset {name!r}: {error}") from None
    if not rows:
        raise DataError("infer_many got no datasets. Pass a list or dict of them.")
    return rows


def named_rows(given: object, layout: Layout) -> np.ndarray:
    """Values by name as one array [..., element]. Their leading axes are broadcast together."""
    if not isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise DataError(
            f"params must be a dict or DataFrame with the names {quoted(layout.shapes)}; got "
            f"{type(given).__name__}."
        )
    found = {name: given[name] for name in given.keys()}  # noqa: SIM118
    for name, shape in layout.shapes.items():
        if shape and name in found:
            what = f"'{name}' in params"
            array = numbers(by_label(found[name], name, shape, what), what)
            if array.shape[-len(shape) :] != shape:
                raise DataError(f"'{name}' in params has shape {array.shape}; end it in {shape}.")
            parts = np.moveaxis(array.reshape(*array.shape[: -len(shape)], -1), -1, 0)
            found |= zip(layout.labels[layout.slices[name]], parts, strict=True)
    require_names(layout.labels, list(found), "params has no entry")
    arrays = [numbers(found[label], f"'{label}' in params") for label in layout.labels]
    try:
        return np.stack(np.broadcast_arrays(*arrays), -1)
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise DataError(f"The shapes in params, {shapes}, cannot be broadcast together.") from None


def named_elements(given: object, layout: Layout, argument: str) -> list[tuple[str, Any]]:
    """(label, value) pairs in the order given, with whole vectors taken apart."""
    if isinstance(given, pd.DataFrame) and 1 in given.shape:
        given = given.iloc[0] if len(given) == 1 else given.iloc[:, 0]
    if not isinstance(given, Mapping | pd.Series):
        raise DataError(
            f"{argument} must be a dict or Series with the names {quoted(layout.shapes)}; "
            f"got {type(given).__name__}."
        )
    pairs: list[tuple[str, Any]] = []
    for name, value in given.items():
        if not layout.shapes.get(name):
            pairs.append((name, value))
            continue
        what = f"'{name}' in {argument}"
        array = numbers(value, what)
        if np.squeeze(array).shape != tuple(size for size in layout.shapes[name] if size != 1):
            raise DataError(f"{what} has shape {array.shape}; give {layout.shapes[name]}.")
        labels = layout.labels[layout.slices[name]]
        places = positions(value, name, what)
        pairs += zip([labels[place] for place in places], array.ravel(), strict=True)
    return pairs


def named_vector(given: object, layout: Layout, argument: str) -> np.ndarray:
    """One vector from values by name. An array may come whole ('acf') or by element ('acf[0]')."""
    pairs = named_elements(given, layout, argument)
    require_names(layout.labels, [label for label, _ in pairs], f"{argument} has no entry")
    found = dict(pairs)
    entries = {label: numbers(found[label], f"'{label}' in {argument}") for label in layout.labels}
    if several := [label for label, entry in entries.items() if entry.size != 1]:
        raise DataError(f"{quoted(several)} in {argument} must be a single number.")
    return np.array([entry.item() for entry in entries.values()])


def observed_covariance(model: BaseModel, covariance: object, statistics: object) -> np.ndarray:
    """The user's covariance of the statistics, in the model's order."""
    layout = model.signature.observable
    if not isinstance(covariance, pd.DataFrame) and statistics is not None:
        order = [label for label, _ in named_elements(statistics, layout, "statistics")]
        if order != layout.labels:
            raise DataError(
                "covariance has no labels and the statistics are not in the model's order "
                f"({quoted(layout.labels)}), so its own order is unclear. Pass it as a DataFrame."
            )
    return _with_zeros(model, named_matrix(covariance, layout.labels, "covariance"))


def _with_zeros(model: BaseModel, array: np.ndarray) -> np.ndarray:
    """A vector or matrix over the observable statistics, extended by zeros for the conditions."""
    return np.pad(array, (0, len(model.signature.statistics) - len(array)))


def named_matrix(given: object, labels: list[str], argument: str) -> np.ndarray:
    """A symmetric matrix with a row for each statistic, matched by name if it has names."""
    if isinstance(given, pd.DataFrame):
        require_names(labels, list(given.index), f"{argument} has no row")
        require_names(labels, list(given.columns), f"{argument} has no column")
        given = given.loc[labels, labels]
    matrix = np.atleast_2d(numbers(given, argument))
    if matrix.shape != (len(labels), len(labels)):
        raise DataError(
            f"{argument} has shape {matrix.shape}, but the model has {len(labels)} statistics. "
            "Pass a square matrix with a row for each."
        )
    sd = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
    if not np.allclose(unit, unit.T, atol=1e-6) or np.linalg.eigvalsh(unit)[0] < -1e-6:
        raise DataError(
            f"{argument} is not symmetric and positive semi-definite. Pass the whole matrix, not "
            "a Cholesky factor or one triangle."
        )
    return (matrix + matrix.T) / 2
