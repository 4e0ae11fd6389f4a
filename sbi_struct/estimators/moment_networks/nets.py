"""The nets: one on all the simulations, and one without each fold."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.inference.gmm import whitener_of
from sbi_struct.inference.matching.at_estimate import (
    fewer_if,
    simulate_at_estimates,
    simulate_resamples,
)
from sbi_struct.inference.matching.compiled import CompiledMap
from sbi_struct.inference.matching.coordinates import Coordinates
from sbi_struct.inference.matching.moment_map import Noise
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.numerics.warp import Warp

_MARGIN = 3.5  # of slopes over ripples; a direction needs 3 to count as resolved
_WIDEST = 0.1  # prior sds
_ROUNDS = 6


@record("Member")
class MomentNet(NamedTuple):
    net: MLP
    baseline: Baseline
    centre: Any = 0.0  # of the positions
    unit: Any = 1.0

    def __call__(self, position: Array) -> Array:
        x = ((position - self.centre) / self.unit).astype(jnp.float32)
        return self.baseline.location(x, self.net(x))


def stacked(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: jax.device_put(np.stack(arrays)), *parts)


def predictions(members: MomentNet, positions: Array) -> Array:
    """[row, member, moment]."""
    return jax.vmap(MomentNet.__call__, (0, None), 1)(members, positions)


def folds_loss(nets: MLP, baselines: Baseline, x: Array, y: Array, fold: Array) -> Array:
    """Log mean squared errors, so that a precise moment is not drowned by a noisy one.

    Folds count from 1, and member k never sees fold k.
    """
    predicted = jax.vmap(lambda *member: MomentNet(*member)(x))(nets, baselines)
    seen = (jnp.arange(len(predicted))[:, None] != fold).astype(jnp.float32)[..., None]
    errors = (seen * (predicted - y) ** 2).sum(1) / jnp.maximum(seen.sum(1), 1)
    return jnp.log(errors + 1e-12).mean()


def _surrogate(_: Coordinates, member: MomentNet, position: Array) -> Array:
    return member(position)


def _slope_error(covariance: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance that the nets' error in slope adds over one standard error, and a multiple.

    Optimal weights favour differences of nearly collinear statistics, which have almost no noise,
    and would match the nets' ripples there. With the multiple added, they leave those out.
    """
    # The limit grows with a moment's variance inflation, so uncorrelated ones keep their weights.
    own = np.diag(covariance)
    most = own * (own * np.sum(whitener_of(covariance) ** 2, 0) - 1).clip(0)
    ripples, doubt = slopes[1:] - slopes[0], np.zeros_like(covariance)
    multiple, least = _MARGIN**2 * len(covariance), np.eye(slopes.shape[2]) / _WIDEST**2
    for _ in range(_ROUNDS):  # since the standard errors depend on it in turn
        white = np.nan_to_num(whitener_of(covariance + doubt)) @ slopes[0]
        spread = np.linalg.inv(white.T @ white + least)
        error = np.mean(np.sum(ripples @ spread * ripples, 2), 0)
        doubt = np.diag(np.minimum(multiple * error, most))
    return doubt / multiple, doubt


class NetMoments(CompiledMap):
    """Fresh simulations at the estimate measure the nets' error there, which is then removed."""

    def __init__(
        self,
        model: BaseModel,
        screen: Screen,
        coordinates: Coordinates,
        members: MomentNet,
        warp: Warp,
        starts: int,
        fresh: int,
    ) -> None:
        super().__init__(coordinates, _surrogate, members, starts)
        self.model, self.screen, self.warp, self._fresh = model, screen, warp, fresh
        self.error_source = (
            f"the nets' level corrected by {fresh:,} simulations at the estimate"
            if fresh
            else "the nets' error as the folds show it"
        )

    def noise(
        self, positions: np.ndarray, seeds: Sequence[int], given: np.ndarray | None, rough: bool
    ) -> list[Noise]:
        predicted, slopes = self._linearized(positions)
        if not self._fresh:
            assert given is not None
            # The jackknife's factor, since the folds share most of their simulations.
            errors = (self.members - 2) * np.mean((predicted[:, 1:] - predicted[:, :1]) ** 2, 1)
            pairs = zip(given, errors.astype(float), strict=True)
            return [Noise(own, np.diag(error), 0 * error, []) for own, error in pairs]
        values, screen = self.coordinates.values_of(positions), self.screen
        count, noises = fewer_if(rough, self._fresh, screen), []
        for row, fresh in enumerate(
            simulate_at_estimates(self.model, screen, self.warp, values, seeds, count)
        ):
            sampling = screen.sampled(fresh.covariance) if given is None else given[row]
            error = fresh.covariance / fresh.worked
            tilt, doubt = _slope_error(sampling + error, slopes[row])
            shift = fresh.mean - predicted[row, 0]
            noises.append(Noise(sampling, error + tilt, shift, fresh.warnings, doubt))
        return noises

    def resample(self, position: np.ndarray, count: int, seed: int) -> np.ndarray:
        value = self.coordinates.values_of(position)
        return simulate_resamples(self.model, self.screen, value, count, seed)
