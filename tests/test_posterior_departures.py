"""For each departure of a posterior estimator from its paper, the case that needs it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from arch.data import sp500
from hard import located
from known import gaps, grid_moments, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators
from sbi_struct.estimators.gp import departures as gp
from sbi_struct.estimators.gp.acquisition import explore
from sbi_struct.estimators.gp.design import Design
from sbi_struct.estimators.gp.surrogate import Fitted, Surrogate
from sbi_struct.estimators.neural_msm import criterion
from sbi_struct.estimators.neural_msm import departures as msm
from sbi_struct.estimators.neural_msm.method import NeuralMoments
from sbi_struct.estimators.nne import departures as nne
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline, Gaussian, fit_baseline
from sbi_struct.numerics.gaussian_process import fit_processes
from sbi_struct.numerics.skew import Skew

SMALL = {"hidden": (16,), "steps": 600, "ensemble": 1}
NORMAL = np.random.default_rng(0).standard_normal((4000, 1))
UNBENT = Skew(*np.array([[0.0], [0], [0], [1]]))


@pytest.mark.slow
def test_a_precise_linear_relation_needs_no_large_net():
    model = ss.Model(
        {"b": dist.Normal(jnp.zeros(4), 1)},
        lambda key, p: p["b"] + 0.02 * jax.random.normal(key, (4,)),
        lambda y: {"y": y},
    )
    fit = quietly(ss.NNE(**SMALL | {"steps": 1500, "draws": 100}).fit, model, 20_000)
    y = NORMAL[:400].reshape(-1, 4) / 2
    estimates = [one.summary()["estimate"] for one in quietly(fit.infer_many, list(y))]
    assert np.sqrt(np.mean((estimates - y) ** 2)) < 0.3 * 0.02


@pytest.mark.slow
def test_a_posterior_against_a_bound_has_the_right_quantiles():
    draws = quietly(quietly(ss.NNE(**SMALL).fit, located(), 20_000).infer, 0.95).draws["a"]
    exact = scipy.stats.truncnorm(-np.inf, 0.5, 0.95, 0.1)
    assert scipy.stats.kstest(draws.ravel(), exact.cdf).statistic < 0.04


@pytest.mark.slow
def test_a_posterior_without_a_variance_spoils_no_other():
    model = ss.Model(
        {"a": dist.Normal(0, 1), "idle": dist.LogNormal(0, 4)},
        lambda key, p: p["a"] ** 3 + 0.1 * jax.random.normal(key),
        lambda y: {"y": y},
    )
    fit, a = quietly(ss.NNE(ensemble=1).fit, model, 20_000), np.linspace(-3, 3, 3000)
    for y in (0.0, 1.0, 4.0):
        table = quietly(fit.infer, y).summary()
        (mean,), (sd,) = grid_moments(-(a**2) / 2 - 50 * (y - a**3) ** 2, a)
        assert list(table.iloc[0, :2]) == pytest.approx([mean, sd], abs=0.25 * sd)


def test_draws_are_matched_to_the_predicted_mean_and_sd():
    space = ParameterSpace({"a": dist.Uniform(0, 1)}, None)
    draws = space.values_of(nne.matched(space, UNBENT, NORMAL, [0.6], [0.25]).bend(NORMAL))
    assert [draws.mean(), draws.std()] == pytest.approx([0.6, 0.25], abs=0.003)


def test_draws_with_cauchy_tails_keep_their_quartiles():
    space = ParameterSpace({"a": dist.Cauchy(0, 1)}, None)
    draws = space.values_of(nne.matched(space, UNBENT, NORMAL, [0.0], [3.0]).bend(NORMAL))
    assert_allclose(np.quantile(draws, [0.25, 0.75]), [-1, 1], atol=0.1)


@pytest.mark.slow
def test_few_simulations_give_the_density_of_many_bounded_parameters():
    model = ss.Model(
        {"b": dist.Uniform(-jnp.ones(10), 1)},
        lambda key, p: p["b"] + 0.3 * jax.random.normal(key, (10,)),
        lambda y: {"y": y},
    )
    fit, new = quietly(ss.NPE(ensemble=1).fit, model, 1000), quietly(ss.simulate, model, 2000, 1)
    y = new.statistics.to_numpy()
    exact = scipy.stats.truncnorm((-1 - y) / 0.3, (1 - y) / 0.3, y, 0.3).logpdf(new.parameters)
    assert np.mean(exact.sum(1) - fit.log_prob(new)) < 0.65  # the Kullback-Leibler divergence


@pytest.mark.slow
def test_few_simulations_give_a_sharp_posterior_that_is_far_from_linear():
    def spiral(a):
        return jnp.stack([a * jnp.cos(a), a * jnp.sin(a)], -1)

    model = ss.Model(
        {"a": dist.Uniform(0, 10)},
        lambda key, p: spiral(p["a"]) + 0.2 * jax.random.normal(key, (2,)),
        lambda y: {"y": y},
    )
    fit = quietly(ss.NPE(ensemble=1, steps=1500).fit, model, 2000)
    new = quietly(ss.simulate, model, 500, 9)
    at = np.append(np.linspace(0, 10, 4000), new.parameters["a"])
    likelihood = scipy.stats.norm.pdf(new.statistics, spiral(at)[:, None], 0.2).prod(-1)
    exact = np.log(np.diag(likelihood[4000:]) / (10 * likelihood[:4000].mean(0)))
    assert np.mean(exact - fit.log_prob(new)) < 0.5  # the Kullback-Leibler divergence


@pytest.mark.slow
def test_cue_leans_less_toward_noisy_moments():
    model = ss.Model(
        {"a": dist.Uniform(0, 1)},
        lambda key, p: p["a"] + 0.02 * jnp.exp(3 * p["a"]) * jax.random.normal(key),
        lambda y: {"y": y},
    )
    fit, a = quietly(ss.NeuralMSM(hidden=(16, 16)).fit, model, 20_000), np.linspace(0, 1, 1000)
    shifts = []
    for y in np.linspace(0.1, 0.6, 6):
        exact = grid_moments(scipy.stats.norm.logpdf(y, a, 0.02 * np.exp(3 * a)), a)
        shifts.append(gaps(quietly(fit.infer, y), *exact)[0])
    assert np.mean(shifts) < 0.5  # posterior sds; plain CUE leans by two thirds of one


def linear_moments(sd):
    """Neural moments that are the statistic itself, with this posterior sd."""
    baseline = Baseline(np.eye(1), np.zeros(1), np.full(1, sd))
    return NeuralMoments(lambda W: W, lambda x: jnp.zeros((*x.shape[:-1], 2)), baseline)


def test_one_freak_simulation_does_not_swamp_the_emulators_targets():
    W = NORMAL + 0.3 * np.random.default_rng(1).standard_normal(NORMAL.shape)
    W[0] = 5000
    Z = np.asarray(msm.bounded(linear_moments(0.3), W))
    assert fit_baseline(NORMAL, Z).scale.item() == pytest.approx(0.3, rel=0.2)


def posterior_on_a_grid(moments, observed, mean, sd):
    """The criterion's posterior mean and sd of z, if the moment has this mean and sd at each z."""
    W, z = jnp.array([observed]), np.linspace(-4, 4, 4001)
    root = msm.added_noise(moments, W)
    target = criterion.Target(moments(W), root @ root.T, None, msm.Fence.around(moments, W))

    def source(nets, target, z):
        return Gaussian(mean(z), 1 / jnp.sqrt(sd(z) ** 2 + target.added_covariance)), 0.0

    fit = jax.jit(jax.vmap(lambda z: criterion.log_likelihood(source, False, None, target, z)))
    return np.ravel(grid_moments(np.asarray(fit(z[:, None])) - z**2 / 2, z))


