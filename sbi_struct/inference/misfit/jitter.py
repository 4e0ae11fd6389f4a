"""A small error that the nets of a refined fit allow every statistic.

A model with fewer shocks than series has almost exact relations among its statistics. Within a
small box a net can resolve them, and it then reads the solver's own error as information. Trained
with the jitter, it cannot. Where the statistics have no such relations, the jitter changes nothing
that can be seen: it adds a quarter of a percent to the variance of each.
"""

import numpy as np
from scipy import special

from sbi_struct.core.errors import Notice, quoted
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.warp import off_trend

_SHARE = 0.05  # of a statistic's sampling sd
_ROWS = 4000
_MOST_WIDENING = 1.5  # of a parameter's sd, beyond which the jitter sets its precision


def jitter(
    space: ParameterSpace, z: np.ndarray, statistics: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray | None, list[str]]:
    """The jitter's sds, or None if the prior is whole, and a warning if they matter.

    A statistic that moves in a coarser `step`, such as a count, gets none.
    """
    if space.box is None:
        return None, []
    place, statistics = special.ndtr(z[:_ROWS]), statistics[:_ROWS]
    noise = off_trend(place)(statistics)
    sd = np.quantile(np.abs(noise - np.median(noise, axis=0)), 0.68, axis=0) + 1e-300
    shares = np.where(_SHARE * sd > step, _SHARE, 0)

    # What a regression on the statistics leaves of each parameter, without the jitter and with it.
    x, y = (statistics - statistics.mean(0)) / sd, place - place.mean(0)
    C, links = x.T @ x / len(x) + 1e-10 * np.eye(len(sd)), x.T @ y / len(x)
    without, within = (
        np.sqrt((y.var(0) - np.sum(links * np.linalg.solve(V, links), 0)).clip(0))
        for V in (C, C + np.diag(shares**2))
    )
    leaning = (within > _MOST_WIDENING * without) & (len(noise) > 10 * len(sd))
    message = (
        f"The estimate of {quoted(np.array(space.z_layout.labels)[leaning])} rests on almost exact "
        "relations among the statistics, as in a model with fewer shocks than series. This refined "
        f"fit takes them to hold within {_SHARE:.0%} of each statistic's sampling sd. A larger "
        "error in the model's solution or in the data makes its intervals too narrow, and the "
        "specification test may miss it. See ss.solver_error, or state a tolerance."
    )
    return shares * sd, [Notice("exact-relations", message)] if leaning.any() else []
