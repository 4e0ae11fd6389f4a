"""One HTML file that holds results, their checks, and what reproduces them."""

import base64
import io
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata, resources
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from sbi_struct.core.archive import drafting
from sbi_struct.core.codec import fields_of
from sbi_struct.core.types import FilePath
from sbi_struct.core.version import __version__
from sbi_struct.diagnostics.calibration import Calibration
from sbi_struct.diagnostics.coverage import Coverage
from sbi_struct.diagnostics.coverage_map import CoverageMap
from sbi_struct.diagnostics.identification import Identification
from sbi_struct.diagnostics.leave_one_out import LeaveOneOut
from sbi_struct.diagnostics.predictive import PredictiveCheck
from sbi_struct.diagnostics.solver_error import SolverError
from sbi_struct.model.priors import prior_in_words
from sbi_struct.reporting import plots
from sbi_struct.reporting.plots.canvas import Figure, styled
from sbi_struct.results.comparison import side_by_side
from sbi_struct.results.provenance import Provenance
from sbi_struct.results.result import Result
from sbi_struct.results.tables import Displayed, Table, by_name, with_code

_PACKAGES = "jax jaxlib numpy scipy pandas numpyro flax optax blackjax gpjax flowjax arviz"
_MOST_PAIRED, _MOST_ROWS = 6, 60
_CHECKS: dict[type, tuple[str, Callable[..., Figure]]] = {
    Coverage: ("Coverage of the intervals", plots.coverage),
    CoverageMap: ("Coverage over the prior", plots.coverage_map),
    Calibration: ("Ranks of the truth, and joint coverage", plots.calibration),
    PredictiveCheck: ("Observed and simulated statistics", plots.predictive_check),
    Identification: ("Minimum-loss curves", plots.minimum_loss),
    LeaveOneOut: ("Estimates without each statistic, with two sds", plots.leave_one_out),
}


class Picture(NamedTuple):
    caption: str
    png: str  # in base 64
    width: int  # in CSS pixels


def report(
    results: Displayed | Sequence[Displayed] | Mapping[str, Displayed],
    path: FilePath,
    *,
    title: str = "Estimation report",
) -> None:
    """Write one HTML file that needs no network: warnings, tables, plots, seeds and versions.

    Args:
        results: A result, or a list or dict of them. It may also hold what `ss.coverage`,
            `ss.coverage_map`, `ss.calibration`, `ss.predictive_check`, `ss.identification`,
            `ss.counterfactual`, `ss.importance`, `ss.leave_one_out`, `ss.solver_error` and
            `ss.check` return.

    Example:
        ss.report({"Estimate": result, "Calibration": ss.calibration(fit)}, "report.html")
    """
    import jinja2

    items = _named(results)
    estimates = {name: item for name, item in items.items() if isinstance(item, Result)}
    source = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with drafting(path) as draft:
        page = template.render(
            title=title,
            warnings=[
                (name, with_code(one)) for name, item in items.items() for one in item.alarms()
            ],
            overview=side_by_side(estimates, 0.95).html() if len(estimates) > 1 else None,
            posteriors=estimates and _picture("Estimates and priors", plots.posteriors, estimates),
            sections=[_section(name, item) for name, item in items.items()],
            versions=_pairs("Software", _versions()),
        )
        draft.write_text(page, "utf-8")


def _named(items: object) -> dict[str, Displayed]:
    """The items by name. Those that come without one take their table's title."""
    if isinstance(items, Displayed):
        items = [items]
    if isinstance(items, Sequence) and all(isinstance(item, Displayed) for item in items):
        numbers = [f"({i}) " for i in range(1, len(items) + 1)] if len(items) != 1 else [""]
        items = {n + item.as_table().title: item for n, item in zip(numbers, items, strict=True)}
    expected = "a result from fit.infer(data), a study such as ss.coverage's"
    return by_name(items, Displayed, expected)


