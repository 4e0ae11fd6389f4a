"""Duarte and Fonseca's (2026) firm model, at the CPU size."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from firms import AS_IN_THE_MODEL, TABLE_1, TINY, in_levels

import simulators
from benchmarks.common import estimates, listed
from benchmarks.tables import size, table
from simulators._firm_dynamics import SIZES, Version
from simulators._firm_problem import Calibration

YEARS = 20
# The moments of their Table 1, in the data and in their model.
DATA = [0.065, 0.045, 0.095, 0.100, 0.495, 0.271, 0.148, 0.096, 0.080, 0.094, 0.039]
PUBLISHED = [0.068, 0.052, 0.159, 0.040, 0.505, 0.305, 0.111, 0.033, 0.028, 0.078, 0.123]
ASSUMED_SD = 0.01  # of each of those, since the paper gives no covariance


def _cpu_size():
    usual = SIZES["cpu", "continuous"]
    return size(usual, replace(TINY, moment_nets=usual.moment_nets | {"steps": 400, "folds": 2}))


def _at_table_1(version):
    """A panel and its moments at the paper's parameters, by a search that starts from no net."""
    model = version.model(None)
    panel = jax.jit(model.simulate)(jax.random.key(0), TABLE_1)
    return panel, pd.Series(model.summarize(panel), dtype=float)


def _moments(rows):
    """A row for each set of 11 moments, in five groups."""
    columns = ["Investment: mean, sd", "Income: mean, sd, AR", "Debt: mean, sd", "Cash: mean, sd"]
    cells = [
        [title, *map(listed, np.split(np.array(m), [2, 5, 7, 9]))] for title, m in rows.items()
    ]
    return pd.DataFrame(cells, columns=["", *columns, "Saving slopes"])


@table(minutes=10)
def recovery():
    """The whole loop on one simulated panel."""
    panel = _at_table_1(Version(_cpu_size()))[0]
    frame = in_levels(panel, TABLE_1["delta"]).query(f"year < {YEARS}")
    moments = simulators.firm_moments(frame, **AS_IN_THE_MODEL)
    result = simulators.estimate_firm_dynamics(*moments, size=_cpu_size()).result
    rows = [{"": "Truth"} | TABLE_1, {"": "Estimate"} | estimates(result, ".4f")]
    return pd.DataFrame(rows).drop(columns="chi")


@table(minutes=1)
def leverage():
    """The moments at the paper's parameters, with and without its tax."""
    on_grid = replace(size(SIZES["cpu", "grid"], TINY), choices=size((85, 64), (15, 19)))
    versions = {
        "`tax=0.2`": Version(_cpu_size(), Calibration(0.2)),
        "`tax=0`": Version(_cpu_size(), Calibration(0)),
        "`tax=0`, 64 debts": Version(on_grid, Calibration(0)),
    }
    ours = {title: _at_table_1(version)[1] for title, version in versions.items()}
    return _moments({"The paper": PUBLISHED} | ours)


@table(minutes=7.5)
def paper_data():
    """The estimate on the paper's own moments, without the tax."""
    statistics = pd.Series(DATA, _at_table_1(Version(TINY))[1].index)
    covariance = ASSUMED_SD**2 * np.eye(len(DATA))
    options = {"size": _cpu_size(), "tax": 0, "robust": True}
    result = simulators.estimate_firm_dynamics(statistics, covariance, **options).result
    return [
        pd.DataFrame([{"": "The paper"} | TABLE_1, {"": "Ours"} | estimates(result)]),
        _moments({"Its data": DATA, "Our estimate": result.diagnostics["moments"]["simulated"]}),
    ]
