"""The nets, and the moment map that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.estimators.moment_networks import departures, method
from sbi_struct.inference.matching.compiled import CompiledMap
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import (
    Noise,
    Stage,
    simulate_at_estimates,
)
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mlp import MLP

Tree = TypeVar("Tree")


@record("Member")
class MomentNet(NamedTuple):
    """g(beta), from a position to warped moments. Stacked, it holds the nets of all folds."""

    net: MLP
    baseline: Baseline
    centre: np.ndarray | float = 0.0  # of the positions
    unit: np.ndarray | float = 1.0

    def __call__(self, position: Array) -> Array:
        x = ((position - self.centre) / self.unit).astype(jnp.float32)
        return self.baseline.location(x, self.net(x))


def stacked(parts: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: jax.device_put(np.stack(arrays)), *parts)


def predictions(nets: MomentNet, positions: Array) -> Array:
    """[row, net, moment]."""
    return jax.vmap(MomentNet.__call__, (0, None), 1)(nets, positions)


def loss(nets: MLP, baselines: Baseline, x: Array, m: Array, fold: Array) -> Array:
    g = jax.vmap(lambda *parts: MomentNet(*parts)(x))(nets, baselines)
    return departures.joint_loss(method.losses(g, m, fold))


def surrogate(_: Coordinates, net: MomentNet, position: Array) -> Array:
    return net(position)


@dataclass(eq=False)
class NetMoments(CompiledMap):
    check_simulations: int

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, stage: Stage
    ) -> list[Noise]:
        (predicted, jacobians), count = self.linearize_at(positions), self.check_simulations
        if not count:
            assert given is not None
            pairs = zip(given, predicted, strict=True)
            return [Noise(S, S + departures.fold_error(g)) for S, g in pairs]
        noises = []
        for row, found in enumerate(simulate_at_estimates(self, positions, seeds, count, stage)):
            sampling = self.screen.sampled(found.covariance) if given is None else given[row]
            shift = departures.level_error(found.mean, predicted[row, 0])
            S = sampling + found.covariance / found.worked  # with the noise in that shift
            error, downweighting = departures.jacobian_error(S, jacobians[row])
            behind = found.worked if given is None else np.inf
            noises.append(Noise(sampling, S + error, found.warnings, shift, downweighting, behind))
        return noises