def _section(name: str, item: Displayed) -> dict[str, object]:
    """What the template shows of one item."""
    tables = {}
    if isinstance(item, Result):
        tables = {"statistics": item.statistics.to_frame(), "covariance": item.covariance}
        tables |= item.diagnostics
    elif isinstance(item, SolverError):
        tables = {"statistics": item.statistics}
    origin = getattr(item, "origin", None)
    return {
        "name": name,
        "table": item.as_table()._replace(warnings=[]).html(),
        "warned": len(item.alarms()),
        "pictures": [_picture(*parts) for parts in _plots(item)],
        "diagnostics": {key.replace("_", " "): _frame(table) for key, table in tables.items()},
        "origin": origin and _pairs(name, _reproduction(origin)),
    }


def _plots(item: Displayed) -> Iterator[tuple[Any, ...]]:
    """The caption, function and arguments of each plot that suits what the item holds."""
    if type(item) in _CHECKS:
        yield *_CHECKS[type(item)], item
    if not isinstance(item, Result):
        return
    first = list(item.covariance.index[:_MOST_PAIRED])
    some = f" (the first {len(first)} parameters)" if len(first) < len(item.covariance) else ""
    if item.answer.sets is not None:
        yield f"The p-value of each value{some}", plots.p_values, item, first
    if item.answer.values is not None and len(first) > 1:
        yield f"Pairs of draws{some}", plots.pairs, item, first
    if item.answer.markov:
        yield f"Chains{some}", plots.trace, item, first
        yield f"Ranks of each chain{some}", plots.ranks, item, first
    if "moments" in item.diagnostics:
        yield "Moment fit", plots.moment_fit, item
    if "discounts" in item.diagnostics and (item.diagnostics["discounts"]["weight"] < 1).any():
        yield "What the robust estimate discounts", plots.discounts, item
    if "design" in item.diagnostics:
        yield f"Design points{some}", plots.design, item, first


def _picture(caption: str, plot: Callable[..., Figure], *arguments: object) -> Picture:
    with styled() as plt, plt.ioff():
        figure, image = plot(*arguments), io.BytesIO()
        figure.savefig(image, format="png", dpi=144, metadata={"Software": None})
        plt.close(figure)
    png = base64.b64encode(image.getvalue()).decode()
    return Picture(caption, png, int(96 * figure.get_figwidth()))


def _frame(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)

    rows = [[str(table.index.name or ""), *map(str, table.columns)]]
    rows += [list(map(cell, row)) for row in table.head(_MOST_ROWS).itertuples()]
    notes = [f"The first {_MOST_ROWS} of {len(table):,} rows."] if len(table) > _MOST_ROWS else []
    return Table("", rows, notes).html()


def _pairs(title: str, values: dict[str, str]) -> dict[str, object]:
    return {"title": title, "entries": list(values.items())}


def _reproduction(origin: Provenance) -> dict[str, str]:
    """The options, prior, seeds and budgets behind an item, in words."""
    estimator, model = origin.estimator, origin.model
    options = ", ".join(f"{name}={_shown(value)}" for name, value in fields_of(estimator).items())
    found = {"Estimator": f"{type(estimator).__name__}({options})", "Model": repr(model)}
    found |= {f"Prior of {name}": words for name, words in prior_in_words(model.prior).items()}
    if model.constraint is not None:
        found["Constraint"] = "The model has one."
    return found | origin.steps


def _shown(value: object) -> str:
    if isinstance(value, pd.DataFrame | pd.Series):
        return repr(value.to_dict())
    return getattr(value, "__qualname__", None) or repr(value)


def _versions() -> dict[str, str]:
    return {
        "sbi_struct": __version__,
        "Python": platform.python_version(),
        **{name: metadata.version(name) for name in _PACKAGES.split()},
        "Machine": f"{platform.system()} {platform.machine()}, {jax.default_backend()} backend",
    }
