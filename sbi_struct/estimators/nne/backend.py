"""Estimates and draws from a fitted `NNE`."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.devices import widened
from sbi_struct.core.errors import Notice
from sbi_struct.core.seeds import generator
from sbi_struct.core.types import Function
from sbi_struct.estimators.nne import departures, outputs
from sbi_struct.inference.amortized import (
    FORBIDDEN,
    LEAST_ADMITTED,
    AmortizedBackend,
    admitted_draws,
)
from sbi_struct.inference.backend import Batch
from sbi_struct.inference.discrete import with_levels
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_BATCH = 48  # a multiple of a matrix product's tiles, so that no row is rounded otherwise
_MOST_TRIES = 50  # for each draw that is matched, where the constraint refuses most
_LEAST_MATCHED = 400  # draws, for a value of the discrete parameters that needs fewer
_predict, _predict_mean = jit(outputs.predict, static=1), jit(outputs.predict_mean, static=1)
_NO_SPREAD = Notice(
    "no-spread",
    "head='mean' gives point estimates only, with no sd, interval or draws. Use the default "
    "head='full' for those.",
)

Draws = tuple[np.ndarray, np.ndarray]  # z, and its log density up to a constant


@partial(jit, static=1)
def _shape_loss(space: ParameterSpace, net: MLP, baseline: Baseline, x: Array, z: Array) -> Array:
    return outputs.predict(space, net, baseline, x).shape.loss(z)


class NNEBackend(AmortizedBackend):
    def net_answers(self, batch: Batch) -> list[Answer]:
        space, x, count = self.reported.space, self.scaler(batch.observed), self.estimator.draws
        rngs = [generator(seed, "draws") for seed in batch.seeds]
        if self.estimator.head == "mean":
            means = np.mean(self._outputs(_predict_mean, x), 0)
            unknown = np.full((len(space.layout),) * 2, np.nan)
            return [Answer(mean, unknown, warnings=[_NO_SPREAD]) for mean in means]
        if space.discrete:
            found = list(map(self._joint_draws, batch.observed, rngs))
        else:
            pairs = zip(self._predictions(x), rngs, strict=True)
            found = [self._pooled(space, predicted, count, rng) for predicted, rng in pairs]
        return [
            Answer.none(space, FORBIDDEN)
            if one is None
            else Answer.from_z(space, one[0][None], sample_stats={"lp": one[1][None]})
            for one in found
        ]

    def draws_of(self, net: MLP, x: Array, normal: Array, uniform: Array) -> Array:
        skew, root = outputs.predict(self.continuous, net, self.baseline, x[None]).shape
        return skew.bend(normal @ root[0].T)

    def log_density_of_net(self, net: MLP, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return -in_blocks(partial(_shape_loss, self.continuous, net, self.baseline), 1024, x, z)

    def _outputs(self, predict: Function, x: np.ndarray) -> list[Any]:
        each = [partial(predict, self.continuous, net, self.baseline) for net in self.nets]
        return [map_batches(one, [x], widened(_BATCH)) for one in each]

    def _predictions(self, x: np.ndarray) -> list[list[outputs.Prediction]]:
        """For each row of inputs, that of each net."""
        predicted = self._outputs(_predict, x)
        # Averaging removes the nets' disagreement from the error, so it is not added to the sd.
        mean = np.mean([one.mean for one in predicted], 0)
        predicted = [one._replace(mean=mean) for one in predicted]
        return [
            jax.tree.map(lambda part, i=i: np.array(part[i], float), predicted)
            for i in range(len(x))
        ]

    def _joint_draws(self, observed: np.ndarray, rng: np.random.Generator) -> Draws | None:
        """Draws of the discrete parameters, and then of the others given each of their values."""
        space, count = self.reported.space, self.estimator.draws
        z = self.discrete.draw(observed, count, rng)
        lp = self.discrete.log_density(observed, z)
        if self.nets:
            cases, which = np.unique(space.centred(z), axis=0, return_inverse=True)
            x = with_levels(self.scaler(observed), space.discrete, cases)
            for i, predicted in enumerate(self._predictions(x)):
                rows, given = (
                    np.flatnonzero(which == i),
                    self.discrete.given(self.continuous, cases[i]),
                )
                found = self._pooled(given, predicted, max(len(rows), _LEAST_MATCHED), rng)
                own, own_lp = (np.nan, np.nan) if found is None else (p[: len(rows)] for p in found)
                z[np.ix_(rows, self.discrete.others)], lp[rows] = own, lp[rows] + own_lp
        allowed = np.flatnonzero(np.isfinite(lp) & space.admitted(z))
        if len(allowed) < LEAST_ADMITTED * count:
            return None
        return z[np.resize(allowed, count)], lp[np.resize(allowed, count)]

    def _pooled(
        self,
        space: ParameterSpace,
        predicted: list[outputs.Prediction],
        count: int,
        rng: np.random.Generator,
    ) -> Draws | None:
        """An equal share of the draws from each net's prediction for one dataset."""
        parts = [self._draws(space, one, -(-count // len(predicted)), rng) for one in predicted]
        if len(found := [part for part in parts if part is not None]) < len(parts):
            return None
        # Interleaved, so that any stretch of the draws holds every net's.
        z, lp = (np.stack(part, 1) for part in zip(*found, strict=True))
        return z.reshape(-1, z.shape[-1])[:count], lp.ravel()[:count]

    def _draws(
        self,
        space: ParameterSpace,
        prediction: outputs.Prediction,
        count: int,
        rng: np.random.Generator,
    ) -> Draws | None:
        """Draws from one net's prediction that meet the constraint."""
        (skew, root), mean, sd = prediction

        def normals(n: int) -> np.ndarray:
            return rng.standard_normal((n, space.dimension)) @ root.T

        normal = normals(count)
        if (share := space.admitted(skew.bend(normal)).mean()) < 0.9:
            normal = normals(int(count / max(share, 1 / _MOST_TRIES)))
        skew = departures.matched(space, skew, normal, mean, sd)
        z, _ = admitted_draws(space, count, skew.bend(normal), lambda: skew.bend(normals(count)))
        if z is None:
            return None
        normal, log_slope = skew.straighten(z)
        return z, np.sum(log_slope - (normal @ np.linalg.inv(root).T) ** 2 / 2, 1)