def test_a_remote_corner_with_noisy_moments_does_not_outweigh_the_mode():
    def sd(z):
        return jnp.where(z > 2, 5.0, 0.02)

    found = posterior_on_a_grid(linear_moments(0.02), 0.0, lambda z: z, sd)
    assert list(found) == pytest.approx([0, 0.02], abs=0.002)


def test_a_nets_small_errors_do_not_identify_an_idle_parameter():
    found = posterior_on_a_grid(linear_moments(1.0), 0.003, lambda z: 0.003 * z, lambda z: 0.001)
    assert list(found) == pytest.approx([0, 1], abs=0.02)


def test_a_count_that_does_not_vary_near_the_posterior_still_gives_one():
    def count(z):
        return jnp.round(5 * jax.scipy.special.ndtr(z))

    moments = msm.PlainMoments.of(np.asarray(count(NORMAL)), None)
    found = posterior_on_a_grid(moments, 2.0, lambda z: moments(count(z)), lambda z: 0.0)
    exact = scipy.stats.truncnorm(*scipy.stats.norm.ppf([0.3, 0.5]))
    assert list(found) == pytest.approx([exact.mean(), exact.std()], abs=0.01)


def test_a_count_that_does_not_vary_at_some_points_keeps_its_variance():
    counts = np.random.default_rng(0).binomial(1, 0.15, (200, 16, 1))
    logs, _ = gp.log_variances(counts.var(1, ddof=1), np.full(200, 15))
    assert np.exp(logs.mean()) == pytest.approx(0.15 * 0.85, rel=0.2)


