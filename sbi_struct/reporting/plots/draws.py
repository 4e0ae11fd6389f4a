"""Plots of posterior draws."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sbi_struct.core.errors import DataError, missing_names
from sbi_struct.model.layout import Layout
from sbi_struct.model.observed import named_elements
from sbi_struct.reporting.plots.canvas import (
    COLOURS,
    PALE,
    Figure,
    legible,
    panels,
    selected,
    styled,
)
from sbi_struct.results.inference_data import drawn_by_arviz
from sbi_struct.results.result import Result, check_posterior, titled

_BINS, _GRID = 512, 200
_PRIOR_DRAWS = 50_000
_NO_DRAWS = "For a point estimate, use ss.plots.posteriors or ss.plots.moment_fit."

Names = Sequence[str] | str | None


def posteriors(
    results: Result | Sequence[Result] | Mapping[str, Result],
    parameters: Names = None,
    *,
    truth: Mapping[str, Any] | None = None,
) -> Figure:
    """Each parameter's posteriors over its prior. A point estimate is a dot and its 95% interval.

    `truth` gives values to mark, by name.
    """
    results = titled(results)
    summaries = {title: result.summary() for title, result in results.items()}
    labels = selected(
        list(dict.fromkeys(k for s in summaries.values() for k in s.index)), parameters
    )
    marks = {} if truth is None else _marks(truth, list(results.values()))
    priors: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for result in results.values():
        space = result.model.space.whole
        if set(space.layout.labels) - set(priors):
            draws = space.values_of(space.draw(_PRIOR_DRAWS, 0, "plot")).T
            for label, prior, bounds in zip(
                space.layout.labels, draws, space.bounds.T, strict=True
            ):
                priors.setdefault(label, (prior, bounds))
    with panels(labels) as (figure, axes):
        for axis, label in zip(axes, labels, strict=True):
            prior, bounds = priors[label]
            marked = [marks[label]] if label in marks else []
            known = [table.loc[label] for table in summaries.values() if label in table.index]
            ends = _window(known, marked, prior, bounds)
            grid = np.linspace(ends[0], ends[1], _GRID)
            axis.fill_between(grid, _density(prior, grid, bounds), color=PALE, label="Prior")
            for i, (title, result) in enumerate(results.items()):
                if label in summaries[title].index:
                    style = {"color": COLOURS[i % len(COLOURS)], "label": legible(title)}
                    _one(axis, result, summaries[title], label, grid, 0.04 * (i + 1), style)
            for value in marked:
                axis.axvline(value, color="black", linestyle=":", label="Truth")
            axis.set(xlim=ends, ylim=(0, None), yticks=[])
            axis.spines["left"].set_visible(False)
    return figure


def _marks(truth: Any, results: list[Result]) -> dict[str, Any]:
    layouts = [result.origin["model"].space.layout for result in results]
    labels = [label for layout in layouts for label in layout.labels]
    shapes = {name: shape for layout in layouts for name, shape in layout.shapes.items()}
    vectors = Layout({name: shape for name, shape in shapes.items() if shape})
    marks = dict(named_elements(truth, vectors, "truth"))
    if unknown := missing_names(marks, labels):
        raise DataError(f"truth has {unknown}, which is no parameter. Remove or rename it.")
    return marks


def _one(
    axis: Any, result: Result, table: Any, label: str, grid: Any, height: float, style: Any
) -> None:
    j, row = table.index.get_loc(label), table.loc[label]
    if (values := result.answer.values) is not None:
        axis.plot(
            grid, _density(values[..., j].ravel(), grid, result.model.space.bounds[:, j]), **style
        )
        return
    ends = np.clip(row[["lower", "estimate", "upper"]].to_numpy(float), grid[0], grid[-1])
    axis.plot(
        ends, [height] * 3, "o-", markevery=[1], transform=axis.get_xaxis_transform(), **style
    )


def _window(rows: list[Any], marked: list[float], prior: np.ndarray, bounds: np.ndarray) -> Any:
    # An interval without a finite sd is the whole prior, and would squeeze the others.
    sharp = [row for row in rows if np.isfinite(row["sd"])] or rows
    limits = [row[end] for row in sharp for end in ("lower", "upper")]
    ends = np.array([*limits, *(row["estimate"] for row in rows), *marked])
    ends = ends[np.isfinite(ends)]
    if not len(ends) or not np.ptp(ends):
        ends = np.append(ends, np.quantile(prior, [0.1, 0.9]))
    margin = 0.45 * np.ptp(ends)
    low, high = np.clip([ends.min() - margin, ends.max() + margin], *bounds)
    return min(low, ends.min()), max(high, ends.max())


def _density(draws: np.ndarray, grid: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A normal kernel on binned draws, scaled up near a bound for the mass that it puts beyond."""
    from scipy.special import ndtr

    spread = min(draws.std(), np.ptp(np.quantile(draws, [0.25, 0.75])) / 1.34)
    width = max(spread * len(draws) ** -0.2, np.ptp(grid) / _GRID)
    counts, edges = np.histogram(draws, _BINS, (grid[0] - 4 * width, grid[-1] + 4 * width))
    gaps = (grid[:, None] - (edges[1:] + edges[:-1]) / 2) / width
    smooth = np.exp(-(gaps**2) / 2) @ counts / (len(draws) * width * np.sqrt(2 * np.pi))
    inside = ndtr((bounds[1] - grid) / width) - ndtr((bounds[0] - grid) / width)
    return np.where((bounds[0] <= grid) & (grid <= bounds[1]), smooth / inside.clip(1e-9), 0)


def trace(result: Result, parameters: Names = None) -> Figure:
    """ArviZ's plot of each chain in the order drawn."""
    return _by_arviz("trace", result, parameters)


def ranks(result: Result, parameters: Names = None) -> Figure:
    """ArviZ's rank plot. Chains that have mixed have uniform ranks among all the draws."""
    return _by_arviz("rank", result, parameters)


def pairs(result: Result, parameters: Names = None) -> Figure:
    """ArviZ's plot of the draws of each pair of parameters."""
    return _by_arviz("pair", result, parameters)


def _by_arviz(kind: str, result: Result, parameters: Names) -> Figure:
    check_posterior(result, f"A {kind} plot", _NO_DRAWS)
    columns = dict(
        zip(result.covariance.index, np.moveaxis(result.stacked_draws(), -1, 0), strict=True)
    )
    labels = selected(list(columns), parameters)
    if kind == "pair" and len(labels) < 2:
        raise ValueError("A pair plot needs two parameters or more. Use ss.plots.posteriors.")
    if kind == "rank" and len(result.stacked_draws()) < 2:
        raise ValueError(
            f"A rank plot compares Markov chains, and {result.method} gives independent draws. To "
            "test those, use ss.calibration."
        )
    with styled(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about ArviZ's own calls
        figure = drawn_by_arviz(kind, {label: columns[label] for label in labels})
        for axis in figure.axes:  # ArviZ scales its text with the figure
            axis.tick_params(labelsize=9)
            for text in (axis.title, axis.xaxis.label, axis.yaxis.label):
                text.set_fontsize(10)
    return figure
