"""The posterior of discrete parameters k, for the estimators that learn a net from statistics x.

By the chain rule, p(k, θ | x) = p(k₁ | x) p(k₂ | x, k₁) ... p(θ | x, k). Each factor for a k is a
classifier trained on the log score, which tends to the posterior probabilities (Radev et al. 2023).
The estimator's own net gives the last factor, with k among its inputs.

A classifier's log odds for a value, whose cell has the centre c, are

    log prior(c) + log N(c; μ(x), σ(x)²) - log N(c; 0, 1) + Σ_b w_b(x) hat_b(c).

The normal lets neighbouring values of a count share what is learned. The hat functions free the
shape, and up to 32 values each has its own. All this gives stored weights their meaning, so it is
part of the file format.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.errors import Notice
from sbi_struct.model.base import BaseModel
from sbi_struct.model.levels import Levels
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.scaling import Scaler

_MOST_HATS = 32
_BLOCK = 64  # rows in each compiled call
_MOST_DISAGREEMENT = 0.05  # among the nets, about one probability


def _hats(levels: Levels) -> np.ndarray:
    """[value, hat], with the hats' peaks evenly spaced among the values."""
    size = len(levels.values)
    count = min(size, _MOST_HATS)
    gaps = np.linspace(0, count - 1, size)[:, None] - np.arange(count)
    return np.maximum(1 - np.abs(gaps), 0).astype(np.float32)


def with_levels(x: np.ndarray, discrete: Mapping[int, Levels], z: np.ndarray) -> np.ndarray:
    """For each row of z, a net's inputs: x, followed by these discrete coordinates."""
    parts = [np.broadcast_to(x, (len(z), x.shape[-1]))]
    for j, levels in discrete.items():
        cells = levels.cell_of(z[:, j])
        parts += [levels.centres[cells, None], _hats(levels)[cells]]
    return np.ascontiguousarray(np.hstack(parts), np.float32)


def continuous_part(model: BaseModel) -> ParameterSpace:
    """The space of the continuous parameters. Beside discrete ones it has no constraint."""
    space = model.space
    if not space.discrete:
        return space
    slices, labels = space.layout.slices, space.layout.labels
    prior = {k: v for k, v in model.prior.items() if labels[slices[k].start] not in space.levels}
    own = ParameterSpace(prior, None)
    return own if space.box is None else own.narrowed(np.delete(space.box, list(space.discrete), 1))


class _Given(NamedTuple):
    """What a classifier's net corrects."""

    baseline: Baseline  # for μ and σ
    centres: np.ndarray
    log_prior: np.ndarray
    hats: np.ndarray

    @classmethod
    def of(cls, baseline: Baseline, levels: Levels) -> "_Given":
        rest = levels.centres, np.log(levels.prior), _hats(levels)
        return cls(baseline, *(part.astype(np.float32) for part in rest))


def _log_probabilities(net: MLP, given: _Given, x: Array) -> Array:
    shift, stretch, w = jnp.split(net(x), [1, 2], -1)
    mu, log_sigma = given.baseline.location_and_log_scale(x, shift, stretch)
    c = given.centres
    normal = (c**2 - ((c - mu) * jnp.exp(-log_sigma)) ** 2) / 2
    return jax.nn.log_softmax(given.log_prior + normal + w @ given.hats.T)


def _log_score(net: MLP, given: _Given, x: Array, cells: Array) -> Array:
    found = _log_probabilities(net, given, x)
    return -jnp.where(cells[:, None] == np.arange(found.shape[1]), found, 0).sum(1).mean()


_compiled = jit(_log_probabilities)


