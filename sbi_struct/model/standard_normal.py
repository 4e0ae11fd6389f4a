"""Maps between one prior and its standard-normal coordinates, z.

Every estimator works in z. There the prior is N(0, I) whatever its family or units, and every point
lies inside the support. A univariate prior with distribution function F has value = F⁻¹(Φ(z)).
Stored fits hold nets and draws in z, so these maps are part of the file format.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr, ndtri
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform
from scipy import special

from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.model import matrix_priors
from sbi_struct.model.layout import Triangle
from sbi_struct.model.levels import Levels, is_discrete, levels_of
from sbi_struct.model.priors import declared_bounds, elementwise_transform, triangle, unwrapped

LIMIT = 7.0  # beyond this z, a probability is too near 1 for a float to resolve
_KNOTS = np.linspace(-LIMIT, LIMIT, 4097)


class ZMap(NamedTuple):
    """A map from z to one parameter's values, and its inverse."""

    shape: tuple[int, ...]  # of z; a simplex has one coordinate fewer than values
    to_value: Callable[[Array], Array]
    to_z: Callable[[Array], Array]
    elementwise: bool  # each value is an increasing function of its own z alone
    triangle: Triangle | None = None  # if z is a matrix
    levels: tuple[Levels, ...] = ()  # of each element, if the prior is discrete


def z_map(name: str, prior: Distribution) -> ZMap:
    """The map for the prior of the parameter `name`, or an error that says why there is none."""
    if not isinstance(prior, dist.Distribution):
        raise ModelError(
            f"The prior of '{name}' is {prior!r}, not a NumPyro distribution. Use one such as "
            "numpyro.distributions.Uniform(0, 1), or fix the value inside simulate."
        )
    shape, prior = prior.shape(), unwrapped(prior)
    if isinstance(prior, dist.Delta | dist.ImproperUniform):
        raise ModelError(
            f"The prior of '{name}' ({type(prior).__name__}) has no proper density. Give it a "
            "range such as Uniform(0, 1), or fix the value inside simulate."
        )
    if is_discrete(prior):
        return _discrete(levels_of(name, prior, shape), shape)
    if not prior.event_shape:
        return _univariate(name, prior, shape)
    if isinstance(prior, dist.MultivariateNormal):
        return _multivariate_normal(prior, shape)
    if isinstance(prior, dist.Dirichlet):
        return _dirichlet(name, prior, shape)
    if matrix := _matrix(name, prior, shape):
        return matrix
    if isinstance(prior, dist.TransformedDistribution) and prior.shape() == shape:
        base = z_map(name, prior.base_dist)
        transform = dist.transforms.ComposeTransform(prior.transforms)
        return base._replace(
            to_value=lambda z: transform(base.to_value(z)),
            to_z=lambda value: base.to_z(transform.inv(value)),
            elementwise=False,
        )
    raise ModelError(
        f"The prior of '{name}' ({type(prior).__name__}) is not supported. Use univariate "
        "distributions, MultivariateNormal, Dirichlet, LKJ, Wishart or transforms of these, and "
        "build the quantity from them inside simulate."
    )


def _univariate(name: str, prior: Distribution, shape: tuple[int, ...]) -> ZMap:
    if isinstance(prior, dist.Normal):
        return ZMap(
            shape,
            lambda z: prior.loc + prior.scale * z,
            lambda value: (value - prior.loc) / prior.scale,
            elementwise=True,
        )
    if (transform := elementwise_transform(prior)) is not None:
        return _moved(z_map(name, prior.base_dist.expand(shape)), transform)
    if not _has_closed_quantiles(prior, shape):
        return _tabulated(name, prior, shape)
    return ZMap(
        shape,
        lambda z: prior.icdf(ndtr(jnp.clip(z, -LIMIT, LIMIT))),
        lambda value: jnp.clip(ndtri(prior.cdf(value)), -LIMIT, LIMIT),
        elementwise=True,
    )


def _moved(base: ZMap, transform: Transform) -> ZMap:
    """The quantiles of a transformed prior are its base's, in reverse if the transform falls."""
    low, high = (transform(base.to_value(jnp.full(base.shape, side))) for side in (-1.0, 1.0))
    sign = jnp.where(high < low, -1.0, 1.0)
    return ZMap(
        base.shape,
        lambda z: transform(base.to_value(sign * z)),
        lambda value: sign * base.to_z(transform.inv(value)),
        elementwise=True,
    )


def _has_closed_quantiles(prior: Distribution, shape: tuple[int, ...]) -> bool:
    """Whether NumPyro inverts this distribution function without an iterative search."""
    try:
        program = str(jax.make_jaxpr(lambda q: prior.cdf(prior.icdf(q)))(np.full(shape, 0.5)))
    except (NotImplementedError, ImportError):
        return False
    return not any(word in program for word in ("while[", "scan[", "igamma", "incomplete_beta"))


def _typical(prior: Distribution) -> Array:
    """A central value: the mean, or failing that a sample median, which is slow to compile."""
    with contextlib.suppress(NotImplementedError):
        if np.isfinite(prior.mean).all():
            return prior.mean
    try:
        return jnp.median(prior.sample(jax.random.key(0), (255,)), axis=0)
    except ImportError:  # NumPyro draws from a truncated Student t only with TensorFlow's help
        (low, high), base = declared_bounds(prior), prior.base_dist
        margin = jnp.minimum(base.scale, (high - low) / 2)
        return jnp.clip(base.loc, low + margin, high - margin)


def _rising_bijection(support: Constraint) -> Transform:
    """An increasing map from the real line. NumPyro's own falls if the only bound is above."""
    bijection = dist.biject_to(support)
    if np.all(bijection(0.0) <= bijection(1.0)):
        return bijection
    return dist.transforms.ComposeTransform([dist.transforms.AffineTransform(0.0, -1.0), bijection])


