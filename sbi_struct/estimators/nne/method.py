"""The neural net estimator of Wei and Jiang (2024), sections 2.2 and 2.3.

Draw θ from the prior, simulate a dataset at it, and compute its moments m. Over L such pairs, train
a net f to recognize θ from m. With the loss

    C1(f) = (1/L) Σ Σ_k [f_k(m) - θ_k]²                                        (5)

f(m) tends to the posterior mean E(θ | m). If the net gives a mean and a covariance, f = (μ, V), and

    C2(f) = (1/L) Σ [log |V| + (θ - μ)' V⁻¹ (θ - μ)],                          (6)

then μ tends to E(θ | m) and V to Cov(θ | m), whether or not the posterior is normal. The net gives
the Cholesky factor of V, or only the sds if V is diagonal. The estimate and its accuracy are f at
the moments of the real data.

Each function here gives one term of the sum for each row of its arguments.
"""

import jax.numpy as jnp
from jax import Array

from sbi_struct.numerics.linear_algebra import solve_lower


def squared_error(error: Array) -> Array:
    """A term of C1, for the errors f(m) - θ."""
    return jnp.sum(error**2, -1)


def cross_entropy(error: Array, root: Array) -> Array:
    """A term of C2, for the errors θ - μ and the Cholesky factor of V."""
    log_determinant = 2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    return log_determinant + squared_error(solve_lower(root, error))


def diagonal_cross_entropy(error: Array, sd: Array) -> Array:
    """A term of C2 when V is diagonal, with these sds."""
    log_determinant = 2 * jnp.log(sd).sum(-1)
    return log_determinant + squared_error(error / sd)
