"""The `NPE` estimator."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.core.options import check_choice, check_count
from sbi_struct.estimators.npe.fit import NPEFit
from sbi_struct.inference.amortized import AmortizedEstimator, Design, Task
from sbi_struct.inference.neural import TrainingSet
from sbi_struct.model.base import BaseModel
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mixture import Mixture
from sbi_struct.networks.scaling import plain_scaler
from sbi_struct.networks.training import Schedule

_COMPONENTS = 8
_MANY_STATISTICS = 32
_LEAST_STEPS = 3000  # the weights of separate modes are slower to learn than a mean and sd


@record("NPE")
@dataclass(frozen=True, kw_only=True)
class NPE(AmortizedEstimator):
    """A net from statistics to the whole posterior density, for skewed and multimodal ones.

    Args:
        head: "mixture" of skewed normals, or a spline "flow".
        components: Of the mixture; by default 8, or 4 with more than 32 statistics.

    The other options are those of `NNE`, except that `steps` is by default at least 3,000.
    """

    head: Literal["mixture", "flow"] = "mixture"
    components: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("head", self.head, ("mixture", "flow"))
        if self.components is not None:
            check_count("components", self.components)
            if self.head != "mixture":
                raise ValueError("components has an effect only with head='mixture'.")

    def usual_schedule(self, n: int) -> Schedule:
        usual = super().usual_schedule(n)
        return replace(usual, steps=max(usual.steps, _LEAST_STEPS))

    def _designs(self, sample: TrainingSet) -> list[Design]:
        """Normal scores bend the linear relations that many statistics tend to have."""
        usual = super()._designs(sample)
        if sample.statistics.shape[1] <= _MANY_STATISTICS:
            return usual
        plain = plain_scaler(sample.screen.scaler, sample.statistics)
        if self.widths is None and self.hidden == NPE.hidden:
            return [*usual, Design(tuple(2 * width for width in self.hidden), plain)]
        return [*usual, *(one._replace(scaler=plain) for one in usual)]

    def _task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task:
        components = _COMPONENTS // (1 + (x.shape[1] > _MANY_STATISTICS))  # as two nets are trained

        def build(hidden: tuple[int, ...], rng: np.random.Generator) -> Any:
            sizes = [x.shape[1], *hidden]
            if self.head == "mixture":
                return Mixture(sizes, space.dimension, self.components or components, rng)
            from sbi_struct.networks.flow import Flow  # slow to import

            return Flow.start(sizes, space.dimension, rng)

        warm_up = _plain_loss if self.head == "mixture" else None
        return Task(build, _loss, (x, z.astype(np.float32)), warm_up)

    def assemble(self, model: BaseModel, **parts: Any) -> NPEFit:
        return NPEFit(self, model, **parts)


def _loss(net: Any, baseline: Baseline, x: Array, z: Array) -> Array:
    return -net.log_density(baseline, x, z).mean()


def _plain_loss(net: Mixture, baseline: Baseline, x: Array, z: Array) -> Array:
    return -net.log_density(baseline, x, z, plain=True).mean()
