"""What lies behind a result or a study."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sbi_struct.model.base import BaseModel


@dataclass(frozen=True, eq=False)
class Provenance:
    """What a report prints in order to say how it was made, and what repeats it.

    It holds no fit, whose compiled programs a list of results would keep alive.
    """

    estimator: object  # a dataclass of options
    model: BaseModel
    steps: dict[str, str]  # the seeds and budgets, in words
    rebuild: Callable[[], Any]  # gives the `Fit` again
    seed: int  # of the last step
    covariance: object = None  # as the user gave it

    def then(self, step: str, words: str) -> "Provenance":
        return replace(self, steps=self.steps | {step: words})
