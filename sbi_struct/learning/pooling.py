"""The net that averages learned functions of a dataset's rows, and the loss that trains it.

It is a deep set (Zaheer et al. 2017). An efficient statistic is a mean of the likelihood's score,
which is usually a residual times an instrument, so each learned function is a product of two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.core.types import Numbers
from sbi_struct.learning.features import Features
from sbi_struct.networks.heads import Baseline, gaussian_head
from sbi_struct.networks.mlp import MLP


@record("RowNet")
class RowNet(NamedTuple):
    """From a row's inputs x to its hidden units h, and to products of linear functions of both."""

    first: Numbers  # [hidden units and then factors, input]
    bias: Numbers
    second: Numbers  # [factor, hidden unit]

    @classmethod
    def start(cls, inputs: int, hidden: int, products: int, rng: np.random.Generator) -> "RowNet":
        first = rng.standard_normal((hidden + 2 * products, inputs)) / np.sqrt(inputs)
        first[hidden:] /= 2
        second = rng.standard_normal((2 * products, hidden)) / np.sqrt(hidden) / 2
        bias = rng.standard_normal(len(first)) / 2
        return cls(*(part.astype(np.float32) for part in (first, bias, second)))

    @property
    def outputs(self) -> int:
        return self.second.shape[1] + len(self.second) // 2

    def __call__(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """For inputs as [input, period, unit]."""
        xp, hidden, half = x.__array_namespace__(), self.second.shape[1], len(self.second) // 2
        linear = self.first @ x.reshape(len(x), -1) + self.bias[:, None]
        h = (linear[:hidden] + xp.sqrt(linear[:hidden] ** 2 + 1) - 1) / 2  # a smooth rectifier
        factors = linear[hidden:] + self.second @ h
        return tuple(one.reshape(-1, *x.shape[1:]) for one in (h, factors[:half] * factors[half:]))


@record("PoolingNet")
class PoolingNet(NamedTuple):
    """A panel has a second net, whose rows are units and whose inputs hold each unit's means."""

    cells: RowNet
    units: RowNet | None

    @classmethod
    def start(
        cls, like: Features, hidden: int, products: int, rng: np.random.Generator
    ) -> "PoolingNet":
        cells = RowNet.start(len(like.cells), hidden, products, rng)
        if like.units is None:
            return cls(cells, None)
        return cls(cells, RowNet.start(len(like.units) + cells.outputs, hidden, products, rng))

    @property
    def outputs(self) -> int:
        return sum(net.outputs for net in self if net is not None)

    def in_numpy(self) -> "PoolingNet":
        return jax.tree.map(np.asarray, self)

    def __call__(self, cells: Numbers, units: Numbers | None, present: Numbers) -> Numbers:
        xp, learned = cells.__array_namespace__(), self.cells(cells)
        means = [(one * present).sum((1, 2)) / present.sum() for one in learned]
        if self.units is not None:
            periods = present.sum(0)
            own = [(one * present).sum(1)[:, None] / xp.maximum(periods, 1) for one in learned]
            there = xp.minimum(periods, 1)
            learned = self.units(xp.concatenate([units, *own]))
            means += [(one * there).sum((1, 2)) / there.sum() for one in learned]
        return xp.concatenate(means)


def loss(
    nets: tuple[PoolingNet, MLP], baseline: Baseline, x: Array, z: Array, *rows: Numbers
) -> Array:
    """Minus the log of a normal posterior of z, given the descriptions x and the pooled `rows`."""
    pooling, head = nets
    cells, present, *units = (part.astype(jnp.float32) for part in rows)
    pooled = jax.vmap(pooling.__call__)(cells, units[0] if units else None, present)
    pooled = (pooled - pooled.mean(0)) / jnp.sqrt(pooled.var(0) + 1e-6)
    output = head(jnp.concatenate([x, 3 * jnp.asinh(pooled / 3)], axis=1))
    return -gaussian_head(baseline, x, output).log_density(z).mean()
