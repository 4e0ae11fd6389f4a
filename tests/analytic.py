"""Estimators that know the exact posterior, so that checks and reports need no training."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from known import quietly

import sbi_struct as ss


@dataclass(frozen=True, kw_only=True)
class Exact(ss.Estimator):
    """A subclass gives `draw`, which ignores the bounds of any uniform prior."""

    draws: int = 1000

    def train(self, model, simulations, rng):
        return simulations.statistics.mean()  # unused, but it shows which simulations a fit had

    def estimate(self, model, trained, observed, rng):
        values, (low, high) = self.draw(model, observed.to_numpy(), rng), model.space.bounds
        values = values[((low < values) & (values < high)).all(1)]
        return pd.DataFrame(values, columns=model.space.layout.labels)

    def of(self, model, simulations=300, seed=0):
        return quietly(self.fit, model, simulations, seed)


@dataclass(frozen=True, kw_only=True)
class Linear(Exact):
    """The statistics are normal about `loadings` @ parameters. Priors are uniform or N(0, 1)."""

    loadings: np.ndarray
    covariance: np.ndarray

    def draw(self, model, y, rng):
        weighted = np.linalg.solve(self.covariance, self.loadings).T
        prior = [isinstance(one, dist.Normal) for one in model.prior.values()]
        V = np.linalg.inv(weighted @ self.loadings + np.diag(prior))
        return rng.multivariate_normal(V @ weighted @ y, V, self.draws)


@dataclass(frozen=True, kw_only=True)
class NormalSample(Exact):
    """For `known.normal`, whose first two statistics, the mean and sd, are sufficient."""

    n: int = 100

    def draw(self, model, y, rng):
        sigma = y[1] * np.sqrt(self.n / rng.chisquare(self.n - 2, self.draws))
        return np.column_stack([rng.normal(y[0], sigma / self.n**0.5), sigma])
