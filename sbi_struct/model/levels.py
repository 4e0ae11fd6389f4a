"""The values of a discrete parameter, and the cell of z that stands for each.

The value F⁻¹(Φ(z)) is a step function of z. The cell of a value is the interval on which it is
taken, so a standard normal falls in it with the value's prior probability.
"""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special

from sbi_struct.core.errors import ModelError
from sbi_struct.core.types import Numbers
from sbi_struct.model.priors import declared_bounds, elementwise_transform, unwrapped

MOST_LEVELS = 4096
_SEARCHED = 100_000  # whole numbers, from the lowest that the prior allows
_TAIL = 1e-10  # of the prior on each side, which is left out


class Levels(NamedTuple):
    """One discrete parameter's values, in rising order, and their prior probabilities."""

    values: np.ndarray
    prior: np.ndarray

    def _z_at(self, cells: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """The z that lies that share of the way through each cell's probability."""
        mass = self.prior[cells]
        below = np.cumsum(self.prior)[cells] - mass + share * mass
        above = np.cumsum(self.prior[::-1])[::-1][cells] - share * mass
        return np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))

    @property
    def edges(self) -> np.ndarray:
        """The z at which each value gives way to the next."""
        return self._z_at(np.arange(1, len(self.values)), 0.0)

    @property
    def centres(self) -> np.ndarray:
        """The median z of each cell."""
        return self._z_at(np.arange(len(self.values)), 0.5)

    def cell_of(self, z: Numbers) -> Any:
        return z.__array_namespace__().searchsorted(self.edges, z)

    def nearest(self, value: Numbers) -> Any:
        """The cell of the nearest value."""
        halfway = (self.values[1:] + self.values[:-1]) / 2
        return value.__array_namespace__().searchsorted(halfway, value)

    def within(self, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw of z from the prior, given each cell."""
        return self._z_at(cells, rng.uniform(1e-3, 1 - 1e-3, cells.shape))


def is_discrete(prior: dist.Distribution) -> bool:
    """Also for a discrete prior that was shifted or scaled, which NumPyro takes for continuous."""
    prior = unwrapped(prior)
    moved = isinstance(prior, dist.TransformedDistribution)
    return is_discrete(prior.base_dist) if moved else bool(prior.support.is_discrete)


def levels_of(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> list[Levels]:
    """The levels of each element of a discrete prior."""
    values, mass = (part.reshape(len(part), -1).T for part in _table(name, prior, shape))
    found = []
    for own_values, own_mass in zip(values, mass, strict=True):
        order = own_values.argsort()
        own_values, own_mass = own_values[order], own_mass[order]
        tails = np.minimum(own_mass.cumsum(), own_mass[::-1].cumsum()[::-1])
        kept = (own_mass > _TAIL**2) & (tails > _TAIL)
        if kept.sum() > MOST_LEVELS or not abs(own_mass.sum() - 1) < 1e-5:
            raise ModelError(
                f"The discrete prior of '{name}' is invalid, or has more than {MOST_LEVELS:,} "
                "values. For so many, give it a continuous prior and round it inside simulate."
            )
        if kept.sum() < 2:
            raise ModelError(f"The prior of '{name}' has only one value. Fix it inside simulate.")
        found.append(Levels(own_values[kept], own_mass[kept] / own_mass[kept].sum()))
    return found


def _table(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Values and their probabilities, as [value, *shape]."""
    prior = unwrapped(prior)
    if (transform := elementwise_transform(prior)) is not None:
        values, mass = _table(name, prior.base_dist, shape)
        return np.asarray(transform(values), float), mass
    if prior.event_shape or not prior.support.is_discrete:
        raise ModelError(
            f"The discrete prior of '{name}' ({type(prior).__name__}) is not supported. Give each "
            "element a prior of its own, or number the possible vectors with a Categorical."
        )
    low, high = (np.broadcast_to(end, shape) for end in declared_bounds(prior))
    if prior.support is dist.constraints.boolean:
        low, high = np.zeros(shape), np.ones(shape)
    low = np.maximum(low, -_SEARCHED // 2)
    steps = np.arange(np.clip(np.max(high - low) + 1, 1, _SEARCHED))
    values = low + steps.reshape(-1, *[1] * len(shape))
    mass = np.exp(prior.log_prob(np.minimum(values, high).astype(int)))
    return values, np.where(values <= high, mass, 0)
