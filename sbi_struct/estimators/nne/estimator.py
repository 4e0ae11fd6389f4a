"""The `NNE` estimator and its fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_choice
from sbi_struct.core.seeds import generator
from sbi_struct.estimators.nne import head
from sbi_struct.estimators.nne.draws import draw
from sbi_struct.inference.amortized import AmortizedEstimator, AmortizedFit, Task
from sbi_struct.inference.fit import Fit
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.mlp import MLP
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches

_BATCH = 32
_predict, _predict_mean = jit(head.predict, static=1), jit(head.predict_mean, static=1)
_NO_SPREAD = (
    "head='mean' gives point estimates only, with no sd, interval or draws. Use the default "
    "head='full' for those."
)
_FORCED = (
    "The net places these data where the constraint forbids, so the draws were widened toward "
    "the prior and are not a posterior. Check the data against the model and its constraint."
)


@record("NNE")
@dataclass(frozen=True, kw_only=True)
class NNE(AmortizedEstimator):
    """A net from statistics to the posterior's mean and covariance (Wei and Jiang 2024).

    Args:
        head: "full" learns the covariance, "diagonal" the sds alone, "mean" the estimate alone.
        draws: Independent posterior draws in each result.
        ensemble: Nets to average; by default 4 up to 9,000 simulations, falling to 1 above 18,000.
        widths: Widths to try for the hidden layers, such as (32, 64, 128). The one with the
            lowest validation loss is kept.
        parameters: The names to estimate. The rest are integrated out under their prior.
        drop: A rule for corner datasets to leave out of training. It gets a DataFrame of
            statistics and returns True for each row to drop.
        hidden: Widths of the net's layers.
        steps: The most training steps; by default one for each 40 simulations, 1,000 to 20,000.
            With 18,000 simulations or fewer, one for each, 1,000 to 10,000.
        batch_size: Simulations in each step; by default 512, or with those few 128.
        learning_rate: The highest rate of the cosine schedule.
        validation: The share of simulations that is held out.
        patience: Validations without progress, of 40 in all, before training stops early; by
            default 8, or with those few 20.
    """

    head: Literal["full", "diagonal", "mean"] = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("head", self.head, ("full", "diagonal", "mean"))

    def _check(self, space: ParameterSpace) -> None:
        super()._check(space)
        if self.head == "diagonal" and len(space.elementwise[0]) < space.dimension:
            raise ModelError(
                "head='diagonal' gives wrong sds under a joint prior such as MultivariateNormal "
                "or Dirichlet. Use the default head='full'."
            )

    def _task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task:
        def build(hidden: tuple[int, ...], rng: np.random.Generator) -> MLP:
            return MLP([x.shape[1], *hidden, head.outputs(self.head, space.dimension)], rng)

        values = space.values_of(z)
        if self.head == "mean":
            spread = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0)
            return Task(build, head.Loss(head.mean_loss, (space, tuple(spread))), (x, values))
        data = x, z.astype(np.float32), values
        return Task(build, head.Loss(head.posterior_loss, (space,)), data)

    def assemble(self, model: BaseModel, **parts: Any) -> Fit:
        return NNEFit(self, model, **parts)


class NNEFit(AmortizedFit):
    def __init__(self, estimator: NNE, model: BaseModel, **parts: Any) -> None:
        super().__init__(estimator, model, **parts)
        predict = _predict_mean if estimator.head == "mean" else _predict
        self._predict = partial(predict, self.reported.space)

    def answers(
        self,
        observed: np.ndarray,
        seeds: Sequence[int],
        covariance: np.ndarray | None,
        progress: bool,
    ) -> list[Answer]:
        space, x = self.reported.space, self._scaler(observed)
        predicted = [
            map_batches(partial(self._predict, net, self._baseline), [x], _BATCH)
            for net in self._nets
        ]
        if self.estimator.head == "mean":
            unknown = np.full((len(space.layout),) * 2, np.nan)
            return [Answer(mean, unknown, warnings=[_NO_SPREAD]) for mean in np.mean(predicted, 0)]
        # Averaging removes the nets' disagreement from the error, so it is not added to the sd.
        mean = np.mean([one.mean for one in predicted], 0)
        predicted = [one._replace(mean=mean) for one in predicted]
        answers, count = [], self.estimator.draws
        for row, seed in enumerate(seeds):
            rng, each = generator(seed, "draws"), -(-count // len(predicted))
            parts = [
                draw(space, jax.tree.map(lambda part, row=row: part[row], one), each, rng)
                for one in predicted
            ]
            z, density, forced = zip(*parts, strict=True)
            # Interleaved, so that any stretch of the draws holds every net's.
            pooled = np.stack(z, 1).reshape(1, -1, space.dimension)[:, :count]
            stats = {"lp": np.stack(density, 1).reshape(1, -1)[:, :count]}
            warnings = [_FORCED] * any(forced)
            answers.append(Answer.from_z(space, pooled, sample_stats=stats, warnings=warnings))
        return answers
