"""Where moment networks depart from the paper, besides `matching/departures.py` and `rough.py`.

The paper trains a net for each moment. Here one net gives all the moments, and one more net, which
sees all the simulations, gives the estimate. The paper's standard errors take the nets as exact.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.inference import gmm
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.numerics.feasible import FeasibleRegion, feasible_region
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend

_WARP_ROWS = 4096
_MARGIN = 3.5  # of a slope over its error; a direction needs 3 to count as resolved
_WIDEST = 0.1  # standard error, in prior sds
_ROUNDS = 6
_LEAST_KEPT = 0.9  # of the simulations that worked


def even_scale(x: np.ndarray, m: np.ndarray, conditions: np.ndarray) -> Warp:
    """For each moment, the scale from linear to logarithmic on which its noise is most even.

    Squared error on a moment that spans orders of magnitude sees only its largest values.
    Equilibrium `conditions` stay linear, since it is their mean that must be zero.
    """
    rows = np.union1d(range(min(len(x), _WARP_ROWS)), [m.argmin(0), m.argmax(0)])
    return fit_warp(m[rows], off_trend(x[rows]), conditions)


def searched_region(positions: np.ndarray, worked: np.ndarray) -> FeasibleRegion | None:
    """The region to which the search is kept, since the nets have seen nothing beyond it.

    There is none if it would bar nothing, or would bar many of the simulations that worked.
    """
    region = feasible_region(positions, worked)
    inside = np.ones_like(worked) if region is None else region.holds(positions)
    return region if inside[worked].mean() >= _LEAST_KEPT and not inside.all() else None


def linear_part(x: np.ndarray, m: np.ndarray) -> Baseline:
    """A linear regression, of which a net learns only the residuals, in units of their sd.

    A net alone fits a moment only to some share of its spread over the prior. For a very precise
    moment, that error rivals the sampling noise.
    """
    return fit_baseline(x, m)


def joint_loss(losses: Array) -> Array:
    """The mean log of the moments' losses.

    The moments share a net, and in a plain sum the noisy ones would drown the precise ones.
    """
    return jnp.log(losses + 1e-12).mean()


def level_error(simulated_mean: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The nets' error at the estimate, by simulations there. It is added to their moments.

    Rough nets can be off by many standard errors, and the folds share most of that error.
    """
    return simulated_mean - predicted


def fold_error(predicted: np.ndarray) -> np.ndarray:
    """Without those simulations, the covariance of the nets' error as the folds show it.

    It is added to S. The factor is the jackknife's, since the folds share most of their
    simulations. `predicted` is [net, moment].
    """
    return np.diag((len(predicted) - 2) * np.mean((predicted[1:] - predicted[0]) ** 2, 0))


def jacobian_error(S: np.ndarray, jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the nets' error in G adds to S over one standard error, and more for the weights.

    Optimal weights favour differences of nearly collinear statistics, which have almost no noise.
    There they would take the nets' error for information. With a multiple of it added to the S
    behind the weights, they leave those differences out. The fold nets measure the error.
    """
    # The limit grows with a moment's variance inflation, so uncorrelated ones keep their weights.
    most = np.diag(S) * (np.diag(S) * np.sum(gmm.optimal_root(S) ** 2, 0) - 1).clip(0)
    G, errors, added = jacobians[0], jacobians[1:] - jacobians[0], np.zeros_like(S)
    multiple, least = _MARGIN**2 * len(S), np.eye(G.shape[1]) / _WIDEST**2
    for _ in range(_ROUNDS):  # since the standard errors depend on it in turn
        white = np.nan_to_num(gmm.optimal_root(S + added)) @ G
        covariance = np.linalg.inv(white.T @ white + least)
        variances = np.mean(np.sum(errors @ covariance * errors, 2), 0)
        added = np.diag(np.minimum(multiple * variances, most))
    return added / multiple, added
