"""The options of the estimators that train nets, and the schedule that those imply."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sbi_struct.core.options import check_between, check_count, check_widths
from sbi_struct.inference.estimator import MisfitOptions
from sbi_struct.networks.training import Loss, Schedule, train

_RATE = 1e-2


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

    def schedule(self, n: int) -> Schedule:
        """How to train on n simulations."""
        return Schedule.usual(n, self.batch_size, self.steps)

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
        usual = self.schedule(len(data[0]))
        schedule = replace(usual, stacked=stacked, weight_decay=share_of_decay * usual.weight_decay)
        if self.patience is not None:
            schedule = replace(schedule, patience=self.patience)
        if self.learning_rate != _RATE:
            schedule = replace(schedule, learning_rate=self.learning_rate)
        return train(
            loss, weights, context, data, self.validation, schedule, rng,
            label=label, progress=progress,
        )  # fmt: skip
