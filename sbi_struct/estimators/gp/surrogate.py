"""The surrogate of the statistics: their means, their noise, and where simulations fail.

This is stochastic kriging (Ankenman, Nelson and Staum 2010): one process for each statistic's
mean, and one for the log of its noise variance, which the repeats at each point reveal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.estimators.gp.design import Design
from sbi_struct.estimators.gp.process import Processes, fit_processes
from sbi_struct.inference.gmm import discrepancy, log_criterion
from sbi_struct.inference.screening import Screen
from sbi_struct.numerics.warp import Warp, fit_warp, off_trend
from sbi_struct.simulation.batching import map_batches

_LEAST_VARIANCE = 1e-14
_POOLED_DEGREES = 300
_RESOLUTION = 60


@record("Surrogate")
class Surrogate(NamedTuple):
    means: Processes
    log_variances: Processes
    points: Any  # of the whole design, padded by repeating it
    success: Any  # the share of each point's simulations that worked; None if all did

    def predict(self, z: Array) -> tuple[Array, Array, Array]:
        """The statistics' mean, the variance of that estimate, and one dataset's variance."""
        noise = jnp.exp(self.log_variances.mean(z))
        return self.means.mean(z), self.means.variance(z), noise

    def log_success(self, z: Array) -> Array:
        """The log chance that a simulation works, from the nearest design points."""
        if self.success is None:
            return jnp.zeros(())
        distance = jnp.sum((self.points - z) ** 2, 1) + 1e-20
        share = jax.nn.softmax(-4 * jnp.log(distance)) @ self.success
        return jnp.log(jnp.where(share > 0.02, share, 0))


class Target(NamedTuple):
    observed: Array  # warped
    correlation: Any  # of the noise, near the posterior
    covariance: Any  # None, or the user's own, which replaces the modelled noise


def moment_covariance(target: Target, noise: Array) -> Array:
    if target.covariance is not None:
        return target.covariance
    return target.correlation * jnp.sqrt(noise[:, None] * noise)


def log_likelihood(surrogate: Surrogate, target: Target, z: Array) -> Array:
    """The determinant is needed here, or the posterior would drift to where the GP is unsure."""
    mean, variance, noise = surrogate.predict(z)
    moments = discrepancy(mean, moment_covariance(target, noise) + jnp.diag(variance))
    return log_criterion(target.observed, moments, True) + surrogate.log_success(z)


_predict = jit(jax.vmap(Surrogate.predict, (None, 0)))
_mean = jit(jax.vmap(Processes.mean, (None, 0)))


def predictions(surrogate: Surrogate, z: np.ndarray) -> tuple[np.ndarray, ...]:
    return map_batches(lambda batch: _predict(surrogate, batch), [z], 128)


def choose_warp(design: Design, screen: Screen) -> Warp:
    """The scale on which each statistic's noise is most even across the design."""
    statistics = design.statistics[design.ok][:, screen.kept]
    if _replicated(design):
        return fit_warp(statistics, design.deviations, screen.conditions)
    u = special.ndtr(design.points[design.owner[design.ok]])
    return fit_warp(statistics, off_trend(u), screen.conditions)


def _replicated(design: Design) -> bool:
    return bool(np.mean(design.counts[design.counts > 0] > 1) > 0.5)


