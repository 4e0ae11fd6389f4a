"""What an estimator says about one dataset, as plain arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbi_struct.model.space import ParameterSpace


@dataclass
class Answer:
    estimate: np.ndarray
    covariance: np.ndarray
    values: np.ndarray | None = None  # draws as [chain, draw, parameter], in the user's units
    scores: np.ndarray | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    markov: bool = False  # whether the draws are Markov chains
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def from_scores(cls, space: ParameterSpace, scores: np.ndarray, **fields: Any) -> "Answer":
        values = space.values_of(scores)
        flat = values.reshape(-1, values.shape[-1])
        return cls(flat.mean(0), np.atleast_2d(np.cov(flat.T)), values, scores, **fields)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """[level, parameter], from the draws or, without draws, from a normal distribution."""
        if self.values is None:
            return self.estimate + np.outer(special.ndtri(levels), self.sd)
        return np.quantile(self.values, levels, axis=(0, 1))
