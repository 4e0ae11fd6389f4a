"""Plots of posterior draws."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sbi_struct.core.errors import DataError, missing_names
from sbi_struct.core.seeds import generator
from sbi_struct.model.layout import Layout
from sbi_struct.model.levels import Levels
from sbi_struct.model.naming import named_elements
from sbi_struct.reporting.plots import canvas
from sbi_struct.reporting.plots.canvas import COLOURS, PALE, Axes, Figure, panels, selected
from sbi_struct.results.inference_data import drawn_by_arviz
from sbi_struct.results.result import Result, check_posterior, titled

_BINS, _GRID = 512, 200
_PRIOR_DRAWS = 50_000
_NO_DRAWS = "For a point estimate, use ss.plots.posteriors or ss.plots.moment_fit."

Names = Sequence[str] | str | None
_Shown = tuple[Result, pd.Series, dict[str, Any]]  # with its summary of a parameter, and its style


def posteriors(
    results: Result | Sequence[Result] | Mapping[str, Result],
    parameters: Names = None,
    *,
    truth: Mapping[str, ArrayLike] | None = None,
) -> Figure:
    """Each parameter's posteriors over its prior. A point estimate is a dot and its 95% interval.

    A discrete parameter has a bar for each value. `truth` gives values to mark, by name.
    """
    results = titled(results)
    summaries = {title: result.summary() for title, result in results.items()}
    priors = _priors(results.values())
    labels = selected(list(priors), parameters)
    marks = {} if truth is None else _marks(truth, list(results.values()))
    with panels(labels) as (figure, axes):
        for axis, label in zip(axes, labels, strict=True):
            marked = [marks[label]] if label in marks else []
            styles = {
                title: {"color": COLOURS[i % len(COLOURS)], "label": canvas.legible(title)}
                for i, title in enumerate(results)
                if label in summaries[title].index
            }
            shown = [(results[k], summaries[k].loc[label], style) for k, style in styles.items()]
            if all(label in result.model.space.levels for result, *_ in shown):
                _probabilities(axis, shown, shown[0][0].model.space.levels[label], marked)
            else:
                _densities(axis, shown, *priors[label], marked)
            for value in marked:
                axis.axvline(value, color="black", linestyle=":", label="Truth")
    return figure


def _densities(
    axis: Axes, shown: list[_Shown], prior: np.ndarray, bounds: np.ndarray, marked: list[float]
) -> None:
    ends = _window([row for _, row, _ in shown], marked, prior, bounds)
    grid = np.linspace(ends[0], ends[1], _GRID)
    axis.fill_between(grid, _density(prior, grid, bounds), color=PALE, label="Prior")
    for i, (result, row, style) in enumerate(shown):
        _estimate(axis, result, row, grid, 0.04 * (i + 1), **style)
    axis.set(xlim=ends, ylim=(0, None), yticks=[])
    axis.spines["left"].set_visible(False)


def _probabilities(axis: Axes, shown: list[_Shown], levels: Levels, marked: list[float]) -> None:
    """A discrete parameter's posteriors as bars, within wider ones for its prior."""
    step = np.diff(levels.values).min()
    axis.bar(levels.values, levels.prior, 0.9 * step, color=PALE, label="Prior")
    width, ends = 0.6 * step / len(shown), list(marked)
    for i, (result, row, style) in enumerate(shown):
        found = result.probabilities(row.name).loc[lambda p: p > 0]
        axis.bar(found.index + (i - (len(shown) - 1) / 2) * width, found, width, **style)
        ends += list(found.index[[0, -1]])
    low, high = np.clip([min(ends) - 3 * step, max(ends) + 3 * step], *levels.values[[0, -1]])
    inside = levels.values[(low <= levels.values) & (levels.values <= high)]
    axis.set(xlim=(low - 0.6 * step, high + 0.6 * step), xticks=inside[:: 1 + len(inside) // 9])
    axis.set_ylabel("Probability")


def _priors(results: Iterable[Result]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Prior draws and bounds of each parameter, from the first result that has it."""
    priors: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for space in (result.model.space.whole for result in results):
        if set(space.layout.labels) - set(priors):
            draws = space.values_of(space.draw(_PRIOR_DRAWS, 0, "plot"))
            for j, label in enumerate(space.layout.labels):
                priors.setdefault(label, (draws[:, j], space.bounds[:, j]))
    return priors


def _marks(truth: Mapping[str, ArrayLike], results: list[Result]) -> dict[str, float]:
    layouts = [result.origin.model.space.layout for result in results]
    labels = [label for layout in layouts for label in layout.labels]
    shapes = {name: shape for layout in layouts for name, shape in layout.shapes.items()}
    triangles = {name: free for layout in layouts for name, free in layout.triangles.items()}
    vectors = Layout({name: shape for name, shape in shapes.items() if shape}, triangles)
    marks = dict(named_elements(truth, vectors, "truth"))
    if unknown := missing_names(marks, labels):
        raise DataError(f"truth has {unknown}, which is no parameter. Remove or rename it.")
    return marks


def _estimate(
    axis: Axes, result: Result, row: pd.Series, grid: np.ndarray, height: float, **style: str
) -> None:
    """Draw one row of a summary: as a density if there are draws, or else as an interval."""
    space = result.model.space
    if (values := result.answer.values) is not None:
        j = space.layout.labels.index(row.name)
        axis.plot(grid, _density(values[..., j].ravel(), grid, space.bounds[:, j]), **style)
        return
    ends = np.clip(row[["lower", "estimate", "upper"]].to_numpy(float), grid[0], grid[-1])
    across = axis.get_xaxis_transform()
    axis.plot(ends, [height] * 3, "o-", markevery=[1], transform=across, **style)


def _window(
    rows: list[pd.Series], marked: list[float], prior: np.ndarray, bounds: np.ndarray
) -> tuple[float, float]:
    """The range to show: the intervals and the marks, with a margin that stops at the bounds."""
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
    draws = result.stacked_draws()
    columns = {label: draws[..., j] for j, label in enumerate(result.covariance.index)}
    labels = selected(list(columns), parameters)
    for label in set(labels) & set(result.model.space.levels):
        if kind != "rank":  # spread about each value, so that its draws can be told apart
            step = np.diff(result.model.space.levels[label].values).min()
            spread = generator(0, "plot", label).uniform(-0.1, 0.1, draws.shape[:2])
            columns[label] = columns[label] + step * spread
    if kind == "pair" and len(labels) < 2:
        raise ValueError("A pair plot needs two parameters or more. Use ss.plots.posteriors.")
    if kind == "rank" and len(draws) < 2:
        raise ValueError(
            f"A rank plot compares Markov chains, and {result.method} gives independent draws. To "
            "test those, use ss.calibration."
        )
    with canvas.styled(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # about ArviZ's own calls
        figure = drawn_by_arviz(kind, {label: columns[label] for label in labels})
        for axis in figure.axes:  # ArviZ scales its text with the figure
            axis.tick_params(labelsize=9)
            for text in (axis.title, axis.xaxis.label, axis.yaxis.label):
                text.set_fontsize(10)
    return figure
