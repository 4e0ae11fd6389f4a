"""What NNE and NPE share: nets from statistics to a posterior, which need no sampler."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbi_struct.core.options import check_count, check_memory, check_widths
from sbi_struct.core.seeds import generator
from sbi_struct.inference.estimator import Found
from sbi_struct.inference.fit import Fit
from sbi_struct.inference.neural import NeuralEstimator, TrainingSet
from sbi_struct.inference.screening import Screen, dropped
from sbi_struct.model.base import BaseModel
from sbi_struct.model.marginal import columns, marginal
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, fit_baseline
from sbi_struct.networks.scaling import Scaler
from sbi_struct.networks.training import Loss, Schedule
from sbi_struct.simulation.simulations import Simulations

_ENSEMBLE_ROWS, _LARGEST_ENSEMBLE = 36_000, 4
_FEW = 18_000
_WARM_UP_STEPS = 1500
_CORNER = (
    "These data meet the rule in drop, so the net was trained on nothing like them and the "
    "estimates should not be quoted. Fit again without the rule."
)


class Task(NamedTuple):
    """What an estimator trains."""

    build: Callable[[tuple[int, ...], np.random.Generator], Any]  # a net with these hidden widths
    loss: Loss
    data: tuple[np.ndarray, ...]
    # Of a simpler density, which an untrained net gives. With few simulations it is fitted first,
    # and kept if the net cannot improve on it.
    warm_up: Loss | None = None


class Design(NamedTuple):
    hidden: tuple[int, ...]
    scaler: Scaler


@dataclass(frozen=True, kw_only=True)
class AmortizedEstimator(NeuralEstimator):
    draws: int = 4000
    ensemble: int | None = None
    widths: Sequence[int] | None = None
    parameters: Sequence[str] | None = None
    drop: Callable[[pd.DataFrame], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("draws", self.draws, least=100)
        if self.ensemble is not None:
            check_count("ensemble", self.ensemble)
        if self.widths is not None:
            object.__setattr__(self, "widths", check_widths("widths", self.widths))
        if self.parameters is not None:
            names = [self.parameters] if isinstance(self.parameters, str) else list(self.parameters)
            if not names or not all(isinstance(name, str) for name in names):
                raise ValueError(f"parameters must list one or more names; got {names!r}.")
            object.__setattr__(self, "parameters", tuple(names))
        if self.drop is not None and not callable(self.drop):
            raise ValueError(f"drop must be a function of the statistics; got {self.drop!r}.")

    @abstractmethod
    def _task(self, space: ParameterSpace, x: np.ndarray, z: np.ndarray) -> Task: ...

    def _check(self, space: ParameterSpace) -> None:
        """Refuse what cannot work, before anything is simulated."""
        check_memory("draws", self.draws, 64 * space.dimension)

    def usual_schedule(self, n: int) -> Schedule:
        """On few simulations Muon overfits, where many small steps of Adam generalize."""
        if n > _FEW:
            return super().usual_schedule(n)
        return Schedule(int(np.clip(n, 1000, 10_000)), 128, self.learning_rate, 2000 / n, 20)

    def _designs(self, sample: TrainingSet) -> list[Design]:
        """Those among which the validation loss chooses."""
        shapes = [(width,) * len(self.hidden) for width in self.widths or ()] or [self.hidden]
        return [Design(hidden, sample.screen.scaler) for hidden in shapes]

    def learn(
        self, model: BaseModel, simulations: int | Simulations | None, seed: int, progress: bool
    ) -> Found:
        space, name = marginal(model, self.parameters).space, type(self).__name__
        rng = generator(seed, name.lower())
        self._check(space)
        sample = self.training_set(
            model, simulations, seed, progress, drop=self.drop, unknowns=space.dimension
        )
        z = sample.z[sample.ok][:, columns(model.space.z_layout, space.z_layout)]

        def prepared(design: Design) -> tuple[Design, Task, Baseline]:
            x = design.scaler(sample.statistics)
            return design, self._task(space, x, z), fit_baseline(x, z)

        def train(given: Any, rng: Any, order: Any) -> tuple[Any, pd.DataFrame]:
            design, task, baseline = given
            net, label = task.build(design.hidden, rng), f"Training {name}"
            stages, rest = [], (baseline, task.data)
            if task.warm_up is not None and len(z) <= _FEW:
                brief = replace(self, steps=_WARM_UP_STEPS)
                stages.append(
                    brief.train(task.warm_up, net, *rest, deepcopy(order), label, progress)
                )
                net = stages[0][0]
            stages.append(self.train(task.loss, net, *rest, order, label, progress))
            return min(stages, key=lambda stage: stage[1]["validation"].min())

        designs, tables = self._designs(sample), {}
        if len(designs) == 1 and self.widths is None:
            best = prepared(designs[0])
            members = [train(best, rng, rng)]
        else:
            order = generator(seed, "widths")  # so that all are judged on the same simulations
            tried = [train(prepared(design), rng, deepcopy(order)) for design in designs]
            losses = np.array([history["validation"].min() for _, history in tried])
            best, members = prepared(designs[losses.argmin()]), [tried[losses.argmin()]]
            choice = {"validation": losses, "chosen": [one is best[0] for one in designs]}
            choice["plain"] = [one.scaler is not sample.screen.scaler for one in designs]
            widths = pd.Index([one.hidden[0] for one in designs], name="width")
            tables["widths"] = pd.DataFrame(choice, widths)
        size = self.ensemble or int(np.clip(_ENSEMBLE_ROWS // len(z), 1, _LARGEST_ENSEMBLE))
        members += [train(best, rng, rng) for _ in range(size - 1)]
        (design, _, baseline), (nets, histories) = best, zip(*members, strict=True)
        tables["training"] = pd.concat(
            [history.assign(net=i) for i, history in enumerate(histories)], ignore_index=True
        )
        parts = {"screen": sample.screen, "nets": list(nets), "baseline": baseline}
        return parts | {"scaler": design.scaler}, tables


class AmortizedFit(Fit):
    estimator: Any
    takes_covariance = False

    def __init__(
        self,
        estimator: AmortizedEstimator,
        model: BaseModel,
        screen: Screen,
        nets: list[Any],
        baseline: Baseline,
        scaler: Scaler | None = None,
    ) -> None:
        super().__init__(estimator, model, screen)
        self.reported = marginal(model, estimator.parameters)
        self._nets, self._baseline, self._scaler = nets, baseline, scaler or screen.scaler

    @property
    def method(self) -> str:
        several = f", {len(self._nets)} nets" * (len(self._nets) > 1)
        return f"{type(self.estimator).__name__} ({self.estimator.head} head{several})"

    def support_warnings(self, observed: np.ndarray) -> list[str]:
        corner = dropped(self.estimator.drop, self.model, observed[None]).any()
        return [_CORNER] if corner else super().support_warnings(observed)
