"""Correlation and covariance matrices as functions of independent normals, z.

Under an LKJ(η) prior in d dimensions, the partial correlations of a C-vine are independent. Those
given the first k variables are Beta(b, b) on (-1, 1), with b = η + (d - 2 - k) / 2 (Lewandowski,
Kurowicka and Joe 2009).

A Wishart(ν, SS') matrix is S A A' S', where A is lower triangular with A_ii² ~ χ²(ν - i) and
standard normals below (Bartlett 1933). An inverse Wishart matrix is the inverse of one.

Each function gives the map to the Cholesky factor, and its inverse. z is itself a matrix, of which
the lower triangle is read. `scalar` builds the same two maps for an array of univariate priors.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from sbi_struct.core.types import Numbers

Maps = tuple[Callable[[Array], Array], Callable[[Array], Array]]
Scalar = Callable[[dist.Distribution], Any]


def lkj_factor(prior: dist.Distribution, shape: tuple[int, ...], scalar: Scalar) -> Maps:
    d = shape[-1]
    rows, columns = np.tril_indices(d, -1)
    b = np.broadcast_to(prior.concentration, shape[:-2])[..., None] + (d - 2 - columns) / 2
    beta = scalar(dist.Beta(b, b))

    def to_factor(z: Array) -> Array:
        below = 2 * beta.to_value(z[..., rows, columns]) - 1
        partial = jnp.zeros(shape).at[..., rows, columns].set(below)
        unexplained = jnp.cumprod(1 - partial**2, -1) / (1 - partial**2)  # by earlier variables
        return (partial + np.eye(d)) * jnp.sqrt(unexplained)

    def to_z(L: Array) -> Array:
        unexplained = jnp.cumsum(L[..., ::-1] ** 2, -1)[..., ::-1]
        partial = L[..., rows, columns] / jnp.sqrt(unexplained[..., rows, columns])
        return jnp.zeros(shape).at[..., rows, columns].set(beta.to_z((partial + 1) / 2))

    return to_factor, to_z


def wishart_factor(nu: Numbers, S: Numbers, shape: tuple[int, ...], scalar: Scalar) -> Maps:
    d, inverse = shape[-1], np.linalg.inv(S)
    chi_square = scalar(dist.Chi2(np.broadcast_to(nu, shape[:-2])[..., None] - np.arange(d)))

    def to_factor(z: Array) -> Array:
        diagonal = jnp.sqrt(chi_square.to_value(jnp.diagonal(z, 0, -2, -1)))
        return jnp.asarray(S) @ (jnp.tril(z, -1) + np.eye(d) * diagonal[..., None])

    def to_z(L: Array) -> Array:
        A = inverse @ L
        diagonal = chi_square.to_z(jnp.diagonal(A, 0, -2, -1) ** 2)
        return jnp.tril(A, -1) + np.eye(d) * diagonal[..., None]

    return to_factor, to_z


def inverse_wishart_factor(nu: Numbers, S: Numbers, shape: tuple[int, ...], scalar: Scalar) -> Maps:
    """With the variables in reverse order, the inverse's factor is the factor's inverse."""

    def inverted(L: Numbers) -> Array:
        return jnp.tril(jnp.linalg.inv(L).mT[..., ::-1, ::-1])

    to_factor, to_z = wishart_factor(nu, np.asarray(inverted(S)), shape, scalar)
    return lambda z: inverted(to_factor(z)), lambda L: to_z(inverted(L))


def squared(factor: Maps) -> Maps:
    """The maps for the matrix LL', from those for L."""
    to_factor, to_z = factor

    def to_matrix(z: Array) -> Array:
        L = to_factor(z)
        return L @ L.mT

    def from_matrix(matrix: Array) -> Array:
        z = to_z(jnp.linalg.cholesky(matrix))
        return z + jnp.tril(z, -1).mT

    return to_matrix, from_matrix
