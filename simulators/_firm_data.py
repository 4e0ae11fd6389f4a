"""Duarte and Fonseca's (2026) moments from a firm-year table, by their section 4.2.1."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import sbi_struct as ss

_ITEMS = ["assets", "cash", "debt", "income", "investment"]
_ORDER = [
    *("investment_mean", "investment_sd", "income_mean", "income_sd", "income_ar", "debt_mean"),
    *("debt_sd", "cash_mean", "cash_sd", "saving_on_net_debt", "saving_on_income"),
]


def firm_moments(
    frame: pd.DataFrame,
    *,
    winsorize: float = 0,
    firm_effects: bool = False,
    least_years: int = 4,
    investment_over: str = "capital",
) -> Any:
    """The `statistics` of `firm_dynamics`, and their `covariance` clustered by firm.

    By default they are defined as the model's are. The paper's data has `winsorize=0.01`,
    `firm_effects=True` and `investment_over="assets"`, which its model does not.

    Args:
        frame: A row for each firm and year, in any order, with the columns or index levels `firm`,
            `year`, and in levels `assets`, `cash`, `debt`, `income` and `investment`. Rows with
            a missing item, or without positive assets, are left out with a warning.
        winsorize: The share of each ratio to pull in from each tail, year by year.
        firm_effects: Remove each firm's mean before the sds and the serial correlation.
        least_years: Keep only the firms that have this many years in a row.
        investment_over: "assets", as in the paper's data, or "capital", which is assets less cash,
            as in its model.
    """
    if investment_over not in ("assets", "capital"):
        raise ValueError(f"investment_over must be 'assets' or 'capital'; got {investment_over!r}.")
    if isinstance(least_years, bool) or not isinstance(least_years, int) or least_years < 1:
        raise ValueError(f"least_years must be a whole number of at least 1; got {least_years!r}.")
    panel = ss.stats.Panel(frame, cluster="firm", time="year")
    items = {name: panel.column(name) for name in _ITEMS}
    usable = np.isfinite(list(items.values())).all(0) & (items["assets"] > 0)
    if investment_over == "capital":
        usable &= items["assets"] > items["cash"]
    dropped: list[str] = []
    if not usable.all():
        warning = ss.InferenceWarning(
            f"{(~usable).sum():,} of {len(usable):,} rows have a missing item or no positive "
            f"{investment_over}. They were left out, and count as gaps in their firms' years.",
            code="incomplete-rows",
        )
        warnings.warn(warning, stacklevel=2)
        dropped += warning.args
    run = np.where(usable, 1.0, np.nan)
    for _ in range(least_years - 1):
        run = np.where(usable, panel.lagged(run), np.nan)
    kept = usable & np.isin(panel.units, panel.units[np.isfinite(run)])
    if not kept.any():
        raise ss.DataError(
            f"No firm has {least_years} complete years in a row. Check that years go in steps of "
            "1, or lower least_years."
        )

    assets = np.where(kept, items.pop("assets"), np.nan)
    cash = np.where(kept, items["cash"], np.nan)
    items |= {"saving": cash - panel.lagged(cash), "net_debt": items["debt"] - cash}
    ratios = pd.DataFrame({name: item / assets for name, item in items.items()})
    if investment_over == "capital":
        ratios["investment"] = items["investment"] / (assets - cash)
    within = "W." if firm_effects else ""
    found = ss.stats.panel_moments(
        ratios.assign(firm=panel.units, year=panel.periods)[kept],
        cluster="firm",
        time="year",
        winsorize=winsorize,
        means={f"{name}_mean": name for name in _ITEMS[1:]},
        sds={f"{name}_sd": within + name for name in _ITEMS[1:]},
        slopes={
            "income_ar": (f"{within}income", f"L.{within}income"),
            "saving": ("saving", ["L.net_debt", "L.income"]),
        },
    )
    names = {"saving[0]": "saving_on_net_debt", "saving[1]": "saving_on_income"}
    attrs = found.covariance.attrs  # which `infer` reads
    if dropped:
        attrs["warnings"] = dropped + attrs.get("warnings", [])
    if "effective" in attrs:
        attrs["effective"] = {names.get(k, k): count for k, count in attrs["effective"].items()}
    return found._replace(
        statistics=found.statistics.rename(names)[_ORDER],
        covariance=found.covariance.rename(index=names, columns=names).reindex(_ORDER)[_ORDER],
    )
