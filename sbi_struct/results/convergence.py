"""Whether Markov chains can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.compilation import quick_jit
from sbi_struct.core.errors import Notice, quoted

MOST_R_HAT = 1.05
LEAST_ESS = 200


@quick_jit
def _diagnose(draws: Array) -> tuple[Array, Array]:
    from blackjax.diagnostics import ess_bulk, rhat  # slow to import

    return ess_bulk(draws), rhat(draws)


def convergence(values: np.ndarray, labels: list[str]) -> pd.DataFrame:
    """Bulk ESS and rank-normalized split R-hat (Vehtari et al. 2021) of [chain, draw, label]."""
    ess, r_hat = (np.ravel(part) for part in _diagnose(values))
    stuck = (np.ptp(values, axis=1) == 0).any(0) | ~np.isfinite(ess + r_hat)
    ess, r_hat = np.where(stuck, 0.0, ess), np.where(stuck, np.inf, r_hat)
    return pd.DataFrame({"ess": ess, "r_hat": r_hat}, labels)


def unmixed(draws: Any, most: float = MOST_R_HAT) -> bool:
    """Whether any split R-hat of [chain, draw, parameter] is above `most`.

    It skips the ranking, which would cost a study more than its sampling.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    within = halves.var(1).mean(0)
    return bool(np.any(within + halves.mean(1).var(0) >= most**2 * within))


def convergence_warnings(table: pd.DataFrame) -> list[str]:
    poor = table[(table["r_hat"] > MOST_R_HAT) | (table["ess"] < LEAST_ESS)]
    if poor.empty:
        return []
    cause = "A chain never moved" if poor["ess"].min() == 0 else "The chains have not mixed"
    return [
        Notice(
            "unmixed",
            f"{cause} for {quoted(poor.index)} (R-hat up to {poor['r_hat'].max():.2f}, ESS down to "
            f"{poor['ess'].min():.0f}), so the intervals are unreliable. Raise draws, and look at "
            "the draws for several modes.",
        )
    ]
