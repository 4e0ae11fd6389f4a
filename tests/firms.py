"""Duarte and Fonseca's firm, written from their equations in levels and with all three controls."""

from dataclasses import replace

import numpy as np
import pandas as pd

from simulators._firm_dynamics import Size
from simulators._firm_problem import Calibration

TABLE_1 = {"theta": 0.796, "rho": 0.597, "sigma": 0.187, "delta": 0.066}
TABLE_1 |= {"gamma0": 0.014, "gamma1": 0.945, "chi": 0.003, "c_f": 0.028}
PAPER = Calibration()
TINY = Size(
    grid=(3, 9, 16),
    panel=(200, 20, 20),
    nets={"hidden": (8, 8), "steps": 400, "batch_size": 64},
    moment_nets={"folds": 2, "steps": 400, "hidden": (16, 16), "starts": 4, "check_simulations": 0},
    simulations=(300,),
)
TINY_GRID = replace(TINY, grid=(3, 7, 10), choices=(15, 19))
# With which `firm_moments` defines each moment as the model does.
AS_IN_THE_MODEL = {"winsorize": 0, "firm_effects": False, "investment_over": "capital"}


def in_levels(data, delta):
    """The firm-year table behind the ratios of a simulated panel in which no firm defaults."""
    assert np.all(data["observed"])
    i, cash, debt, income = (np.asarray(data[k]) for k in ("investment", "cash", "debt", "income"))
    capital = np.cumprod(1 - delta + i, axis=1)[:, :-1]  # in the year after each of the panel's
    assets = capital / (1 - cash[:, :-1])
    firm, year = np.indices(assets.shape)
    columns = {"firm": firm, "year": year, "assets": assets, "investment": i[:, 1:] * capital}
    columns |= {"cash": cash[:, :-1] * assets, "debt": debt[:, :-1] * assets}
    columns |= {"income": income[:, 1:] * assets}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def technology(p, constants=PAPER):
    """A_pi, xi, and the capital whose marginal product is delta + r."""
    a = 0.7 * p["theta"]
    level, xi = (1 - a) * (a / p.get("w", 1)) ** (a / (1 - a)), 0.3 * p["theta"] / (1 - a)
    return level, xi, (xi * level / (p["delta"] + constants.interest)) ** (1 / (1 - xi))


def payout(z, k, b, k1, b1, c1, insolvent, p, constants=PAPER):
    """Equations 5 to 9. `insolvent` is the chance that next period's equity is worthless."""
    level, xi, _ = technology(p)
    recovered = c1 * k1 + p["chi"] * (1 - p["delta"]) * k1
    default = insolvent * (recovered < b1 * k1)
    repaid = 1 - default + default * recovered / np.maximum(b1 * k1, 1e-300)
    q = repaid / (1 + constants.interest * (1 - constants.tax))
    d1, i = q * b1 * k1 - b * k - p["c_f"], k1 - (1 - p["delta"]) * k
    d2 = z * level * k**xi + np.maximum(d1, 0) - i - p["gamma1"] / 2 * i**2 / k - c1 * k1
    d2 = d2 - p["gamma0"] * k * (i > 1e-12)
    fixed, proportional = constants.fixed_fee * k, constants.proportional_fee
    fees = [(fixed + proportional * np.abs(d)) * (d < -1e-12) for d in (d1, d2)]
    return d2 + np.minimum(d1, 0) - sum(fees)
