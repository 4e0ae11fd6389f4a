"""Estimates and draws from a fitted `NNE`."""

from functools import partial
from typing import Any

import jax
import numpy as np

from sbi_struct.core.compilation import jit
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.nne import departures, outputs
from sbi_struct.inference.amortized import FORBIDDEN, AmortizedFit, admitted_draws
from sbi_struct.inference.fit import Batch
from sbi_struct.inference.misfit.denoising import Denoised
from sbi_struct.numerics.skew import Skew
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_BATCH, _DENOISED_BATCH = 32, 512
_MOST_TRIES = 50  # for each draw that is matched, where the constraint refuses most
_predict, _predict_mean = jit(outputs.predict, static=1), jit(outputs.predict_mean, static=1)
_NO_SPREAD = (
    "head='mean' gives point estimates only, with no sd, interval or draws. Use the default "
    "head='full' for those."
)


class NNEFit(AmortizedFit):
    def posteriors(self, batch: Batch) -> list[Answer]:
        predicted = self._predictions(batch.observed, _BATCH)
        return [
            self._answer(jax.tree.map(lambda part, i=i: part[i : i + 1], predicted), seed)
            for i, seed in enumerate(batch.seeds)
        ]

    def denoised_posterior(
        self, denoised: Denoised, seed: int, covariance: np.ndarray | None, progress: bool
    ) -> Answer:
        return self._answer(self._predictions(denoised.shuffled(seed), _DENOISED_BATCH), seed)

    def _predictions(self, statistics: np.ndarray, size: int) -> list[Any]:
        """Each net's prediction for each row of statistics."""
        space, x = self.reported.space, self.scaler(statistics)
        predict = _predict_mean if self.estimator.head == "mean" else _predict
        predicted = [
            map_batches(partial(predict, space, net, self.baseline), [x], size) for net in self.nets
        ]
        if self.estimator.head != "mean":
            # Averaging removes the nets' disagreement from the error, so it is not added to the sd.
            mean = np.mean([one.mean for one in predicted], 0)
            predicted = [one._replace(mean=mean) for one in predicted]
        return jax.tree.map(partial(np.asarray, dtype=float), predicted)

    def _answer(self, predicted: list[Any], seed: int) -> Answer:
        """An equal share of the draws from each net's predictions for one dataset."""
        space, rng, count = self.reported.space, generator(seed, "draws"), self.estimator.draws
        if self.estimator.head == "mean":
            unknown = np.full((len(space.layout),) * 2, np.nan)
            return Answer(np.mean(predicted, (0, 1)), unknown, warnings=[_NO_SPREAD])
        parts = [self._draws(one, -(-count // len(predicted)), rng) for one in predicted]
        if len(found := [part for part in parts if part is not None]) < len(parts):
            return Answer.none(space, FORBIDDEN)
        # Interleaved, so that any stretch of the draws holds every net's.
        z, lp = (np.stack(part, 1) for part in zip(*found, strict=True))
        stats = {"lp": lp.reshape(1, -1)[:, :count]} if lp.size else {}
        return Answer.from_z(space, z.reshape(1, -1, z.shape[-1])[:, :count], sample_stats=stats)

    def _draws(
        self, prediction: outputs.Prediction, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Draws of z that meet the constraint, from the prediction's rows in turn.

        If there is one row, they come with their log density up to a constant.
        """
        space, ((skew, root), means, sds) = self.reported.space, prediction

        def for_draws(part: Any, n: int) -> np.ndarray:
            return part[0] if len(part) == 1 else part[np.arange(n) % len(part)]

        def normals(n: int) -> np.ndarray:
            normal, roots = rng.standard_normal((n, space.dimension)), for_draws(root, n)
            return normal @ roots.T if len(root) == 1 else np.einsum("nij,nj->ni", roots, normal)

        normal, shape = normals(count), Skew(*(for_draws(part, count) for part in skew))
        if (share := space.admitted(shape.bend(normal)).mean()) < 0.9:
            normal = normals(int(count / max(share, 1 / _MOST_TRIES)))
            shape = Skew(*(for_draws(part, len(normal)) for part in skew))
        mean, sd = means.mean(0), np.sqrt(np.mean(sds**2, 0) + means.var(0))
        shape = departures.matched(space, shape, normal, mean, sd)
        more = count if len(root) == 1 else len(normal)
        z, _ = admitted_draws(space, count, shape.bend(normal), lambda: shape.bend(normals(more)))
        if z is None or len(root) > 1:
            return None if z is None else (z, np.zeros(0))
        normal, log_slope = shape.straighten(z)
        return z, np.sum(log_slope - (normal @ np.linalg.inv(root[0]).T) ** 2 / 2, 1)
