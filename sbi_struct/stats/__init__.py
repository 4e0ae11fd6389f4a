"""Building blocks for `summarize`. All can be traced, batched and differentiated."""

from sbi_struct.stats.quantiles import quantile
from sbi_struct.stats.regression import ols, vector_autoregression
from sbi_struct.stats.series import (
    autocorrelation,
    cross_covariance,
    moments,
    moving_average,
    partial_autocorrelation,
)

__all__ = [
    "autocorrelation",
    "cross_covariance",
    "moments",
    "moving_average",
    "ols",
    "partial_autocorrelation",
    "quantile",
    "vector_autoregression",
]