def _tabulated(name: str, prior: Distribution, shape: tuple[int, ...]) -> ZMap:
    """Quantiles from integrating the density, on the scale where the support is the real line."""
    bijection = _rising_bijection(prior.support)
    centre = np.broadcast_to(bijection.inv(_typical(prior)), shape)
    # Spaced in proportion to the distance from the centre, so the grid suits any scale.
    steps = np.linspace(-80, 80, 80_001).reshape(-1, *[1] * len(shape))
    spread = 1e-12 * np.abs(centre) + 1e-18
    grid = centre + spread * np.sinh(steps)

    def density(line: Array) -> Array:
        value = bijection(line)
        return jnp.exp(prior.log_prob(value) + bijection.log_abs_det_jacobian(line, value))

    mass = np.nan_to_num(np.asarray(jit(density)(grid)), posinf=0.0) * spread * np.cosh(steps)
    mass = (mass * (steps[1] - steps[0])).reshape(len(steps), -1)
    if not np.all(np.abs(mass.sum(0) - 1) < 0.01):
        raise ModelError(
            f"The prior of '{name}' ({type(prior).__name__}) could not be integrated: it is "
            "invalid, or puts its mass on values too extreme for a float. Use a less diffuse one."
        )
    mass /= mass.sum(0)
    below, above = mass.cumsum(0) - mass / 2, mass[::-1].cumsum(0)[::-1] - mass / 2
    z = np.where(below < above, special.ndtri(below), -special.ndtri(above)).clip(-40, 40)
    columns = zip(z.T, grid.reshape(len(steps), -1).T, strict=True)
    table = jnp.asarray(np.stack([np.interp(_KNOTS, *column) for column in columns]))

    def to_value(z: Array) -> Array:
        place = (jnp.clip(z.ravel(), -LIMIT, LIMIT) + LIMIT) / (_KNOTS[1] - _KNOTS[0])
        knot, row = jnp.minimum(place.astype(int), len(_KNOTS) - 2), jnp.arange(len(table))
        left, right = table[row, knot], table[row, knot + 1]
        return bijection((left + (place - knot) * (right - left)).reshape(shape))

    def to_z(value: Array) -> Array:
        line = bijection.inv(value).ravel()
        return jax.vmap(jnp.interp, (0, 0, None))(line, table, _KNOTS).reshape(shape)

    return ZMap(shape, to_value, to_z, elementwise=True)


def _multivariate_normal(prior: Distribution, shape: tuple[int, ...]) -> ZMap:
    inverse = np.linalg.inv(prior.scale_tril)
    return ZMap(
        shape,
        lambda z: prior.loc + (prior.scale_tril @ z[..., None])[..., 0],
        lambda value: (inverse @ (value - prior.loc)[..., None])[..., 0],
        elementwise=False,
    )


def _dirichlet(name: str, prior: Distribution, shape: tuple[int, ...]) -> ZMap:
    """Stick breaking: each share takes an independent Beta fraction of what is left."""
    weight = np.broadcast_to(prior.concentration, shape)
    rest = weight[..., ::-1].cumsum(-1)[..., ::-1][..., 1:]
    fractions = _tabulated(name, dist.Beta(weight[..., :-1], rest), rest.shape)

    def to_value(z: Array) -> Array:
        fraction, one = fractions.to_value(z), jnp.ones((*shape[:-1], 1))
        left = jnp.concatenate([one, jnp.cumprod(1 - fraction, -1)], -1)
        return left * jnp.concatenate([fraction, one], -1)

    def to_z(value: Array) -> Array:
        left = jnp.cumsum(value[..., ::-1], -1)[..., ::-1]
        return fractions.to_z((value / left)[..., :-1])

    return ZMap(rest.shape, to_value, to_z, elementwise=False)


def _discrete(levels: list[Levels], shape: tuple[int, ...]) -> ZMap:
    def to_value(z: Array) -> Array:
        pairs = zip(levels, z.ravel(), strict=True)
        return jnp.stack([jnp.take(one.values, one.cell_of(z)) for one, z in pairs]).reshape(shape)

    def to_z(value: Array) -> Array:
        pairs = zip(levels, value.ravel(), strict=True)
        return jnp.stack([jnp.take(one.centres, one.nearest(k)) for one, k in pairs]).reshape(shape)

    return ZMap(shape, to_value, to_z, elementwise=False, levels=tuple(levels))


def _matrix(name: str, prior: Distribution, shape: tuple[int, ...]) -> ZMap | None:
    """The map for an LKJ, Wishart or inverse Wishart matrix, or for its Cholesky factor."""

    def scalar(part: Distribution) -> ZMap:
        return _tabulated(name, part, part.shape())

    whole = isinstance(prior, dist.LKJ | dist.Wishart | dist.InverseWishart)
    factor = prior.base_dist if whole else prior
    if isinstance(factor, dist.LKJCholesky):
        maps = matrix_priors.lkj_factor(factor, shape, scalar)
    elif isinstance(factor, dist.WishartCholesky | dist.InverseWishartCholesky):
        plain = isinstance(factor, dist.WishartCholesky)
        build = matrix_priors.wishart_factor if plain else matrix_priors.inverse_wishart_factor
        maps = build(factor.concentration, factor.scale_tril, shape, scalar)
    else:
        return None
    free = triangle(prior)
    assert free is not None
    maps = matrix_priors.squared(maps) if whole else maps
    return ZMap(shape, *maps, elementwise=False, triangle=free._replace(unit_rows=False))