def test_the_modelled_variance_is_right_under_heavy_tails():
    noise, degrees = np.random.default_rng(0).laplace(size=(2000, 4, 1)), np.full(2000, 3)
    variances = noise.var(1, ddof=1)
    modelled = np.exp(gp.log_variances(variances, degrees)[0].mean(0))
    assert modelled * gp.heavy_tail_factor(variances, modelled, degrees) == pytest.approx(2, 0.08)


def test_the_noise_correlation_is_that_near_the_posterior():
    rng, points = np.random.default_rng(0), np.linspace(-2, 2, 100)[:, None]
    owner = np.repeat(np.arange(100), 16)
    first, other = rng.standard_normal((2, len(owner)))
    residuals = np.column_stack([first, 0.6 * np.sign(points[owner, 0]) * first + 0.8 * other])
    fitted = Fitted(Design(points, [], owner, residuals, []), None, residuals, np.full(100, 16))
    assert fitted.correlation(1 + 0.1 * NORMAL)[0, 1] == pytest.approx(0.6, abs=0.1)


def test_small_errors_of_two_collinear_processes_do_not_pass_for_information():
    twins = NORMAL[:300] + 0.01 * np.random.default_rng(1).standard_normal((300, 2))
    error = np.array([0.1, -0.1])  # in sds, as sixteen datasets at six points leave
    assert error @ np.linalg.solve(gp.correlation(twins, 300), error) < 1


@pytest.mark.slow
def test_the_points_of_one_round_go_to_different_gaps():
    taken = np.r_[np.linspace(-3, -2.2, 5), np.linspace(-0.4, 0.4, 5), np.linspace(1.8, 3, 6)][
        :, None
    ]
    noise = np.full((16, 1), 1e-4)
    means = fit_processes(taken, np.sin(2 * taken), noise, 16)
    surrogate = Surrogate(means, fit_processes(taken, np.log(noise), noise, 16), None)
    chosen = explore(surrogate, np.linspace(-3, 3, 256)[:, None], taken, 2, 1)
    assert sorted(chosen.ravel()) == pytest.approx([-1.3, 1.1], abs=0.3)


@pytest.mark.slow
def test_processes_on_a_small_design_know_their_own_errors():
    rng, z = np.random.default_rng(0), []
    for _ in range(4):
        x = rng.standard_normal((212, 4))
        y = np.tanh(x @ rng.standard_normal((4, 5)) / 2) + np.sin(
            x @ rng.standard_normal((4, 5)) / 2
        )
        fitted = fit_processes(
            x[:12], y[:12] + 0.1 * rng.standard_normal((12, 5)), np.full((12, 5), 0.01), 12
        )
        z += [(jax.vmap(fitted.mean)(x[12:]) - y[12:]) / np.sqrt(jax.vmap(fitted.variance)(x[12:]))]
    assert np.mean(np.abs(z) < 1.96) > 0.9


@pytest.mark.slow
def test_many_statistics_do_not_make_the_gps_posterior_too_narrow():
    y, model = (
        100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-500:],
        simulators.stochastic_volatility(),
    )
    exact = [0.558, 0.926, 0.504], [0.125, 0.038, 0.109]  # by rejection, from 8 million simulations
    fits = [quietly(ss.GPSurrogate().fit, model, seed=seed) for seed in range(10, 14)]
    found = [gaps(quietly(fit.infer, y), *map(np.array, exact)) for fit in fits]
    shift, stretch = np.mean(found, 0)
    assert np.abs(found).max() < 0.6  # in no run does a rough verification take over
    assert np.abs(shift).max() < 0.3 and np.abs(stretch).max() < 0.2 and abs(stretch.mean()) < 0.1


@pytest.mark.slow
def test_compression_is_given_up_where_it_would_blur_two_modes():
    def simulate(key, p):
        return jnp.stack([p["a"] ** 2, p["b"], p["a"] ** 2 + p["b"]]) + 0.05 * jax.random.normal(
            key, (3,)
        )

    model = ss.Model(dict.fromkeys("ab", dist.Uniform(-1, 1)), simulate, lambda y: {"y": y})
    a = quietly(quietly(ss.GPSurrogate().fit, model).infer, [0.5, 0.2, 0.7]).draws["a"]
    assert np.mean(a > 0) == pytest.approx(0.5, abs=0.15)
    assert np.std(a**2) == pytest.approx(0.05 * (2 / 3) ** 0.5, rel=0.2)
