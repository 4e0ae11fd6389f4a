"""Whole numbers as parameters, and posterior model probabilities."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import model_choice
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from known import assert_close, grid_moments, quietly, same_nets, with_trained
from numpy.testing import assert_allclose
from stored import COUNTED, FOLDER

import sbi_struct as ss
from sbi_struct.networks.mlp import MLP

AMORTIZED = [ss.NNE, ss.NPE]
FIRMS = ss.Model(
    {"k": dist.DiscreteUniform(1, 6)},
    lambda key, p: 1 / p["k"] + 0.2 * jax.random.normal(key, (200,)),
    lambda y: {"mean": y.mean()},
)
ONE_MORE = dist.TransformedDistribution(dist.Poisson(2.0), dist.transforms.AffineTransform(1, 1))


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (dist.Bernoulli(0.2), scipy.stats.bernoulli(0.2)),
        (dist.Poisson(300.0), scipy.stats.poisson(300)),
        (dist.Binomial(7, 0.3), scipy.stats.binom(7, 0.3)),
        (dist.Geometric(0.05), scipy.stats.geom(0.05, loc=-1)),
        (dist.DiscreteUniform(-2, 3), scipy.stats.randint(-2, 4)),
        (
            dist.Categorical(np.array([0.5, 0, 0.5])),
            scipy.stats.rv_discrete(values=([0, 2], [0.5] * 2)),
        ),
        (dist.Bernoulli(0.2).expand([2]), scipy.stats.bernoulli(0.2)),
        (ONE_MORE, scipy.stats.poisson(2, loc=1)),
    ],
)
def test_draws_are_whole_numbers_with_the_priors_quantiles(prior, exact):
    space = ss.Model({"k": prior}).space
    z = space.draw(1000, 0, "test")
    draws = space.layout.split(space.values_of(z))["k"]
    assert draws.dtype == int
    assert (draws.reshape(z.shape) == exact.ppf(scipy.stats.norm.cdf(z))).all()
    values = space.values_of(z)
    assert space.contains(values).all() and not space.contains(values + 0.4).any()


def test_simulate_gets_integers_also_when_they_are_fixed():
    prior = {"k": dist.DiscreteUniform(1, 3), "a": dist.Uniform(0, 1)}
    box = ss.BlackBoxModel(prior, lambda _, p: len(range(p["k"])), lambda y: {"y": y}, workers=0)
    traced = ss.Model(prior, lambda _, p: jnp.arange(4)[p["k"]], box.summarize)
    for model in (box, traced):
        runs = ss.simulate(model, 30, progress=False)
        assert (runs.statistics["y"] == runs.parameters["k"]).all()
        assert (ss.simulate(model.fix(k=2.0), 3, progress=False).statistics["y"] == 2).all()
    with pytest.raises(ss.ModelError, match="whole numbers"):
        box.fix(k=2.5)


@pytest.mark.parametrize("name", ["NeuralMSM", "GPSurrogate", "SMM", "MomentNetworks"])
def test_an_estimator_that_cannot_take_one_names_those_that_can(name):
    with pytest.raises(ss.ModelError, match=f"{name} needs.*'k' is discrete. Use NNE or NPE"):
        getattr(ss, name)().fit(FIRMS)


def test_check_recommends_one_that_can():
    found = ss.check(FIRMS, 300, progress=False)
    assert found.ok and found.estimator == "NNE"
    # Each model's own parameter moves nothing under the other.
    table = ss.check(model_choice.model(), 300, progress=False).table
    assert table.loc["parameters", "status"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("estimator", AMORTIZED)
def test_a_number_of_firms_has_its_exact_probabilities(estimator, trained_once):
    fit, k = estimator().fit(FIRMS, progress=False), np.arange(1, 7)
    result = fit.infer(statistics={"mean": 1 / 3})
    assert result.probabilities("k")[3] > 0.99 and "P(k = 3) = 1.000" in repr(result)
    assert list(result.summary().loc["k", ["lower", "upper"]]) == [3, 3]
    for mean in (0.17, 0.185, 0.19, 0.22, 0.23):
        exact = scipy.special.softmax(-((mean - 1 / k) ** 2) / (2 * 0.2**2 / 200))
        assert_allclose(fit.infer(statistics={"mean": mean}).probabilities("k"), exact, atol=0.04)
    with pytest.raises(ValueError, match="Choose from 'k'"):
        result.probabilities("mean")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", AMORTIZED)
def test_model_probabilities_are_those_of_a_conjugate_pair(estimator, trained_once):
    model, rng = model_choice.model(), np.random.default_rng(0)
    fit = quietly(estimator().fit, model)
    datasets = [rng.poisson(rng.gamma(2, 0.5, 30)) for _ in range(30)]  # between the two models
    exact = np.array(list(map(model_choice.exact_probability, datasets)))
    results = quietly(fit.infer_many, datasets)
    assert np.sum((exact > 0.2) & (exact < 0.8)) >= 10
    assert_allclose([one.probabilities("geometric")[1] for one in results], exact, atol=0.05)
    # Given the Poisson model, the rate has its conjugate posterior.
    y, draws = datasets[exact.argmin()], results[exact.argmin()].draws
    rate, gamma = draws["rate"][draws["geometric"] == 0], scipy.stats.gamma(4 + y.sum(), 0, 1 / 34)
    assert rate.mean() == pytest.approx(gamma.mean(), abs=0.25 * gamma.std())
    assert rate.std() == pytest.approx(gamma.std(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", AMORTIZED)
def test_a_large_count_an_indicator_and_a_constraint_together(estimator, trained_once):
    def means(p):
        return [0.1 * p["k"] + p["a"], p["a"] + 0.3 * p["on"], 0.02 * p["k"] - 0.3 * p["on"]]

    model = ss.Model(
        {"k": dist.Poisson(60.0), "a": dist.Uniform(0, 2), "on": dist.Bernoulli(0.3)},
        lambda key, p: jnp.stack(means(p)) + 0.2 * jax.random.normal(key, (3,)),
        lambda y: {"y": y},
        constraint=lambda p: p["a"] < 1 + p["on"],
    )
    y, fit = np.array([7.0, 1.15, 1.1]), quietly(estimator(ensemble=1).fit, model, 60_000)
    k, a, on = np.meshgrid(np.arange(20, 110), np.linspace(0.001, 1.999, 1000), [0, 1])
    gaps = np.stack(means({"k": k, "a": a, "on": on}), -1) - y
    log_density = scipy.stats.poisson(60).logpmf(k) + np.log(np.where(on, 0.3, 0.7))
    log_density = np.where(a < 1 + on, log_density - (gaps**2).sum(-1) / 0.08, -np.inf)
    for one in (fit, quietly(fit.refine, y, 60_000)):
        result = one.infer(y)
        assert_close(result, *grid_moments(log_density, k, a, on))
        assert (result.draws["a"] < 1 + result.draws["on"]).all()


@pytest.mark.slow
def test_a_robust_fit_finds_the_number_despite_a_faulty_statistic():
    model = replace(FIRMS, summarize=lambda y: {"parts": y.reshape(4, -1).mean(1), "sd": y.std()})
    fit = ss.NNE(robust=True, ensemble=1).fit(model, 20_000, progress=False)
    result = quietly(fit.infer, statistics={"parts": [0.5, 0.49, 0.51, 1.0], "sd": 0.2})
    assert result.probabilities("k")[2] > 0.99
    assert result.diagnostics["discounts"]["error_sds"].idxmax() == "parts[3]"


@pytest.mark.parametrize("name", ["NNE", "NPE"])
@pytest.mark.slow
def test_a_count_shows_in_files_arviz_plots_and_studies(name, tmp_path):
    ss.load(FOLDER / f"discrete-1-{name}.zip").save(tmp_path / "fit")
    fit = ss.load(tmp_path / "fit", COUNTED)
    result = fit.infer([1.5, 0.2])
    assert_allclose(result.probabilities("k"), [0, 0.5, 0.5, 0], atol=0.05)
    assert_close(result, [1.5, 0.2], [0.5, 0.1])
    if name == "NPE":
        density = np.exp(result.log_prob({"k": [1, 1.5], "a": 0.2}))
        assert_allclose(density, [0.5 / np.sqrt(2 * np.pi) / 0.1, 0], rtol=0.2)
    result.to_netcdf(tmp_path / "result.nc")
    assert result.to_arviz().posterior["k"].dtype == int
    bars = ss.plots.posteriors(result, "k").axes[0].patches
    assert_allclose([bar.get_height() for bar in bars[:4]], 0.25)  # the prior
    study = ss.coverage(fit, {"k": 2, "a": 0.2}, 100, progress=False)
    assert study.table.loc["k", "coverage_95"] >= 0.95 and study.table.loc["k", "verdict"] == "ok"
    calibration = ss.calibration(fit, 300, progress=False)
    assert list(calibration.table["verdict"]) == ["ok"] * 2 and calibration.joint_verdict == "ok"
    ss.report([fit.infer([3, 0.2]), result, study, calibration], tmp_path / "report.html")
    assert f"P(k = 1) = {result.probabilities('k')[1]:.3f}" in (tmp_path / "report.html").read_text(
        "utf-8"
    )


def test_nets_that_disagree_about_a_probability_give_a_warning():
    one = ss.load(FOLDER / "discrete-1-NNE.zip", COUNTED)
    (classifier,) = one.backend.trained.classifiers
    untrained = MLP(classifier.nets[0].sizes, np.random.default_rng(0))

    def with_net(net):
        return with_trained(one, classifiers=[classifier._replace(nets=[*classifier.nets, net])])

    assert not with_net(classifier.nets[0]).infer([1.4, 0.2], verify=False).warnings
    with pytest.warns(ss.InferenceWarning, match=r"nets disagree about P\(k = "):
        with_net(untrained).infer([1.4, 0.2], verify=False)


@pytest.mark.slow
def test_calibration_sees_probabilities_that_are_too_sure():
    fit = ss.load(FOLDER / "discrete-1-NNE.zip", COUNTED)
    noisier = replace(
        COUNTED,
        simulate=lambda key, p: (
            jnp.stack([p["k"], p["a"]]) + jnp.array([0.5, 0.1]) * jax.random.normal(key, (2,))
        ),
    )
    wrong = same_nets(fit, noisier)
    verdicts = ss.calibration(wrong, 300, progress=False, verify=False).table["verdict"]
    assert "overconfident" in verdicts["k"] and verdicts["a"] == "ok"