@record("Fitted")
class Fitted(NamedTuple):
    """A surrogate, with what it was fitted to."""

    design: Design
    surrogate: Surrogate
    residuals: np.ndarray  # of each successful simulation, in sds of the noise
    degrees: np.ndarray  # of freedom at each point

    def correlation(self, particles: np.ndarray) -> np.ndarray:
        """The noise correlation, pooled over the design points nearest a cloud of scores."""
        size = self.residuals.shape[1]
        root = np.linalg.cholesky(
            np.atleast_2d(np.cov(particles.T)) + 1e-12 * np.eye(particles.shape[1])
        )
        distance = np.linalg.norm(
            np.linalg.solve(root, (self.design.points - particles.mean(0)).T), axis=0
        )
        order = np.argsort(distance)
        enough = np.searchsorted(self.degrees[order].cumsum(), max(_POOLED_DEGREES, 30 * size))
        near = distance <= max(distance[order[min(enough, len(order) - 1)]], 4.0)
        rows, degrees = (
            self.residuals[near[self.design.owner[self.design.ok]]],
            self.degrees[near].sum(),
        )
        pooled = rows.T @ rows + 1e-6 * np.eye(size)
        variances, axes = np.linalg.eigh(pooled / np.sqrt(np.outer(*[np.diag(pooled)] * 2)))
        # In a direction with less noise than this, the separate GPs' errors would pass for
        # information about the parameters.
        floored = axes * np.maximum(variances, min(_RESOLUTION / degrees, 0.2)) @ axes.T
        # The inverse of a sample covariance is too large by this factor.
        return floored * degrees / max(degrees - size - 1, degrees / 10)

    def errors(self, labels: list[str], holdout: np.ndarray | None = None) -> pd.DataFrame:
        """Root mean squared errors, in sds of the noise and in the GP's own predicted sds."""
        worked = self.design.counts > 0
        error, sd = self.surrogate.means.leave_one_out(worked.sum())
        noise = predictions(self.surrogate, self.design.points[worked])[2]
        columns = {"loo_rmse": error / np.sqrt(noise), "loo_z": error / sd}
        if holdout is not None:
            columns |= {"holdout_rmse": holdout[0], "holdout_z": holdout[1]}
        rms = {name: np.sqrt(np.mean(column**2, 0)) for name, column in columns.items()}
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
    design: Design, warp: Warp, kept: np.ndarray, capacity: int, previous: Surrogate | None = None
) -> Fitted:
    rows, worked = warp(design.statistics[design.ok][:, kept]), design.counts > 0
    points, counts = design.points[worked], design.counts[worked, None]
    means, owner = design.sums(rows)[worked] / counts, design.owner[design.ok]
    if _replicated(design):
        deviations, degrees = design.deviations(rows), np.maximum(design.counts - 1, 0)
    else:  # without repeats, the errors of a first fit stand in for the noise
        pilot = fit_processes(points, means, np.zeros_like(means), capacity)
        fitted = means - pilot.leave_one_out(len(points))[0]
        deviations, degrees = rows - fitted[np.cumsum(worked)[owner] - 1], design.counts

    known, half = degrees > 0, degrees[degrees > 0, None] / 2
    variances = design.sums(deviations**2)[known] / (2 * half)
    # Where a discrete statistic happens not to vary, its variance is small rather than zero.
    least = [
        np.min(v[v > _LEAST_VARIANCE], initial=v.max() + _LEAST_VARIANCE) / 2 for v in variances.T
    ]
    # The log of a chi-square is biased, and its variance is known.
    logs = np.log(np.maximum(variances, least)) - special.digamma(half) + np.log(half)
    spread = np.broadcast_to(special.polygamma(1, half), logs.shape)
    log_variances = fit_processes(
        design.points[known], logs, spread, capacity, previous and previous.log_variances
    )
    noise = np.exp(map_batches(lambda batch: _mean(log_variances, batch), [design.points], 128))
    # Heavy tails make the mean log variance understate the variance.
    excess = np.maximum(np.sum(2 * half * variances / noise[known], 0) / degrees.sum(), 1.0)
    log_variances = log_variances._replace(centre=log_variances.centre + np.log(excess))
    noise *= excess

    processes = fit_processes(
        points, means, noise[worked] / counts, capacity, previous and previous.means
    )
    success = design.counts / np.bincount(design.owner)
    repeated = np.arange(max(capacity, len(success))) % len(success)
    surrogate = Surrogate(
        processes,
        log_variances,
        design.points[repeated],
        None if design.ok.all() else success[repeated],
    )
    return Fitted(design, jax.device_put(surrogate), deviations / np.sqrt(noise[owner]), degrees)
