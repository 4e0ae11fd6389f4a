"""The `NNE` estimator and its fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from sbi_struct._compile import jit
from sbi_struct.estimators.base import Fit
from sbi_struct.estimators.neural import NeuralEstimator
from sbi_struct.estimators.nne import head
from sbi_struct.estimators.nne.draws import draw
from sbi_struct.estimators.screening import Screen
from sbi_struct.model.errors import ModelError
from sbi_struct.model.model import BaseModel
from sbi_struct.model.options import check_choice, check_count, check_memory
from sbi_struct.model.seeds import generator
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.networks.mlp import MLP
from sbi_struct.results.answer import Answer
from sbi_struct.simulation.batching import map_batches
from sbi_struct.simulation.simulations import Simulations

_BATCH = 32
_NO_SPREAD = (
    "head='mean' gives point estimates only, with no sd, interval or draws. Use the default "
    "head='full' for those."
)
_FORCED = (
    "The net places these data where the constraint forbids, so the draws were widened toward "
    "the prior and are not a posterior. Check the data against the model and its constraint."
)


@dataclass(frozen=True, kw_only=True)
class NNE(NeuralEstimator):
    """A net from statistics to the posterior's mean and covariance (Wei and Jiang 2024).

    Args:
        head: "full" learns the covariance, "diagonal" the sds alone, "mean" the estimate alone.
        draws: Independent posterior draws in each result.
        hidden: Widths of the net's layers.
        steps: The most training steps; by default one for each 40 simulations, 1,000 to 20,000.
        batch_size: Simulations in each step.
        learning_rate: The highest rate of the cosine schedule.
        validation: The share of simulations that is held out.
        patience: Validations without progress, of 40 in all, before training stops early.
    """

    head: Literal["full", "diagonal", "mean"] = "full"
    draws: int = 4000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("head", self.head, ("full", "diagonal", "mean"))
        check_count("draws", self.draws, least=100)

    def _fit(
        self, model: BaseModel, simulations: int | Simulations | None, seed: int, progress: bool
    ) -> Fit:
        space = model._space
        check_memory("draws", self.draws, 64 * space.dimension)
        if self.head == "diagonal" and len(space.elementwise[0]) < space.dimension:
            raise ModelError(
                "head='diagonal' gives wrong sds under a joint prior such as MultivariateNormal "
                "or Dirichlet. Use the default head='full'."
            )
        sample = self._training_set(model, simulations, seed, progress)
        x, scores = sample.screen.scaler(sample.statistics), sample.scores[sample.ok]
        values, rng = space.values_of(scores), generator(seed, "nne")
        net = MLP([x.shape[1], *self.hidden, head.outputs(self.head, space.dimension)], rng)
        baseline = fit_baseline(x, scores)
        data: tuple[np.ndarray, ...]
        if self.head == "mean":
            spread = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0)
            loss, data = partial(head.mean_loss, space, spread), (x, values)
        else:
            loss, data = partial(head.posterior_loss, space), (x, scores.astype(np.float32), values)
        net, history = self._train(loss, net, baseline, data, rng, "Training NNE", progress)
        return _NNEFit(self, model, sample.screen, net, baseline, history)


class _NNEFit(Fit):
    estimator: NNE
    _takes_covariance = False

    def __init__(
        self,
        estimator: NNE,
        model: BaseModel,
        screen: Screen,
        net: MLP,
        baseline: Baseline,
        history: pd.DataFrame,
    ) -> None:
        super().__init__(estimator, model, screen, {"training": history})
        self._net, self._baseline = net, baseline
        predict: Any = head.predict_mean if estimator.head == "mean" else head.predict
        self._predict = jit(partial(predict, model._space))

    @property
    def _method(self) -> str:
        return f"NNE ({self.estimator.head} head)"

    def _answers(
        self,
        observed: np.ndarray,
        seeds: Sequence[int],
        covariance: np.ndarray | None,
        progress: bool,
    ) -> list[Answer]:
        space, predict = self.model._space, partial(self._predict, self._net, self._baseline)
        predicted = map_batches(predict, [self._screen.scaler(observed)], _BATCH)
        if self.estimator.head == "mean":
            unknown = np.full((len(space.layout),) * 2, np.nan)
            return [Answer(estimate, unknown, warnings=[_NO_SPREAD]) for estimate in predicted]
        answers = []
        for row, seed in enumerate(seeds):
            prediction = jax.tree.map(lambda part, row=row: part[row], predicted)
            scores, density, forced = draw(
                space, prediction, self.estimator.draws, generator(seed, "draws")
            )
            fields = {"sample_stats": {"lp": density[None]}, "warnings": [_FORCED] * forced}
            answers.append(Answer.from_scores(space, scores[None], **fields))
        return answers
