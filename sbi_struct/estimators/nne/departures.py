"""Where `NNE` departs from Wei and Jiang (2024).

Their net gives a mean and a covariance, and a normal with those would cross the prior's bounds.
Ours also learns a `Shape` from which to draw, and the draws are matched to the mean and sd.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sbi_struct.estimators.nne import method
from sbi_struct.model.space import ParameterSpace
from sbi_struct.numerics.skew import Skew

_OUTLIER = 6.0  # sds

_MATCHING_ROUNDS = 12
_MATCHED = 0.003  # sds
_MOST_KURTOSIS = 15.0
_LEAST_ADMITTED = 0.01  # of the draws, by the constraint


class Shape(NamedTuple):
    """The posterior of the standard-normal coordinates z: correlated normals, each with a skew.

    Every z lies inside the prior's support, and the skew follows a posterior that leans on a bound.
    """

    skew: Skew
    root: Array  # the Cholesky factor of the correlation matrix

    def loss(self, z: Array) -> Array:
        """Half of C2 on the straightened z, less the log Jacobian: minus the log density."""
        normal, log_slope = self.skew.straighten(z)
        return method.cross_entropy(normal, self.root) / 2 - log_slope.sum(-1)


def capped(error: Array, sd: Array) -> Array:
    """The error, made to grow so slowly beyond six sds that its square grows like a logarithm.

    Under a heavy-tailed prior a posterior may have no variance, and a few simulations would then
    decide C2. The mean and sd that are learned describe the body of such a posterior.
    """
    limit = _OUTLIER * sd
    beyond = jnp.maximum(jnp.abs(error) / limit, 1)
    return error / beyond * jnp.sqrt(1 + 2 * jnp.log(beyond))


def matched(
    space: ParameterSpace, skew: Skew, normal: np.ndarray, mean: ArrayLike, sd: ArrayLike
) -> Skew:
    """Shift and stretch a shape, within limits, until its draws have the predicted mean and sd.

    C2 gives the right mean and sd for any posterior, which the shape does only if it fits. A
    parameter with a kurtosis above 15 keeps its shape, since a sample sd then means little.

    Args:
        normal: The correlated normals from which the draws are made.
        mean: With `sd`, the net's prediction for the parameters whose prior is not a joint one.
    """
    among_z, among_values = space.elementwise
    shift, stretch = np.zeros(space.dimension), np.ones(space.dimension)
    centred = skew.bend(normal) - skew.location
    usable, steady = skew, None
    for _ in range(_MATCHING_ROUNDS):
        location = skew.location + centred.std(0) * shift
        allowed = space.admitted(z := location + stretch * centred)
        if allowed.mean() < _LEAST_ADMITTED:
            break
        usable = skew._replace(location=location, log_scale=skew.log_scale + np.log(stretch))
        values = np.ascontiguousarray(space.values_of(z[allowed]).T[among_values])
        their_mean, their_sd = values.mean(1), values.std(1) + 1e-300
        if steady is None:
            squares = ((values - their_mean[:, None]) / their_sd[:, None]) ** 2
            kurtosis = (squares**2).mean(1)
            steady = (kurtosis > 0) & (kurtosis < _MOST_KURTOSIS)
        gap = np.where(steady, (mean - their_mean) / their_sd, 0)
        ratio = np.where(steady, sd / their_sd, 1)
        if np.all(np.abs([gap, ratio - 1]) < _MATCHED):
            break
        shift[among_z] = np.clip(shift[among_z] + 0.8 * gap * stretch[among_z], -1.5, 1.5)
        stretch[among_z] = np.clip(stretch[among_z] * ratio**0.8, 0.5, 2)
    return usable
