"""Estimates and draws from a fitted `NNE`."""

from functools import partial

import jax
import numpy as np

from sbi_struct.core.compilation import jit
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.nne import departures, outputs
from sbi_struct.inference.amortized import FORBIDDEN, AmortizedFit, admitted_draws
from sbi_struct.inference.fit import Batch
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_BATCH = 32
_MOST_TRIES = 50  # for each draw that is matched, where the constraint refuses most
_predict, _predict_mean = jit(outputs.predict, static=1), jit(outputs.predict_mean, static=1)
_NO_SPREAD = (
    "head='mean' gives point estimates only, with no sd, interval or draws. Use the default "
    "head='full' for those."
)


class NNEFit(AmortizedFit):
    def posteriors(self, batch: Batch) -> list[Answer]:
        space, x = self.reported.space, self.scaler(batch.observed)
        predict = _predict_mean if self.estimator.head == "mean" else _predict
        predicted = [
            map_batches(partial(predict, space, net, self.baseline), [x], _BATCH)
            for net in self.nets
        ]
        if self.estimator.head == "mean":
            unknown = np.full((len(space.layout),) * 2, np.nan)
            return [Answer(mean, unknown, warnings=[_NO_SPREAD]) for mean in np.mean(predicted, 0)]
        # Averaging removes the nets' disagreement from the error, so it is not added to the sd.
        mean = np.mean([one.mean for one in predicted], 0)
        predicted = [one._replace(mean=mean) for one in predicted]
        return [
            self._answer(jax.tree.map(lambda part, i=i: np.array(part[i], float), predicted), seed)
            for i, seed in enumerate(batch.seeds)
        ]

    def _answer(self, predicted: list[outputs.Prediction], seed: int) -> Answer:
        """An equal share of the draws from each net's prediction for one dataset."""
        space, rng, count = self.reported.space, generator(seed, "draws"), self.estimator.draws
        parts = [self._draws(one, -(-count // len(predicted)), rng) for one in predicted]
        if len(found := [part for part in parts if part is not None]) < len(parts):
            return Answer.none(space, FORBIDDEN)
        # Interleaved, so that any stretch of the draws holds every net's.
        z, lp = (np.stack(part, 1) for part in zip(*found, strict=True))
        stats = {"lp": lp.reshape(1, -1)[:, :count]}
        return Answer.from_z(space, z.reshape(1, -1, z.shape[-1])[:, :count], sample_stats=stats)

    def _draws(
        self, prediction: outputs.Prediction, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Draws of z that meet the constraint, and their log density up to a constant."""
        space, ((skew, root), mean, sd) = self.reported.space, prediction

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
