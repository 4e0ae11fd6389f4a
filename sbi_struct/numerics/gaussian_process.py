"""Gaussian-process regression: independent processes on one set of inputs, with known noise.

Each has a Matérn 5/2 kernel with a lengthscale for each input.
This module imports GPJax, which takes seconds, so the package imports it on first use.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import gpjax as gpx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from sbi_struct.core.codec import record
from sbi_struct.core.compilation import jit
from sbi_struct.core.threads import cores

_PAD = 32  # designs are padded to a multiple of this, so that few sizes are compiled
_IGNORED = 1e10  # the noise variance of a padding row
# Logs of each lengthscale (in prior sds), the signal sd and the nugget sd (in sds of the output).
_START = (1.0, 0.5, -4.0)
_PRIOR_SDS = (1.5, 3.0, 4.0)  # of a weak normal prior about those
_BOUNDS = ((-2.5, 5.0), (-6.0, 4.0), (-9.0, 0.5))


@record("Processes")
class Processes(NamedTuple):
    """Fitted processes. Every field but `inputs` has a leading axis for the output."""

    inputs: Array
    hyper: Array
    centre: Array
    spread: Array
    weights: Array
    whitener: Array  # the inverse Cholesky factor of the training covariance

    def cross(self, left: Array, right: Array) -> Array:
        """Prior covariances [output, left, right] on the standardized scale.

        This is `_kernel` with all outputs' distances from one product, which samplers need: with
        dozens of outputs it is several times as fast.
        """
        squares = (left.T[:, :, None] - right.T[:, None, :]) ** 2
        distance = jnp.tensordot(5 * jnp.exp(-2 * self.hyper[:, :-2]), squares, 1)
        distance = jnp.sqrt(jnp.maximum(distance, 1e-36))
        signal = jnp.exp(2 * self.hyper[:, -2, None, None])
        return signal * (1 + distance + distance**2 / 3) * jnp.exp(-distance)

    def mean(self, point: Array) -> Array:
        """The posterior mean of each function at one point."""
        cross = self.cross(self.inputs, point[None])[..., 0]
        return self.centre + self.spread * jnp.sum(cross * self.weights, 1)

    def variance(self, point: Array) -> Array:
        """The posterior variance of each function, with the nugget but without the known noise."""
        explained = (self.whitener @ self.cross(self.inputs, point[None]))[..., 0]
        signal, nugget = jnp.exp(2 * self.hyper[:, -2:]).T
        return self.spread**2 * (jnp.maximum(signal - jnp.sum(explained**2, 1), 0) + nugget)

    def covariance(self, points: Array) -> Array:
        """The posterior covariance of each function among several points."""
        explained = self.whitener @ self.cross(self.inputs, points)
        unit = self.cross(points, points) - explained.mT @ explained
        return self.spread[:, None, None] ** 2 * unit

    def leave_one_out(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Each training value's error when predicted from the rest, and its predicted sd."""
        precision, spread = (np.asarray(self.whitener) ** 2).sum(1).T[:n], np.asarray(self.spread)
        return spread * np.asarray(self.weights).T[:n] / precision, spread / np.sqrt(precision)


def _kernel(hyper: Array) -> Any:
    return gpx.kernels.Matern52(lengthscale=jnp.exp(hyper[:-2]), variance=jnp.exp(2 * hyper[-2]))


def _condition(hyper: Array, inputs: Array, outputs: Array, noise: Array) -> Any:
    prior = gpx.gps.Prior(_kernel(hyper), gpx.mean_functions.Zero(), jitter=1e-10)
    likelihood = gpx.likelihoods.Gaussian(jnp.sqrt(noise + jnp.exp(2 * hyper[-1])))
    return (prior * likelihood).condition(gpx.Dataset(X=inputs, y=outputs[:, None]))


@jit
def _evidence(hyper: Array, inputs: Array, outputs: Array, noise: Array) -> tuple[Array, ...]:
    """The log marginal likelihood, its gradient, and the weights and whitener that it implies.

    The gradient is tr((aa' - K^-1) dK) / 2, which is several times cheaper than differentiating
    through the Cholesky factor.
    """
    posterior = _condition(hyper, inputs, outputs, noise)
    identity, weights = jnp.eye(len(inputs)), posterior.representer_weights[:, 0]
    whitener = jax.scipy.linalg.solve_triangular(posterior.cholesky_factor, identity, lower=True)
    pull = (jnp.outer(weights, weights) - whitener.T @ whitener) / 2

    def covariance(hyper: Array) -> Array:
        return _kernel(hyper).gram(inputs).as_matrix() + jnp.exp(2 * hyper[-1]) * identity

    slope = jax.grad(lambda hyper: jnp.sum(pull * covariance(hyper)))(hyper)
    return posterior.log_marginal_likelihood, slope, weights, whitener


def fit_processes(
    inputs: np.ndarray,
    outputs: np.ndarray,
    noise: np.ndarray,
    capacity: int,
    previous: Processes | None = None,
    new_kernels: bool = True,
) -> Processes:
    """One process for each column of `outputs`, by maximum marginal likelihood.

    A weak prior keeps the lengthscales sensible in small designs.

    Args:
        noise: The variance of each output's noise.
        capacity: The most inputs that a refit will have, so that one compilation serves all.
        previous: An earlier fit to start from.
        new_kernels: If false, its kernels are kept.
    """
    extra = -(-max(capacity, len(inputs)) // _PAD) * _PAD - len(inputs)
    centre = outputs.mean(0)
    spread = np.maximum(outputs.std(0), np.sqrt(np.median(noise, axis=0))) + 1e-12
    padded = jax.device_put(np.pad(inputs, ((0, extra), (0, 0))))
    targets = np.pad((outputs - centre) / spread, ((0, extra), (0, 0))).T
    noises = np.pad(noise / spread**2, ((0, extra), (0, 0)), constant_values=_IGNORED).T
    repeats = [inputs.shape[1], 1, 1]
    usual, bounds = np.repeat(_START, repeats), np.repeat(_BOUNDS, repeats, axis=0)
    firmness = 1 / np.repeat(_PRIOR_SDS, repeats) ** 2
    padding = extra * np.log(2 * np.pi * _IGNORED) / 2

    def fit_one(j: int) -> tuple[np.ndarray, ...]:
        def objective(hyper: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = map(np.asarray, _evidence(hyper, padded, targets[j], noises[j])[:2])
            if not np.isfinite(value + slope.sum()):
                return 1e12, np.zeros_like(hyper)
            pull = firmness * (hyper - usual)
            return pull @ (hyper - usual) / 2 - value - padding, pull - slope

        hyper = usual if previous is None else np.asarray(previous.hyper[j])
        if new_kernels:
            options = {"maxiter": 60, "gtol": 0.1, "ftol": 1e-5}
            hyper = optimize.minimize(objective, hyper, jac=True, bounds=bounds, options=options).x
        return hyper, *map(np.asarray, _evidence(hyper, padded, targets[j], noises[j])[2:])

    fitted = [fit_one(0)]  # alone, so that the threads do not all compile
    with ThreadPoolExecutor(cores() + 1) as pool:
        fitted += pool.map(fit_one, range(1, len(targets)))
    hyper, weights, whitener = map(np.stack, zip(*fitted, strict=True))
    return Processes(padded, *jax.device_put((hyper, centre, spread, weights, whitener)))
