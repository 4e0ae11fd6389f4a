"""Posteriors that allow the statistics errors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import known
import misfits
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warning
from known import mentions, quietly, same_nets
from scipy import special
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.inference.misfit import method
from sbi_struct.inference.misfit.particles import Particles
from sbi_struct.inference.misfit.sampling import NormalModel, sample_with_errors
from sbi_struct.inference.refine import cut_to
from sbi_struct.numerics.warp import Warp


def sampled(x, G, C, count=1500):
    """Draws of z and κ when the statistics have the mean Gz, in units of their sds."""
    rng = np.random.default_rng(0)

    def evaluate(z):
        return x - z @ G.T, -np.sum(z**2, 1) / 2

    start = rng.normal(size=(4 * count, G.shape[1]))
    particles = Particles(evaluate, C, np.ones(len(x), bool), 4, rng, start)
    particles.anneal()
    particles.sweep()
    return particles


@pytest.mark.parametrize("x", [(3.0, 2, 14), (0.0, 4, 9), (1.0, 0, 2)])
def test_the_sampler_agrees_with_importance_sampling_of_the_errors(x):
    x, G, n = np.array(x), np.array([[10.0], [10], [8]]), 400_000
    C, rng = np.array([[1, 0.6, 0], [0.6, 1, 0.2], [0, 0.2, 1]]), np.random.default_rng(1)
    # A Cauchy is a normal with a random variance, so given the sizes z is normal.
    faulty = rng.random((n, 3)) < 0.4
    k = faulty.sum(1)
    prior = np.where(k, 1 / 3 * 0.002 ** (k - 1.0), 1) / (0.4**k * 0.6 ** (3 - k))
    mu, lam = rng.exponential(0.35, (2, n, 1, 1))
    own = faulty * 9 / rng.chisquare(1, (n, 3))
    V = (1 + mu**2) * C + (0.04 + lam**2 + own[..., None]) * np.eye(3) + G @ G.T
    solved = np.linalg.solve(V, np.c_[x, G])
    weights = prior * special.softmax(-(solved[..., 0] @ x + np.linalg.slogdet(V)[1]) / 2)
    weights /= weights.sum()
    means, variances = solved[..., 0] @ G[:, 0], 1 - solved[..., 1] @ G[:, 0]
    mean = weights @ means
    sd = np.sqrt(weights @ (variances + means**2) - mean**2)

    particles = sampled(x, G, C)
    assert particles.z.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert particles.z.std() == pytest.approx(sd, rel=0.1)
    np.testing.assert_allclose((particles.own != 0).mean(0), weights @ faulty, atol=0.05)


def test_a_doubted_model_does_not_lean_on_a_near_exact_relation():
    """Two statistics share their noise, and one is off by a tenth of it. A third is far off."""
    C, G = np.eye(8), np.r_[10.0, 11, np.zeros(6)][:, None]
    C[:2, :2], C[2:7, 2:7] = 1, 1  # the five others obey identities, in the data too
    particles = sampled(np.r_[0, 0.1, np.zeros(5), 20], G, C, 300)
    assert abs(particles.z.mean()) < 1.5 * particles.z.std()


def precise_and_rough(observed):
    """The posterior of a, which one almost noiseless statistic fixes. Sixteen rough ones fix b."""
    sd, space = np.r_[0.001, np.full(16, 0.1)], linear().space
    warp = Warp(*np.outer([0, 1e4, 0, 1e-4], np.ones(17)))  # the identity
    means, noise = lambda z: z[:, [0] + [1] * 16], lambda z: np.diag(sd**2)
    model = NormalModel(warp, means, noise, lambda z: 0)
    return sample_with_errors(model, space, observed, sd > 0, sd < 0, (4, 500), 0).z[..., 0]


def test_under_widespread_misfit_no_statistic_counts_as_almost_exact():
    a = precise_and_rough(np.r_[0.05, np.linspace(-0.4, 0.4, 16)])
    assert abs(a.mean()) < a.std() < 0.3


def test_one_faulty_statistic_leaves_a_precise_one_its_weight():
    a = precise_and_rough(np.r_[0.05, np.linspace(-0.15, 0.15, 15), 3])
    np.testing.assert_allclose(np.quantile(a, [0.05, 0.95]), 0.05, atol=0.003)


def test_doubt_grows_as_the_p_value_falls():
    weights = [method.weight_on_errors(p) for p in (np.nan, 1, 0.02, 0.015, 0.008, 0.005, 0)]
    assert weights[:3] == [0, 0, 0] and 0 < weights[3] < weights[4] < 1 and weights[5:] == [1, 1]


@pytest.fixture(scope="module")
def linear_fit():
    estimator = ss.NNE(robust=True, ensemble=1, steps=1000)
    return quietly(estimator.fit, linear(), 20_000)


def linear():
    """Six measurements with an sd of 0.1: three of a, two of b, and one of their sum."""
    loadings = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1], [0, 1], [1, 1]])
    return ss.Model(
        {"a": dist.Uniform(-2, 2), "b": dist.Normal(0, 1)},
        lambda key, p: loadings @ jnp.stack([p["a"], p["b"]]) + 0.1 * jax.random.normal(key, (6,)),
        lambda y: {"y": y},
    )


FITS = np.array([0.5, 0.55, 0.45, -0.3, -0.35, 0.2])
SPOILED = FITS + 1.5 * np.eye(6)[1]


def test_where_the_model_fits_the_answer_is_the_plain_one(linear_fit):
    plain = same_nets(linear_fit, robust=False)
    result = linear_fit.infer(FITS)
    assert result.summary().equals(plain.infer(FITS).summary())
    assert (result.diagnostics["discounts"]["weight"] == 1).all() and "robust" in result.method


def test_one_faulty_statistic_is_discounted_and_shown(linear_fit, tmp_path):
    with pytest.warns(ss.InferenceWarning, match=r"discounts 'y\[1\]'\..*covariance="):
        result = linear_fit.infer(SPOILED)
    table, discounts = result.summary(), result.diagnostics["discounts"]
    # Least squares on the other five gives 0.486 (0.060) and -0.314 (0.060).
    np.testing.assert_allclose(table["estimate"], [0.486, -0.314], atol=0.03)
    assert table["sd"].between(0.055, 0.1).all()
    assert discounts.loc["y[1]", "error"] == pytest.approx(SPOILED[1] - 0.486, abs=0.1)
    assert discounts.loc["y[1]", "weight"] < 0.02 < 0.6 < discounts["weight"].drop("y[1]").min()
    ss.report(result, tmp_path / "report.html")
    assert "What the robust estimate discounts" in (tmp_path / "report.html").read_text("utf-8")
    linear_fit.save(tmp_path / "fit.zip")
    loaded = quietly(ss.load(tmp_path / "fit.zip").infer, statistics={"y": SPOILED})
    known.assert_close(loaded, table["estimate"], table["sd"])


def test_a_discounted_statistic_in_the_wrong_unit_is_not_called_an_extrapolation(linear_fit):
    result = quietly(linear_fit.infer, FITS * [1, 1e6, 1, 1, 1, 1])
    assert result.summary().loc["a", "estimate"] == pytest.approx(0.486, abs=0.03)
    assert "'y[1]' lies outside" in warning(result, "misfit") and len(result.warnings) == 1


def test_the_posterior_with_errors_follows_the_simulator_and_not_the_net(linear_fit):
    """The simulator is moved from under the net, by 0.12 in a, which is about two sds."""
    model = linear()
    moved = replace(model, simulate=lambda key, p: model.simulate(key, p | {"a": p["a"] + 0.12}))
    fit = same_nets(linear_fit, moved)
    estimates = quietly(fit.infer, SPOILED).summary()["estimate"]
    np.testing.assert_allclose(estimates, [0.486 - 0.12, -0.314], atol=0.03)


def test_a_robust_net_takes_a_covariance(linear_fit):
    result = linear_fit.infer(FITS, covariance=0.09 * np.eye(6))
    precision = np.array([[4, 1], [1, 3]]) / 0.09 + np.diag([0, 1])
    mean = np.linalg.solve(precision, np.array([1.7, -0.45]) / 0.09)
    known.assert_close(result, mean, np.sqrt(np.diag(np.linalg.inv(precision))))


@pytest.mark.slow
def test_slight_doubt_mixes_the_two_posteriors(linear_fit, monkeypatch):
    def estimates(datasets):
        results = [quietly(linear_fit.infer, y) for y in datasets]
        return np.array([[one.summary().loc["a", "estimate"], one.p_value] for one in results]).T

    datasets = FITS + np.outer(np.r_[0.2:0.5:0.02], np.eye(6)[1])
    mixed, p_values = estimates(datasets)
    doubts, ends = np.array([method.weight_on_errors(p) for p in p_values]), []
    slight = (doubts > 0) & (doubts < 1)
    for doubt in (0.0, 1.0):
        monkeypatch.setattr(method, "weight_on_errors", lambda p_value, doubt=doubt: doubt)
        ends.append(estimates(datasets[slight])[0])
    assert slight.any() and np.abs(ends[1] - ends[0]).min() > 0.02  # twice what is allowed below
    expected = ends[0] + doubts[slight] * (ends[1] - ends[0])
    assert np.abs(mixed[slight] - expected).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", known.POSTERIORS)
def test_every_posterior_recovers_wages_whose_top_the_model_misses(name):
    case = misfits.top_earners()
    estimator = replace(known.small_estimator(name), robust=True)
    fit = quietly(estimator.fit, case.model, known.SMALL_BUDGETS[name])
    for y in case.datasets(2):
        result = quietly(fit.infer, y)
        table = result.summary()
        assert (abs(table["estimate"] - [3, 0.5]) < 3 * table["sd"]).all()
        assert (table["sd"] < 0.035).all()  # the quantiles alone give about 0.017
        assert "discounts 'mean'" in warning(result, "misfit")
        assert ("r_hat" in table) == (name in ("NeuralMSM", "GPSurrogate"))


@pytest.mark.slow
def test_a_constraint_a_failing_region_and_nuisances_hold_under_errors():
    model = linear()
    model = replace(
        model,
        simulate=lambda key, p, run=model.simulate: jnp.where(p["a"] > 0.55, jnp.nan, run(key, p)),
        constraint=lambda p: p["a"] > 0.4 + 0 * p["b"],
    )
    estimator = ss.NNE(robust=True, parameters=["a"], ensemble=1, steps=300)
    draws = quietly(quietly(estimator.fit, model, 20_000).infer, SPOILED).draws
    assert list(draws) == ["a"] and draws["a"].min() > 0.4 and np.mean(draws["a"] > 0.56) < 0.01


@pytest.mark.slow
def test_a_refined_net_does_not_read_a_solvers_error_as_information():
    """One shock drives both statistics, and the data's second is off by 3% of its noise."""

    def simulate(key, p):
        return p["a"] * np.array([1, 1.2]) + 0.1 * jax.random.normal(key)

    model = ss.Model({"a": dist.Uniform(-10, 10)}, simulate, lambda y: {"y": y})
    refined = cut_to(model, np.array([[0.475], [0.525]]))
    fit = quietly(ss.NNE(ensemble=1, steps=1000).fit, refined, 20_000)
    table = quietly(fit.infer, [0.05, 0.053]).summary()
    assert abs(table.loc["a", "estimate"]) < table.loc["a", "sd"] < 0.05
    assert "'a' rests on almost exact relations" in warning(fit, "exact-relations")


@pytest.mark.parametrize("name", ["NNE", "SMM"])
def test_stored_robust_fits_open(name):
    fit = ss.load(FOLDER / f"robust-1-{name}.zip", MODEL)
    result = quietly(fit.infer, [-0.7, 0.7])
    # The second statistic has a tolerance of 0.1, so the difference has a variance of 0.05.
    assert result.p_value < 0.005 and mentions(result.notes(), "Tolerances", "y[1] 0.1")
    assert (result.diagnostics["discounts"]["weight"] < 0.5).all()
    assert fit.infer([0.3, 0.3]).summary()["sd"].item() == pytest.approx(0.012**0.5, rel=0.15)
