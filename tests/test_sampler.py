import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from sbi_struct.inference.sampler import Job, Sampler
from sbi_struct.model.space import ParameterSpace
from sbi_struct.results.convergence import convergence, convergence_warnings, unmixed


def sample(log_likelihood, size, targets):
    space = ParameterSpace({"x": dist.Normal(jnp.zeros(size), 1)}, None)
    sampler = Sampler(space, lambda _, target, x: log_likelihood(target, x), chains=4, draws=1000)
    job = Job(None, np.array(targets), range(len(targets)))
    return sampler.sample(job, sampler.temper(job))


def test_a_narrow_correlated_posterior_is_found_without_tuning():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    precision, centre = axes * np.geomspace(1, 1e8, 6) @ axes.T, rng.standard_normal(6)
    (answer,) = sample(lambda at, x: -(x - at) @ precision @ (x - at) / 2, 6, [centre])
    covariance = np.linalg.inv(precision + np.eye(6))
    gaps = answer.values.reshape(-1, 6) - covariance @ precision @ centre
    white = gaps @ np.linalg.cholesky(precision + np.eye(6))
    assert_allclose(white.mean(0), 0, atol=0.12)
    assert_allclose(np.cov(white.T), np.eye(6), atol=0.15)


def test_modes_get_their_weights_and_dead_regions_are_avoided_or_reported():
    def log_likelihood(edge, x):
        modes = jnp.logaddexp(-50 * (x[0] - 1) ** 2 + np.log(3), -50 * (x[0] + 1) ** 2)
        return jnp.where(x[0] > edge, modes, jnp.nan)

    both, one, none = sample(log_likelihood, 1, [-9.0, 0.5, 9.0])
    assert np.mean(both.values > 0) == pytest.approx(0.75, abs=0.06)
    assert one.values.min() > 0.5 and one.estimate[0] == pytest.approx(100 / 101, abs=0.02)
    assert np.isnan(none.estimate).all() and "no posterior" in none.warnings[0]


def test_a_chain_that_never_moves_has_no_effective_draws():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 2))
    assert not convergence_warnings(convergence(draws, ["a", "b"])) and not unmixed(draws)
    assert unmixed(draws + np.arange(4)[:, None, None])
    draws[0, :, 1] = 0.0
    table = convergence(draws, ["a", "b"])
    assert table.loc["b", "ess"] == 0 and table.loc["a", "ess"] > 3000
    assert "never moved for 'b'" in convergence_warnings(table)[0]
