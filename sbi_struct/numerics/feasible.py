"""The one model of where simulations fail.

A simulation works if it escapes each of a few causes of failure, and the log odds of escaping one
are quadratic in the coordinates x of the parameters:

    P(works | x) = Π_k σ([x 1] A_k [x 1]').

One cause gives a half-space, a band or an ellipse, and several give their intersection, such as
"rho < 0.97 and sigma < 2". The A_k maximize the likelihood, and a cause is kept if it
passes Akaike's criterion for the first, or Schwarz's for any other.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.numerics.spacing import far_apart

_MOST_CAUSES = 3
_MOST_ROWS = 3000  # of successes, and of failures
_RIDGE = 1e-4  # keeps A finite where the boundary is sharp
_NEVER = 40.0  # the log odds of a cause that is not in use

Rows = TypeVar("Rows", np.ndarray, Array)


@record("FeasibleRegion")
class FeasibleRegion(NamedTuple):
    """Where simulations work."""

    forms: np.ndarray  # A, as [cause, row, column]

    def log_chance(self, x: Rows) -> Rows:
        """log P(works | x) for each row of x, which JAX may trace."""
        xp = x.__array_namespace__()
        x = xp.concatenate([x, xp.ones_like(x[..., :1])], axis=-1)[..., None, :]
        log_odds = (x[..., None] * self.forms * x[..., None, :]).sum((-2, -1))
        return -xp.logaddexp(0, -log_odds).sum(-1)

    def holds(self, x: Rows) -> Rows:
        """Whether most simulations work at each row of x."""
        return self.log_chance(x) > np.log(0.5)


def feasible_region(
    x: np.ndarray, worked: np.ndarray, failed: np.ndarray | None = None
) -> FeasibleRegion | None:
    """Estimate the region, or give None if failures are absent or do not depend on x.

    Args:
        x: The parameters of each simulation, in coordinates with an sd of about 1.
        worked: Whether each worked. With `failed`, how many did and did not at each row of x.
    """
    failed = ~worked if failed is None else failed
    if not failed.any():
        return None
    good, bad = (np.flatnonzero(count)[:_MOST_ROWS] for count in (worked, failed))
    works = np.arange(len(good) + len(bad)) < len(good)
    x = np.column_stack([x[np.r_[good, bad]], np.ones(len(works))])
    # The kind that was thinned less is weighted down, which restores the odds of working.
    thinning = np.count_nonzero(worked) / len(good), np.count_nonzero(failed) / len(bad)
    weight = np.r_[worked[good] * thinning[0], failed[bad] * thinning[1]] / max(thinning)

    share, size = weight[works].sum() / weight.sum(), x.shape[1]
    lowest = weight.sum() * (special.entr(share) + special.entr(1 - share))  # with no cause
    forms = np.zeros((0, size, size))
    while len(forms) < _MOST_CAUSES:
        loss, tried = _maximize(x, works, weight, _starts(x[~works], len(forms) + 1))
        each = np.log(weight.sum()) / 2 if len(forms) else 1
        if loss + each * size * (size + 1) / 2 > lowest:
            break
        lowest, forms = loss, tried
    unused = np.zeros((_MOST_CAUSES - len(forms), size, size))  # so that the shape never changes
    unused[:, -1, -1] = _NEVER
    return FeasibleRegion(np.concatenate([forms, unused])) if len(forms) else None


def _starts(failures: np.ndarray, count: int) -> np.ndarray:
    """Linear log odds that fall toward `count` failures that lie far apart."""
    forms = np.zeros((count, failures.shape[1], failures.shape[1]))
    forms[:, -1] = -failures[far_apart(failures[:, :-1], count)] * (count > 1)
    forms[:, -1, -1] = 2.0
    return forms


def _maximize(
    x: np.ndarray, works: np.ndarray, weight: np.ndarray, start: np.ndarray
) -> tuple[float, np.ndarray]:
    """Minus the highest log likelihood, and the forms that reach it."""
    from scipy.optimize import minimize  # slow to import

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        log_odds = np.sum(x @ flat.reshape(start.shape) * x, -1)
        log_chance = np.minimum(special.log_expit(log_odds).sum(0), -1e-12)
        fit = np.where(works, log_chance, np.log(-np.expm1(log_chance)))
        slope = weight * np.where(works, 1, np.exp(log_chance) / np.expm1(log_chance))
        gradient = (x.T * (slope * special.expit(-log_odds))[:, None]) @ x
        pull = _RIDGE * flat
        return pull @ flat / 2 - weight @ fit, pull - gradient.ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 300})
    return found.fun, found.x.reshape(start.shape)
