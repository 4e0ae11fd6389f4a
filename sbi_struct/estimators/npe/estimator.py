"""The options of `NPE`, and what it trains. `method.py` has the paper's equation."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sbi_struct.core.codec import record
from sbi_struct.core.errors import ModelError
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.estimators.npe import departures, likelihood, method
from sbi_struct.estimators.npe.backend import NPEBackend, NPEFit
from sbi_struct.inference.amortized import FEW, AmortizedEstimator, Design, Nets, Task
from sbi_struct.inference.backend import Tables
from sbi_struct.inference.screening import Screen
from sbi_struct.inference.training_set import TrainingSet
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.mixture import Mixture
from sbi_struct.networks.training import Schedule

_COMPONENTS = 8
_LEAST_STEPS = 3000  # the weights of separate modes are slower to learn than a mean and sd


@record("NPE")
@dataclass(frozen=True, kw_only=True)
class NPE(AmortizedEstimator):
    """Estimate with a net from statistics to the whole posterior density.

    It suits posteriors that are skewed or have several modes. Over simulations from the prior, the
    net minimizes the average of -log φ(θ | statistics), which is Wei and Jiang's (2024) loss C3.

    Args:
        head: "mixture" of skewed normals, or a spline "flow".
        components: Of the mixture; by default 8, or 4 with more than 32 statistics.
        likelihood: Also learn the statistics' likelihood, and sample its posterior if that does
            better on held-out simulations. Each dataset then takes seconds. Verifying learns
            one near the data anyway, so this serves where `infer` cannot simulate.

    The other options are those of `NNE`, except that a small sample gets at least 3,000 `steps`.

    Example:
        result = ss.NPE().fit(model).infer(data)
        result.log_prob({"mu": 0.5, "sigma": 1.0})
    """

    fit_class = NPEFit

    head: Literal["mixture", "flow"] = "mixture"
    components: int | None = None
    likelihood: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("head", self.head, ("mixture", "flow"))
        if self.components is not None:
            check_count("components", self.components)
            if self.head != "mixture":
                raise ValueError("components has an effect only with head='mixture'.")
        check_choice("likelihood", self.likelihood, (None, False, True))
        if self.likelihood and (self.parameters or self.drop):
            raise ValueError(
                "likelihood=True needs every parameter and every simulation. Leave it out, or "
                "leave out parameters and drop."
            )

    def check(self, space: ParameterSpace) -> None:
        super().check(space)
        if self.likelihood and space.discrete:
            raise ModelError("likelihood=True cannot sample a discrete parameter. Leave it out.")

    def takes_sizes(self) -> bool:
        return not self.likelihood

    def schedule(self, n: int) -> Schedule:
        usual = super().schedule(n)
        return (
            usual if self.steps or n > FEW else replace(usual, steps=max(usual.steps, _LEAST_STEPS))
        )

    def designs(self, sample: TrainingSet) -> list[Design]:
        by_default = self.widths is None and self.hidden == NPE.hidden
        return departures.with_plain_scaling(super().designs(sample), sample, wider=by_default)

    def task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task:
        two_nets = x.shape[1] > departures.MANY_STATISTICS
        components = _COMPONENTS // 2 if two_nets else _COMPONENTS

        def build(hidden: tuple[int, ...], rng: np.random.Generator) -> method.Density:
            sizes = [x.shape[1], *hidden]
            if self.head == "mixture":
                return Mixture(sizes, space.dimension, self.components or components, rng)
            from sbi_struct.networks.flow import Flow  # slow to import

            return Flow.start(sizes, space.dimension, rng)

        warm_up = departures.warm_up_loss if self.head == "mixture" else None
        return Task(build, method.loss, (x, z.astype(np.float32)), warm_up)

    def trained_nets(
        self, model: BaseModel, sample: TrainingSet, z: np.ndarray, seed: int, progress: bool
    ) -> tuple[Nets, Tables]:
        if not self.likelihood:
            return super().trained_nets(model, sample, z, seed, progress)
        sample, held_out = likelihood.split(sample, seed)
        nets, tables = super().trained_nets(model, sample, sample.z[sample.ok], seed, progress)
        rivals = likelihood.trained_likelihoods(sample, self.hidden, self.train, seed, progress)
        alone = NPEBackend(self, model, sample.screen, nets)
        best, tables["likelihood"] = likelihood.chosen(alone, rivals, held_out)
        return nets._replace(likelihood=best), tables

    def make_backend(self, model: BaseModel, screen: Screen, trained: Nets) -> NPEBackend:
        kind = NPEBackend if trained.likelihood is None else likelihood.LikelihoodBackend
        return kind(self, model, screen, trained)
