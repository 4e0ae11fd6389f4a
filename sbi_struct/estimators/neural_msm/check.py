"""The emulator against fresh simulations at posterior draws."""

from functools import partial

import numpy as np
import pandas as pd
from jax import Array

from sbi_struct._compile import quick_jit
from sbi_struct.estimators.neural_msm.likelihood import Context
from sbi_struct.simulation.batching import map_batches

_MOST_BIAS = 0.2  # sds of the moments; the posterior mean moves by about as many of its own
_MOST_SD_RATIO = 1.2
_STANDARD_ERRORS = 2.5


@quick_jit
def _residuals(context: Context, scores: Array, statistics: Array) -> Array:
    return context.emulator(scores)[0].whiten(context.matched(statistics))


def check_emulator(
    context: Context, scores: np.ndarray, statistics: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Whitened residuals, which have mean 0 and sd 1 if the emulator is right."""
    residuals = map_batches(partial(_residuals, context), (scores, statistics), 2048).astype(float)
    n = len(residuals)
    mean, sd = residuals.mean(0), residuals.std(0) + 1e-12
    table = pd.DataFrame({"mean": mean, "sd": sd}).rename_axis("moment")
    kurtosis = (((residuals - mean) / sd) ** 4).mean(0)
    sd_error = np.sqrt(np.clip(kurtosis - 1, 2, 30) / (4 * n))
    biased = np.abs(mean) > _MOST_BIAS + _STANDARD_ERRORS / np.sqrt(n)
    misscaled = np.abs(np.log(sd)) > np.log(_MOST_SD_RATIO) + _STANDARD_ERRORS * sd_error
    if not (biased | misscaled).any():
        return table, []
    return table, [
        f"The emulator is off near the posterior: in {n:,} fresh simulations the moments miss its "
        f"mean by up to {np.abs(mean).max():.2f} sds, and their sd is "
        f"{sd[np.abs(np.log(sd)).argmax()]:.2f} times its own. The posterior may be off by as "
        "much. Fit with more simulations, or use exact=True."
    ]
