"""The options of `NNE`, and what it trains. `method.py` has the paper's equations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError, quoted
from sbi_struct.core.options import check_choice
from sbi_struct.estimators.nne import outputs
from sbi_struct.estimators.nne.backend import NNEBackend
from sbi_struct.inference.amortized import AmortizedEstimator, Nets, Task
from sbi_struct.inference.screening import Screen
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.mlp import MLP
from sbi_struct.networks.training import PartialLoss


@record("NNE")
@dataclass(frozen=True, kw_only=True)
class NNE(AmortizedEstimator):
    """Estimate with a net from statistics to the posterior's mean and covariance.

    This is the neural net estimator of Wei and Jiang (2024). Over simulations from the prior, a net
    learns the mean μ and covariance V of the parameters θ given the statistics, by minimizing the
    average of log det V + (θ - μ)' V⁻¹ (θ - μ). After `fit`, the net's answer takes milliseconds.

    Args:
        head: "full" learns the covariance, "diagonal" the sds alone, "mean" the estimate alone.
        draws: Independent posterior draws in each result.
        ensemble: Nets to average; by default 4 up to 9,000 simulations, falling to 2 above 12,000.
            For a discrete parameter it is 4 throughout.
        widths: Widths to try for the hidden layers, such as (32, 64, 128). The one with the
            lowest validation loss is kept.
        parameters: The names to estimate. The rest are integrated out under their prior.
        drop: A rule for corner datasets to leave out of training. It gets a DataFrame of
            statistics and returns True for each row to drop.
        robust: If the test casts doubt on the model, the statistics get errors whose sizes the
            data decides, which `diagnostics["discounts"]` of a result shows. False turns that off.
        tolerance: A statistic's name → the sd of an error that it is allowed, in its own units.
        untargeted: Names of statistics to hold out of the estimate, and show beside the model's.
        hidden: Widths of the net's layers.
        steps: The most training steps. By default they make eight passes over the simulations,
            within 1,000 to 7,000, and twice as many if the held-out loss still falls quickly. A
            small sample, of 18,000 simulations or fewer, gets one for each, from 1,000 to 10,000.
        batch_size: Simulations in each step. The default is 512, or 128 for a small sample, or
            1,024 from 100,000 simulations on.
        learning_rate: The highest rate of the cosine schedule. If it is left as it is, larger
            batches take up to three times that.
        validation: The share of simulations that is held out.
        patience: The held-out loss is measured 40 times, and training stops after this many
            without progress. The default is 8, or 20 for a small sample.

    Example:
        fit = ss.NNE().fit(model)
        print(fit.infer(data))
    """

    head: Literal["full", "diagonal", "mean"] = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("head", self.head, ("full", "diagonal", "mean"))

    def check(self, space: ParameterSpace) -> None:
        super().check(space)
        if self.head == "mean" and space.levels:
            raise ModelError(
                f"head='mean' gives no probabilities for the discrete {quoted(space.levels)}. Use "
                "the default head='full'."
            )
        if (
            self.head == "diagonal"
            and len(space.elementwise[0]) + len(space.levels) < space.dimension
        ):
            raise ModelError(
                "head='diagonal' gives wrong sds under a joint prior such as MultivariateNormal, "
                "Dirichlet or LKJ. Use the default head='full'."
            )

    def task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task:
        def build(hidden: tuple[int, ...], rng: np.random.Generator) -> MLP:
            return MLP([x.shape[1], *hidden, outputs.count(self.head, space.dimension)], rng)

        values = space.values_of(z)
        if self.head == "mean":
            spread = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0)
            return Task(build, PartialLoss(outputs.mean_loss, (space, tuple(spread))), (x, values))
        data = x, z.astype(np.float32), values
        return Task(build, PartialLoss(outputs.posterior_loss, (space,)), data)

    def make_backend(self, model: BaseModel, screen: Screen, trained: Nets) -> NNEBackend:
        return NNEBackend(self, model, screen, trained)
