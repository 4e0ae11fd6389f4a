"""Plots of the checks on an answer."""

import numpy as np
from scipy import special

from sbi_struct.diagnostics.calibration import Calibration
from sbi_struct.diagnostics.coverage import LEVELS, Coverage
from sbi_struct.diagnostics.leave_one_out import LeaveOneOut
from sbi_struct.diagnostics.predictive import PredictiveCheck
from sbi_struct.reporting.plots.canvas import COLOURS, GREY, PALE, Figure, panels, require, selected
from sbi_struct.reporting.plots.draws import Names
from sbi_struct.results.result import Result, check_result

_WITHIN = {"marker": "o", "color": COLOURS[0], "label": "Within"}
_OUTSIDE = {"marker": "X", "color": COLOURS[1], "label": "Outside"}


def predictive_check(check: PredictiveCheck, statistics: Names = None) -> Figure:
    """Each observed statistic among those simulated from the posterior."""
    require(check, PredictiveCheck, "ss.predictive_check")
    labels = selected(list(check.table.index), statistics)
    with panels(labels, (2.8, 1.7)) as (figure, axes):
        for axis, label in zip(axes, labels, strict=True):
            values = check.simulated[label].to_numpy()
            values = values[np.isfinite(values)]
            low, left, right, high = np.quantile(values, [0.002, 0.1, 0.9, 0.998])
            if right > left:  # a heavy tail would squeeze the rest into one bar
                low, high = max(low, 3 * left - 2 * right), min(high, 3 * right - 2 * left)
            ends = (low, high) if high - low > 1e-9 * abs(high) else (low - 0.5, high + 0.5)
            axis.hist(values, 30, range=ends, color=COLOURS[5], label="Simulated")
            unmatched = label in check.unmatched
            axis.axvline(
                check.table.loc[label, "observed"],
                color=COLOURS[1] if unmatched else "black",
                label="Observed, not matched" if unmatched else "Observed",
            )
            axis.set(yticks=[])
            axis.locator_params(axis="x", nbins=4)
            axis.spines["left"].set_visible(False)
    return figure


def discounts(result: Result) -> Figure:
    """For a robust result, the error that it finds in each statistic and the weight it leaves."""
    check_result(result)
    if "discounts" not in result.diagnostics:
        raise ValueError(f"{result.method} discounts nothing. Fit with robust=True.")
    table = result.diagnostics["discounts"]
    rows, titles = np.arange(len(table)), ["Error, in sampling sds", "Weight"]
    with panels(titles, (3.6, 1.0 + 0.2 * len(table))) as (figure, (errors, weights)):
        errors.axvspan(-2, 2, color=PALE)
        errors.axvline(0, color=GREY, linewidth=0.8)
        colours = np.where(table["error_sds"].abs() >= 2, COLOURS[1], COLOURS[0])
        errors.barh(rows, table["error_sds"], color=colours)
        weights.barh(rows, table["weight"], color=colours)
        errors.use_sticky_edges = False
        errors.set_yticks(rows, table.index)
        weights.set_yticks(rows, [""] * len(rows))
        weights.set_xlim(0, 1)
        for axis in (errors, weights):
            axis.set_ylim(len(rows) - 0.5, -0.5)
    return figure


def leave_one_out(found: LeaveOneOut, parameters: Names = None) -> Figure:
    """Each estimate without each statistic, with two sds, against the estimate from all of them."""
    require(found, LeaveOneOut, "ss.leave_one_out")
    labels, names = selected(list(found.estimates), parameters), list(found.estimates.index)
    rows, own = np.arange(len(names)), found.original
    with panels(labels, (3.0, 1.0 + 0.24 * len(names))) as (figure, axes):
        for axis, label in zip(axes, labels, strict=True):
            centre, sd = own.loc[label, ["estimate", "sd"]]
            if np.isfinite(sd):
                axis.axvspan(centre - 2 * sd, centre + 2 * sd, color=PALE, label="With all")
            axis.axvline(centre, color=GREY, linewidth=0.8)
            spread = 2 * found.sds[label].replace(np.inf, np.nan)
            axis.errorbar(found.estimates[label], rows, xerr=spread, fmt="o", label="Without it")
            first = axis.get_subplotspec().is_first_col()
            axis.use_sticky_edges = False
            axis.set_yticks(rows, names if first else [""] * len(rows))
            axis.set_ylim(len(rows) - 0.5, -0.5)
    return figure


def coverage(study: Coverage) -> Figure:
    """Each interval's coverage, against the band in which a correct one falls 99% of the time."""
    require(study, Coverage, "ss.coverage")
    names = [": ".join(map(str, k)) if isinstance(k, tuple) else k for k in study.table.index]
    rows, size = np.arange(len(names)), (3.0, 1.0 + 0.28 * len(names))
    with panels([f"{level}% intervals" for level in LEVELS], size) as (figure, axes):
        for axis, level in zip(axes, LEVELS, strict=True):
            low, high = (study.bands[f"{end}_{level}"].to_numpy() for end in ("lower", "upper"))
            shares = study.table[f"coverage_{level}"].to_numpy()
            axis.barh(rows, high - low, 1, low, color=PALE, label="Expected")
            axis.axvline(level / 100, color=GREY, linewidth=0.8)
            off = (shares < low) | (shares > high)
            for which, style in ((~off, _WITHIN), (off, _OUTSIDE)):
                if which.any():
                    axis.plot(shares[which], rows[which], linestyle="", **style)
            axis.use_sticky_edges = False
            axis.set_yticks(rows, names if axis is axes[0] else [""] * len(rows))
            axis.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Coverage")
    return figure


def calibration(study: Calibration, parameters: Names = None) -> Figure:
    """How far each parameter's ranks are from uniform, and how often the joint regions cover."""
    require(study, Calibration, "ss.calibration")
    labels, n = selected(list(study.ranks), parameters), len(study.ranks)
    levels = np.linspace(0, 1, 101)
    curves = [(levels, (study.ranks[k].to_numpy()[:, None] <= levels).mean(0)) for k in labels]
    curves.append((study.joint.index.to_numpy(), study.joint.to_numpy()))
    band = special.kolmogi(0.01) / np.sqrt(n)
    with panels([*labels, "All together"]) as (figure, axes):
        for axis, (nominal, found) in zip(axes, curves, strict=True):
            axis.axhspan(-band, band, color=PALE, label="Holds a correct curve 99% of the time")
            axis.axhline(0, color=GREY, linewidth=0.8)
            axis.plot(nominal, found - nominal)
            axis.set(xlim=(0, 1), xlabel="Level" if axis is axes[-1] else "Rank of the truth")
        figure.supylabel("Share below, less its nominal value", size=9)
    return figure
