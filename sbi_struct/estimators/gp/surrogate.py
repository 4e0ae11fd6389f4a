"""The surrogate of the statistics: their means, their noise, and where simulations fail."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import in_blocks, jit
from sbi_struct.core.types import Function
from sbi_struct.estimators.gp import departures, method
from sbi_struct.estimators.gp.design import Design
from sbi_struct.numerics.feasible import FeasibleRegion, Rows, feasible_region
from sbi_struct.numerics.gaussian_process import Processes, fit_processes
from sbi_struct.numerics.warp import Warp
from sbi_struct.simulation.batching import map_batches


@record("Surrogate")
class Surrogate(NamedTuple):
    """Processes on the standard-normal coordinates z, for the warped statistics."""

    means: Processes
    log_variances: Processes  # of one dataset's noise
    feasible: FeasibleRegion | None

    def predict(self, z: Array) -> tuple[Array, Array, Array]:
        """The statistics' mean, the variance of that estimate, and one dataset's variance."""
        noise = jnp.exp(self.log_variances.mean(z))
        return self.means.mean(z), self.means.variance(z), noise

    def log_success(self, z: Rows) -> Rows | float:
        """The log chance that a simulation works."""
        return 0.0 if self.feasible is None else self.feasible.log_chance(z)


class Target(NamedTuple):
    """What the criterion needs to know about one dataset."""

    observed: Any  # warped
    correlation: Any  # of the noise, near the posterior
    covariance: Any  # None, or the user's own, which replaces the modelled noise
    errors: Any = 0.0  # the covariance of the errors that the statistics are allowed

    def sampling_covariance(self, noise: Array) -> Array:
        if self.covariance is not None:
            return self.covariance + self.errors
        return self.correlation * jnp.sqrt(noise[:, None] * noise) + self.errors


def log_likelihood(surrogate: Surrogate, target: Target, z: Array) -> Array:
    """The log of what multiplies the prior."""
    mean, variance, noise = surrogate.predict(z)
    sampling, own = target.sampling_covariance(noise), jnp.diag(variance)
    return departures.log_likelihood(target.observed, mean, sampling, own) + surrogate.log_success(
        z
    )


_predict = jit(jax.vmap(Surrogate.predict, (None, 0)))
_mean = jit(jax.vmap(Processes.mean, (None, 0)))


def predictions(surrogate: Surrogate, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Surrogate.predict` for each row of z."""
    return map_batches(lambda batch: _predict(surrogate, batch), [z], 128)


def log_likelihood_of_rows(
    surrogate: Surrogate, target: Target, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """`log_likelihood` with each row of y as the observed statistics."""
    points, rows = np.unique(z, axis=0, return_inverse=True)
    mean, variance, noise = predictions(surrogate, points)
    sampling = target.correlation * np.sqrt(noise[:, None] * noise[:, :, None]) + target.errors
    roots = np.linalg.cholesky(sampling + variance[:, None] * np.eye(y.shape[1]))
    white = np.einsum("nij,nj->ni", np.linalg.inv(roots)[rows], y - mean[rows])
    scales = surrogate.log_success(points) - np.linalg.slogdet(roots)[1]
    return scales[rows] - np.sum(white * white, 1) / 2


def means_at(surrogate: Surrogate, z: np.ndarray) -> np.ndarray:
    """Only the first part of `predictions`, which is much cheaper."""
    return in_blocks(partial(_mean, surrogate.means), 128, z)


@record("Fitted")
class Fitted(NamedTuple):
    """A surrogate, with what it was fitted to."""

    design: Design
    surrogate: Surrogate
    residuals: np.ndarray  # of each successful simulation, in sds of the noise
    degrees: np.ndarray  # of freedom at each point

    def correlation(self, particles: np.ndarray) -> np.ndarray:
        """The correlation of the statistics' noise, near a posterior's particles."""
        size, design = self.residuals.shape[1], self.design
        near = departures.nearby(design.points, self.degrees, particles, size)
        rows = self.residuals[near[design.owner[design.ok]]]
        return departures.correlation(rows, self.degrees[near].sum())

    def errors(self, labels: list[str], holdout: np.ndarray | None = None) -> pd.DataFrame:
        """Root mean squared errors, in sds of the noise and in the GP's own predicted sds."""
        worked = self.design.counts > 0
        error, sd = self.surrogate.means.leave_one_out(worked.sum())
        noise = predictions(self.surrogate, self.design.points[worked])[2]
        columns = {"loo_rmse": error / np.sqrt(noise), "loo_z": error / sd}
        if holdout is not None:
            columns |= {"holdout_rmse": holdout[0], "holdout_z": holdout[1]}
        rms = {name: method.root_mean_square(column) for name, column in columns.items()}
        return pd.DataFrame(rms, labels).rename_axis("statistic")

    def holdout(self, fresh: Design, warp: Warp, kept: np.ndarray) -> np.ndarray | None:
        """The same two errors at points that the surrogate has not seen."""
        worked, counts = fresh.counts > 0, fresh.counts[fresh.counts > 0, None]
        if not worked.any():
            return None
        means = fresh.sums(warp(fresh.statistics[fresh.ok][:, kept]))[worked] / counts
        mean, variance, noise = predictions(self.surrogate, fresh.points[worked])
        return (means - mean) / np.sqrt([noise, variance + noise / counts])


def fit_surrogate(
    design: Design,
    warp: Warp | Function,
    kept: np.ndarray,
    capacity: int,
    previous: Surrogate | None = None,
    new_kernels: bool = True,
) -> Fitted:
    """Fit the processes of the noise, and then those of the means, which that noise weights."""
    rows, worked = warp(design.statistics[design.ok][:, kept]), design.counts > 0
    points, counts = design.points[worked], design.counts[worked, None]
    means, owner = design.sums(rows)[worked] / counts, design.owner[design.ok]
    if design.replicated:
        deviations, degrees = design.deviations(rows), np.maximum(design.counts - 1, 0)
    else:  # without repeats, the errors of a first fit stand in for the noise
        pilot = fit_processes(points, means, np.zeros_like(means), capacity)
        fitted = means - pilot.leave_one_out(len(points))[0]
        deviations, degrees = rows - fitted[np.cumsum(worked)[owner] - 1], design.counts

    known = degrees > 0
    variances = design.sums(deviations**2)[known] / degrees[known, None]
    logs = departures.log_variances(variances, degrees[known])
    log_variances = fit_processes(
        design.points[known], *logs, capacity, previous and previous.log_variances, new_kernels
    )
    noise = np.exp(map_batches(lambda batch: _mean(log_variances, batch), [design.points], 128))
    excess = departures.heavy_tail_factor(variances, noise[known], degrees[known])
    log_variances = log_variances._replace(centre=log_variances.centre + np.log(excess))
    noise *= excess

    processes = fit_processes(
        points, means, noise[worked] / counts, capacity, previous and previous.means, new_kernels
    )
    failed = np.bincount(design.owner) - design.counts
    feasible = feasible_region(design.points, design.counts, failed)
    surrogate = Surrogate(processes, jax.device_put(log_variances), feasible)
    return Fitted(design, surrogate, deviations / np.sqrt(noise[owner]), degrees)
