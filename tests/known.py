"""Small models whose posteriors are known."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss
from sbi_struct.model.observed import Observed


def normal(n=100):
    return ss.Model(
        prior={"mu": dist.Uniform(-2, 2), "sigma": dist.Uniform(0.2, 3)},
        simulate=lambda key, p: p["mu"] + p["sigma"] * jax.random.normal(key, (n,)),
        summarize=lambda y: {"mean": y.mean(), "sd": y.std()},
    )


def normal_posterior(y):
    mu, sigma = np.meshgrid(np.linspace(-2, 2, 801), np.linspace(0.2, 3, 801))
    squares = len(y) * (y.var() + (y.mean() - mu) ** 2)
    return grid_moments(-len(y) * np.log(sigma) - squares / (2 * sigma**2), mu, sigma)


def ar1(n=200):
    """A stationary AR(1), with statistics that are close to sufficient."""

    def simulate(key, p):
        e = p["sigma"] * jax.random.normal(key, (n,))
        first = e[0] / jnp.sqrt(1 - p["rho"] ** 2)
        _, rest = jax.lax.scan(lambda y, e: (p["rho"] * y + e,) * 2, first, e[1:])
        return jnp.append(first, rest)

    def summarize(y):
        fit = ss.stats.ols(y[1:], y[:-1], constant=False)
        return {"slope": fit.coefficients[0], "residual_sd": fit.residual_sd, "sd": y.std()}

    prior = {"rho": dist.Uniform(0, 0.99), "sigma": dist.LogNormal(0, 0.5)}
    return ss.Model(prior, simulate, summarize)


def ar1_posterior(y):
    rho, sigma = np.meshgrid(np.linspace(0, 0.99, 991), np.linspace(0.1, 5, 1501))
    squares = y[1:] @ y[1:] - 2 * rho * (y[1:] @ y[:-1]) + rho**2 * (y[:-1] @ y[:-1])
    squares += (1 - rho**2) * y[0] ** 2
    likelihood = np.log(1 - rho**2) / 2 - len(y) * np.log(sigma) - squares / (2 * sigma**2)
    return grid_moments(likelihood - np.log(sigma) - 2 * np.log(sigma) ** 2, rho, sigma)


LOADINGS = np.array([[1.0, 0], [0, 1], [1, 1], [2, -1]])
NOISE = 0.01 * (np.diag([1.0, 2, 0.5, 3]) + 0.4)


def linear_mean(p):
    return LOADINGS @ jnp.stack([p["a"], p["b"]])


def linear():
    """Four normal moments that are linear in two parameters, so that GMM is GLS."""
    return ss.Model(
        {"a": dist.Uniform(-2, 2), "b": dist.Normal(0, 1)},
        lambda key, p: linear_mean(p) + np.linalg.cholesky(NOISE) @ jax.random.normal(key, (4,)),
        lambda y: {"y": y},
    )


def gls(y, covariance):
    """The estimate, its covariance, and the J statistic."""
    weights = np.linalg.inv(covariance)
    inverse = np.linalg.inv(LOADINGS.T @ weights @ LOADINGS)
    theta = inverse @ LOADINGS.T @ weights @ y
    return theta, inverse, (y - LOADINGS @ theta) @ weights @ (y - LOADINGS @ theta)


def grid_moments(log_density, *grids):
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    mean = np.array([(weights * grid).sum() for grid in grids])
    second = np.array([(weights * grid**2).sum() for grid in grids])
    return mean, np.sqrt(second - mean**2)


def gaps(result, mean, sd):
    """The error in each posterior mean, in true sds, and the relative error in each sd."""
    table = result.summary()
    return (table["estimate"].to_numpy() - mean) / sd, table["sd"].to_numpy() / sd - 1


def assert_close(result, mean, sd, rough=False):
    """`rough` is for a fit on few simulations, or a method that aims only near the posterior."""
    shift, stretch = gaps(result, np.asarray(mean), np.asarray(sd))
    assert np.abs(shift).max() < (0.25 if rough else 0.15), (shift, stretch)
    assert np.abs(stretch).max() < (0.2 if rough else 0.1), (shift, stretch)


def quietly(function, *args, **options):
    """Call without progress bars, and without treating an InferenceWarning as a failure."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.InferenceWarning)
        return function(*args, progress=False, **options)


def same_nets(fit, model=None, **options):
    """The fit that other options, or another model, would give with the same training."""
    estimator = replace(fit.estimator, **options)
    return estimator.restored(model or fit.model, fit.contents._replace(warnings=[]))


def with_trained(fit, **parts):
    trained = fit.backend.trained._replace(**parts)
    return fit.estimator.restored(fit.model, fit.contents._replace(trained=trained))


def mentions(messages, *words):
    return any(all(word in message for word in words) for message in messages)


def small_fit(name, model):
    """Each backend on a budget that suits a model of a few numbers."""
    return quietly(small_estimator(name).fit, model, SMALL_BUDGETS[name])


def small_estimator(name):
    return ss.NPE(steps=1000) if name == "NPE" else getattr(ss, name)()


SMALL_BUDGETS = {"NNE": 20_000, "NPE": 20_000, "NeuralMSM": 20_000, "GPSurrogate": None}
POSTERIORS = list(SMALL_BUDGETS)
BACKENDS = [name for name in POSTERIORS if name != "NPE"]  # which shares most of NNE's code
ESTIMATORS = [*POSTERIORS, "SMM", "MomentNetworks"]


def observe(model, data, statistics=None):
    return Observed.of(model, data, statistics).statistics


def observed_covariance(model, covariance, statistics):
    return Observed.of(model, None, statistics, covariance).covariance.matrix