@record("Classifier")
class Classifier(NamedTuple):
    """The nets for one discrete element, given the statistics and the elements before it."""

    nets: list[MLP]
    baseline: Baseline

    @classmethod
    def trained(
        cls,
        space: ParameterSpace,
        x: np.ndarray,
        z: np.ndarray,
        hidden: tuple[int, ...],
        size: int,
        train: Callable[..., tuple[MLP, pd.DataFrame]],
        rng: np.random.Generator,
    ) -> tuple[list["Classifier"], pd.DataFrame]:
        """One of `size` nets for each element, and their losses."""
        found, histories = [], []
        for i, (j, levels) in enumerate(space.discrete.items()):
            inputs = with_levels(x, _first(space, i), z)
            given = _Given.of(fit_baseline(inputs, z[:, [j]]), levels)
            sizes = [inputs.shape[1], *hidden, 2 + given.hats.shape[1]]
            data, nets = (inputs, levels.cell_of(z[:, j])), []
            for number in range(size):
                net, history = train(_log_score, MLP(sizes, rng), given, data)
                nets.append(net)
                histories.append(history.assign(parameter=space.z_layout.labels[j], net=number))
            found.append(cls(nets, given.baseline))
        return found, pd.concat(histories, ignore_index=True)

    def by_net(self, levels: Levels, x: np.ndarray) -> np.ndarray:
        """Log probabilities as [net, row of inputs, value]."""
        given = _Given.of(self.baseline, levels)
        each = [in_blocks(partial(_compiled, net, given), _BLOCK, x) for net in self.nets]
        return np.array(each, float)


def _first(space: ParameterSpace, count: int) -> dict[int, Levels]:
    return dict(islice(space.discrete.items(), count))


class DiscretePart:
    """p(k | x), as a distribution of the discrete coordinates of z. There may be none.

    Attributes:
        others: The positions of the continuous coordinates.
    """

    def __init__(
        self, space: ParameterSpace, classifiers: Sequence[Classifier], scaler: Scaler
    ) -> None:
        self._space, self._classifiers, self._scaler = space, classifiers, scaler
        self.others = np.delete(np.arange(space.dimension), list(space.discrete))

    def _factor(self, i: int, levels: Levels, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        """log p(k_i | x, earlier k) as [row of z, value]. Rows that are alike share the work."""
        x = with_levels(self._scaler(observed), _first(self._space, i), z)
        _, first, which = np.unique(x.view(f"V{x.strides[0]}").ravel(), True, True)
        each = self._classifiers[i].by_net(levels, x[first])
        return (special.logsumexp(each, 0) - np.log(len(each)))[which]

    def warnings(self, observed: np.ndarray, z: np.ndarray) -> list[str]:
        """Warn where the nets disagree about a probability, given some posterior draws z."""
        found: list[str] = []
        for i, (label, levels) in enumerate(self._space.levels.items()):
            x = with_levels(self._scaler(observed), _first(self._space, i), z[:_BLOCK])
            chances = np.exp(self._classifiers[i].by_net(levels, x)).mean(1)
            if (gaps := np.ptp(chances, axis=0)).max() > _MOST_DISAGREEMENT:
                own, value = chances[:, gaps.argmax()], levels.values[gaps.argmax()]
                message = (
                    f"The nets disagree about P({label} = {value:g}), from {own.min():.2f} to "
                    f"{own.max():.2f}, so few simulations are like these data and the probability "
                    "may be off by as much. Fit with more simulations, or use refine."
                )
                found.append(Notice("rough-probability", message))
        return found

    def draw(self, observed: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of z whose continuous coordinates are zero.

        The draws are stratified, so that each value's share is very near its probability.
        """
        z = np.zeros((count, self._space.dimension))
        for i, (j, levels) in enumerate(self._space.discrete.items()):
            below = np.exp(self._factor(i, levels, observed, z)).cumsum(1)
            uniform = (rng.permutation(count) + rng.random(count)) / count
            z[:, j] = levels.within((below < uniform[:, None] * below[:, -1:]).sum(1), rng)
        return z

    def log_density(self, observed: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Of the discrete coordinates, which within a cell follow the prior."""
        total = np.zeros(len(z))
        for i, (j, levels) in enumerate(self._space.discrete.items()):
            cells = levels.cell_of(z[:, j])
            total += self._factor(i, levels, observed, z)[np.arange(len(z)), cells]
            total -= np.log(levels.prior[cells]) + (z[:, j] ** 2 + np.log(2 * np.pi)) / 2
        return total

    def given(self, continuous: ParameterSpace, z: np.ndarray) -> ParameterSpace:
        """The continuous parameters' space, under the constraint at the discrete values of z."""

        def admitted(rows: np.ndarray) -> np.ndarray:
            whole = np.tile(z, (len(rows), 1))
            whole[:, self.others] = rows
            return self._space.admitted(whole)

        space = copy.copy(continuous)
        space.admitted, space.acceptance = admitted, self._space.acceptance
        return space
