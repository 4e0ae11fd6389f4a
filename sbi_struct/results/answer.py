"""What an estimator says about one dataset, as plain arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.core.errors import Notice
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.sets import ConfidenceSets


class Clusters(Protocol):
    """How much data lies behind a covariance."""

    @property
    def clusters(self) -> float: ...

    @property
    def effective(self) -> np.ndarray:
        """The clusters that each statistic rests on in effect."""


@dataclass
class Answer:
    """A `Result` without its labels, which is all that a study keeps of a replication."""

    estimate: np.ndarray
    covariance: np.ndarray
    values: np.ndarray | None = None  # draws as [chain, draw, parameter], in the user's units
    z: np.ndarray | None = None  # the same draws in standard-normal coordinates
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    markov: bool = False  # whether the draws are Markov chains
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # printed under the table
    log_prob: Callable[[np.ndarray], np.ndarray] | None = None  # of rows of values
    given: np.ndarray | None = None  # the user's covariance of the kept statistics, as it was used
    measured: Clusters | None = None  # behind it, if they are known
    p_value: float = np.nan  # of the J test, or of a posterior's specification test
    explained: np.ndarray | None = None  # the kept statistics, less a robust fit's large errors
    finishing: list[Callable[[], None]] = field(default_factory=list)  # the steps of `complete`
    discrete: list[int] = field(default_factory=list)  # whose intervals end on their own values
    sets: ConfidenceSets | None = None  # which give the intervals, if the fit is calibrated
    error: np.ndarray = field(default_factory=lambda: np.array(np.nan))  # numerical, in sds
    simulations: int = 0  # that were made for it
    simulated: tuple[np.ndarray, np.ndarray] | None = None  # z and statistics, to verify with
    # The fit's log likelihood of rows of statistics at rows of z, up to a term in the statistics.
    likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    supported: bool = False  # whether later simulations have come near the data
    refused: bool = False  # whether `infer` raises its warnings as an error
    # For point estimates:
    limits: np.ndarray | None = None  # [lower or upper, parameter], which intervals stop at
    replicas: np.ndarray | None = None  # whose quantiles are the intervals
    converged: bool = True

    @classmethod
    def from_z(cls, space: ParameterSpace, z: np.ndarray, **fields: Any) -> "Answer":
        """A posterior, from draws of z as [chain, draw, coordinate], and any `values`."""
        values = fields.pop("values") if "values" in fields else space.values_of(z)
        flat = values.reshape(-1, values.shape[-1])
        fields["discrete"] = [space.layout.labels.index(label) for label in space.levels]
        return cls(flat.mean(0), np.atleast_2d(np.cov(flat.T)), values, z, **fields)

    @classmethod
    def none(cls, space: ParameterSpace, *warnings: str) -> "Answer":
        """No estimate, and why."""
        size = len(space.layout)
        return cls(np.full(size, np.nan), np.full((size, size), np.nan), warnings=list(warnings))

    @classmethod
    def refusal(cls, space: ParameterSpace, reason: str) -> "Answer":
        """No estimate, for a reason that `infer` raises as an error."""
        return replace(cls.none(space, Notice("refused", reason)), refused=True)

    def complete(self) -> None:
        """Add the tables and warnings that studies skip."""
        while self.finishing:
            self.finishing.pop(0)()

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def intervals(self, levels: Sequence[float]) -> np.ndarray:
        """[level, lower or upper, parameter]. An empty set has NaN."""
        if self.sets is not None:
            return np.array([self.sets.ends(level) for level in levels])
        tails = (1 + np.outer(levels, [-1, 1])) / 2
        return self.quantiles(tails.ravel()).reshape(len(levels), 2, -1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """[level, parameter], from the draws or replicas, or else from a normal distribution."""
        if self.values is not None:
            ends = np.quantile(self.values, levels, axis=(0, 1))
            for j in self.discrete:
                ends[:, j] = np.quantile(self.values[..., j], levels, method="inverted_cdf")
            return ends
        ends = self.estimate + np.outer(special.ndtri(levels), self.sd)
        if self.replicas is not None:
            ends = np.where(np.isinf(self.sd), ends, np.quantile(self.replicas, levels, axis=0))
        return ends if self.limits is None else ends.clip(*self.limits)
