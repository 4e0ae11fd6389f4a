"""Building blocks for `summarize`. All can be traced, batched and differentiated.

`bootstrap_covariance`, `newey_west`, `panel_moments` and `Panel` are the exceptions: they serve
to measure the statistics and their covariance in observed data.
"""

from sbi_struct.stats.bootstrap import bootstrap_covariance
from sbi_struct.stats.long_run import newey_west
from sbi_struct.stats.panel import panel_moments
from sbi_struct.stats.panel_table import Panel
from sbi_struct.stats.quantiles import quantile
from sbi_struct.stats.regression import ols, vector_autoregression
from sbi_struct.stats.series import (
    autocorrelation,
    cross_covariance,
    mean,
    moments,
    moving_average,
    partial_autocorrelation,
)

__all__ = [
    "Panel",
    "autocorrelation",
    "bootstrap_covariance",
    "cross_covariance",
    "mean",
    "moments",
    "moving_average",
    "newey_west",
    "ols",
    "panel_moments",
    "partial_autocorrelation",
    "quantile",
    "vector_autoregression",
]
