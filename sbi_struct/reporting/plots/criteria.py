"""Plots of a moment criterion, and of where it was evaluated."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.diagnostics.identification import ACCEPTED, Identification
from sbi_struct.reporting.plots.canvas import COLOURS, GREY, PALE, Figure, panels, require, selected
from sbi_struct.reporting.plots.draws import Names
from sbi_struct.results.result import Result, check_result

_ACCEPTED_PAIR = 5.99  # the 95% point of a chi-square with two degrees of freedom


def moment_fit(result: Result) -> Figure:
    """For a point estimate, each observed moment less the model's, in standard errors."""
    check_result(result)
    if "moments" not in result.diagnostics:
        raise ValueError(
            f"{result.method} has no table of fitted moments. For a posterior, plot "
            "ss.predictive_check(result) with ss.plots.predictive_check."
        )
    table = result.diagnostics["moments"]
    gaps, rows = (table["observed"] - table["model"]) / table["se"], np.arange(len(table))
    with panels(["Moment fit"], (6.0, 1.0 + 0.24 * len(table))) as (figure, (axis,)):
        axis.axvspan(-1.96, 1.96, color=PALE, label="Within 1.96")
        axis.hlines(rows, 0, gaps, color=COLOURS[0])
        axis.plot(gaps, rows, "o")
        axis.axvline(0, color=GREY, linewidth=0.8)
        axis.set_yticks(rows, table.index)
        axis.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Observed less model, in standard errors")
    return figure


def minimum_loss(found: Identification, parameters: Names = None) -> Figure:
    """The least loss at each value of each parameter, with a band across any folds."""
    require(found, Identification, "ss.identification")
    labels = selected(list(found.table.index), parameters)
    with panels([f"{k}: {found.table.loc[k, 'verdict']}" for k in labels]) as (figure, axes):
        for axis, label in zip(axes, labels, strict=True):
            curve = found.curves.loc[label] - found.curves.loc[label, "loss"].min()
            axis.fill_between(curve.index, curve["lower"].clip(0), curve["upper"], color=PALE)
            axis.plot(curve["loss"])
            axis.axhline(ACCEPTED, color=COLOURS[1], linewidth=0.8, label="Rejected at 5% above")
            axis.axvline(
                found.table.loc[label, "estimate"], color="black", ls=":", label="Estimate"
            )
            axis.set_yscale("symlog", linthresh=10)
            axis.yaxis.set_major_formatter("{x:g}")
            axis.set(ylim=(0, max(3 * ACCEPTED, 1.5 * curve["loss"].max())))
        figure.supylabel("Rise in the loss", size=9)
    return figure


def criterion_surface(surface: pd.DataFrame) -> Figure:
    """The table from `ss.criterion_surface`, with the region that is not rejected at 5%.

    That region is drawn only if it holds a point of the grid. If not, narrow the `ranges`.
    """
    require(surface, pd.DataFrame, "ss.criterion_surface")
    if "minimum" not in surface.attrs:
        raise ValueError("This table has lost its attrs. Plot what ss.criterion_surface returns.")
    rise, estimate = surface.to_numpy(float) - surface.attrs["minimum"], surface.attrs["estimate"]
    with panels(["Criterion"], (5.2, 3.8)) as (figure, (axis,)):
        places = surface.columns.to_numpy(float), surface.index.to_numpy(float)
        shades = axis.contourf(*places, np.log10(1 + rise), 20, cmap="Blues_r")
        figure.colorbar(shades, label="log10(1 + rise in the loss)")
        if np.nanmin(rise) < _ACCEPTED_PAIR < np.nanmax(rise):
            axis.contour(*places, np.sqrt(rise), [np.sqrt(_ACCEPTED_PAIR)], colors=COLOURS[4])
            axis.plot([], [], color=COLOURS[4], label="Edge of the 95% region")
        at = estimate[surface.columns.name], estimate[surface.index.name]
        axis.plot(*at, "X", color=COLOURS[1], markeredgecolor="white", ms=9, label="Estimate")
        axis.set(xlabel=str(surface.columns.name), ylabel=str(surface.index.name))
    return figure


def design(source: Any, parameters: Names = None) -> Figure:
    """Where a `GPSurrogate` simulated, by how each point was chosen. Give its fit or a result."""
    if "design" not in getattr(source, "diagnostics", {}):
        raise ValueError("A design belongs to a fit of ss.GPSurrogate(), or to one of its results.")
    table = source.diagnostics["design"]
    labels = selected(list(table), parameters)
    views: list[Any] = list(combinations(labels, 2)) or [(labels[0], None)]
    with panels([""] * len(views), (3.2, 3.0)) as (figure, axes):
        for axis, (across, up) in zip(axes, views, strict=True):
            for stage, marker in zip(table.index.unique(), "o^sxD", strict=False):
                own = np.asarray(table.index == stage)
                heights = np.flatnonzero(own) if up is None else table[up][own]
                axis.plot(table[across][own], heights, marker, markersize=3.5, label=stage)
            axis.set(xlabel=across, ylabel="Order" if up is None else up)
    return figure
