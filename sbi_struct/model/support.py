"""The range of values that a prior allows."""

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from sbi_struct.model.triangle import Triangle

_MATRICES = {  # whether each kind is symmetric, has a free diagonal, and has rows of length 1
    type(constraints.corr_matrix): (True, False, False),
    type(constraints.corr_cholesky): (False, False, True),
    type(constraints.positive_definite): (True, True, False),
    type(constraints.lower_cholesky): (False, True, False),
}


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """The distribution itself, without the wrappers that only repeat it or group its elements."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def elementwise_transform(prior: dist.Distribution) -> dist.transforms.Transform | None:
    """The bijection by which the user moved each element of another prior, or else None."""
    if type(prior) is not dist.TransformedDistribution:
        return None
    transform = dist.transforms.ComposeTransform(prior.transforms)
    folds = any(isinstance(part, dist.transforms.AbsTransform) for part in prior.transforms)
    joint = transform.domain.event_dim or transform.codomain.event_dim
    return None if folds or joint else transform


def triangle(prior: dist.Distribution) -> Triangle | None:
    """The free entries of a correlation or covariance matrix or its factor; otherwise None."""
    kind = _MATRICES.get(type(unwrapped(prior).support))
    return kind and Triangle(prior.shape()[-1], *kind)


def declared_bounds(prior: dist.Distribution) -> np.ndarray:
    """[lower or upper, ...] as NumPyro states them, infinite where there is no bound."""
    support = getattr(prior.support, "base_constraint", prior.support)
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if free := triangle(prior):
        ends = (np.where(np.eye(free.size), 0, -np.inf), np.inf) if free.diagonal else (-1, 1)
    return np.stack([np.broadcast_to(end, prior.shape()) for end in ends]).astype(float)


def bounds(prior: dist.Distribution) -> np.ndarray:
    """[lower or upper, ...] of the values that the prior takes.

    For a transformed prior NumPyro states the last transform's range, which for a Beta that was
    shifted and scaled is the whole line. So the base's own bounds are carried through.
    """
    declared, inner = declared_bounds(prior), unwrapped(prior)
    if (transform := elementwise_transform(inner)) is None:
        return declared
    ends = [np.broadcast_to(transform(end), prior.shape()) for end in bounds(inner.base_dist)]
    low, high = np.minimum(*ends), np.maximum(*ends)
    return np.stack([np.fmax(declared[0], low), np.fmin(declared[1], high)])
