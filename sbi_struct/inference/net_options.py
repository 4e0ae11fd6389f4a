"""The options of the estimators that train nets, and the schedule that those imply."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.options import check_between, check_count, check_widths
from sbi_struct.inference.estimator import MisfitOptions
from sbi_struct.networks.training import Loss, Schedule, train

_RATE = 1e-2
_MANY = 100_000  # simulations, from which fewer and longer steps are as accurate


@dataclass(frozen=True, kw_only=True)
class NetOptions(MisfitOptions):
    hidden: tuple[int, ...] = (64, 64, 64)
    steps: int | None = None
    batch_size: int | None = None
    learning_rate: float = _RATE
    validation: float = 0.1
    patience: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "hidden", check_widths("hidden", self.hidden))
        for name in ("steps", "batch_size", "patience"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_between("learning_rate", self.learning_rate, 0, np.inf)
        check_between("validation", self.validation, 0, 1)

    def least_decay(self) -> float:
        """A floor on weight decay, below which nets keep more of their random start."""
        return 0.1

    def may_pace(self) -> bool:
        """Whether the schedule is left to us, and the loss is a log likelihood."""
        return (self.steps, self.batch_size, self.learning_rate) == (None, None, _RATE)

    def usual_schedule(self, n: int) -> Schedule:
        """How to train on n simulations. Weight decay is a fixed prior, so it falls with n."""
        decay = max(1000 / n, self.least_decay())
        if n >= _MANY and self.may_pace():
            steps = int(np.clip(n / 120, 1000, 7000))
            return Schedule(steps, 1024, 3 * _RATE, decay / 2, muon=True, brisk=True, paced=True)
        steps = int(np.clip(n / 40, 1000, 20_000))
        return Schedule(steps, 512, self.learning_rate, decay, muon=True)

    def train(
        self,
        loss: Loss,
        weights: Any,
        context: Any,
        data: tuple[np.ndarray, ...],
        rng: np.random.Generator,
        label: str,
        progress: bool,
        stacked: bool = False,
        share_of_decay: float = 1.0,
    ) -> tuple[Any, pd.DataFrame]:
        """Run `networks.training.train` on the usual schedule, or with the user's options."""
        usual = self.usual_schedule(len(data[0]))
        usual = replace(usual, weight_decay=share_of_decay * usual.weight_decay)
        given = {name: getattr(self, name) for name in ("steps", "batch_size", "patience")}
        schedule = replace(usual, stacked=stacked, **{k: v for k, v in given.items() if v})
        return train(
            loss, weights, context, data, self.validation, schedule, rng,
            label=label, progress=progress,
        )  # fmt: skip
