"""Learned statistics against exact posteriors, under misfit, in black boxes and in files."""

import tracemalloc
from dataclasses import replace

import jax
import known
import likelihoods
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from known import mentions, quietly
from numpy.testing import assert_allclose
from stored import FOLDER, RAW, SAMPLE

import sbi_struct as ss
from sbi_struct.learning import training

slow = pytest.mark.slow
Y = np.random.default_rng(0).normal(0.5, 1, 100)
NET = {"hidden": (32, 32), "steps": 1500}


@pytest.fixture(scope="module")
def learned():
    """For a normal sample, whose own statistic is only the median."""
    return ss.learn_statistics(SAMPLE, "sample", 20_000, progress=False)


def assert_near_exact(result, shift=0.35, stretch=0.2):
    shifts, stretches = known.gaps(result, *known.normal_posterior(Y))
    assert_allclose(shifts, 0, atol=shift)
    assert_allclose(stretches, 0, atol=stretch)


def test_the_importance_sampler_behind_these_tests_gives_a_known_posterior():
    def log_likelihood(p, y):
        return jax.scipy.stats.norm.logpdf(y, p["mu"], p["sigma"]).sum()

    found = likelihoods.exact_posterior(likelihoods.Case(SAMPLE, "sample", log_likelihood))(Y)
    assert_allclose(found, known.normal_posterior(Y), atol=0.005)


@slow
def test_at_its_defaults_a_skewed_sample_gets_its_exact_posterior():
    case = likelihoods.skewed()
    datasets = likelihoods.datasets(case, 20)
    fit = quietly(ss.NPE().fit, ss.learn_statistics(case.model, "sample", progress=False))
    exact = np.array(list(map(likelihoods.exact_posterior(case), datasets)))
    shifts, stretches = likelihoods.errors(quietly(fit.infer_many, datasets), exact)
    assert np.sqrt(np.mean(shifts**2, 0)).max() < 0.25
    assert np.sqrt(np.mean(stretches**2, 0)).max() < 0.15


@slow
def test_a_panel_learns_from_a_fixed_covariate_and_notices_if_that_changes():
    case = likelihoods.random_effects(30, 4)
    datasets = likelihoods.datasets(case, 20)
    fit = quietly(ss.NNE(**NET).fit, quietly(ss.learn_statistics, case.model, "panel", 6000), 5000)
    exact = np.array(list(map(likelihoods.exact_posterior(case), datasets)))
    shifts, stretches = likelihoods.errors(quietly(fit.infer_many, datasets), exact)
    # On so few simulations, each parameter keeps over half of its information.
    assert np.median(np.abs(shifts), 0).max() < 0.67 and np.median(stretches, 0).max() < 2**0.5 - 1

    moved = datasets[0] | {"x": 2 * datasets[0]["x"]}
    with pytest.raises(ss.DataError, match="same values of 'x', and the data has others"):
        quietly(fit.infer, moved)
    rounded = quietly(fit.infer, datasets[0] | {"x": datasets[0]["x"].round(3)})
    assert not mentions(rounded.warnings, "always simulated as")


@slow
def test_the_gain_is_what_the_median_loses_beside_the_mean(learned):
    assert learned.signature.statistics.labels[:3] == ["median", "learned[mu]", "learned[sigma]"]
    table = learned.gain
    assert table.loc["mu", "with"] == pytest.approx(0.15, rel=0.15)  # sigma is 1.6, or near a bound
    assert table.loc["sigma", "without"] == pytest.approx(2.8 / 12**0.5, rel=0.1)
    assert table.loc["sigma", "with"] == pytest.approx(1.6 / 200**0.5, rel=0.2)
    assert table.loc["mu", "ratio"] < (2 / np.pi) ** 0.5


@slow
@pytest.mark.parametrize(
    "estimator",
    [
        ss.NPE(**NET),
        ss.NeuralMSM(**NET),
        ss.GPSurrogate(),
        ss.SMM(replicates=500),  # the usual 50 would move the estimate by 0.14 sds on their own
        ss.MomentNetworks(**NET),
    ],
    ids=lambda one: type(one).__name__,
)
def test_every_estimator_takes_them(learned, estimator):
    budget = 20_000 if hasattr(estimator, "hidden") else None
    assert_near_exact(quietly(quietly(estimator.fit, learned, budget).infer, Y))


@slow
def test_misfit_is_caught_and_a_robust_fit_allows_for_it(learned):
    fit, rng = (
        ss.NNE(robust=True, **NET).fit(learned, 20_000, progress=False),
        np.random.default_rng(1),
    )
    assert_near_exact(result := fit.infer(Y, progress=False))
    assert ss.predictive_check(result, 1000, progress=False).p_value > 0.05
    right = quietly(fit.infer_many, list(rng.normal(0.5, 1, (100, 100))))
    assert np.mean([one.p_value < 0.05 for one in right]) < 0.12
    for wrong in (rng.exponential(1, 100), rng.standard_t(1.5, 100), np.sign(Y - 0.5) + Y / 10):
        assert mentions(quietly(fit.infer, wrong).warnings, "does not fit", "discounts")
    spoiled = quietly(fit.infer, np.r_[Y[:-3], 12, 15, 20])
    assert mentions(spoiled.warnings, "does not fit")
    assert spoiled.diagnostics["discounts"].loc["spread(sigma)", "weight"] == 0
    assert (spoiled.summary().eval("lower < @truth < upper", local_dict={"truth": [0.5, 1]})).all()


@slow
def test_they_are_saved_alone_and_within_a_fit(learned, tmp_path):
    learned.save(tmp_path / "statistics")
    again = ss.load(tmp_path / "statistics", SAMPLE)
    assert_allclose(again.statistics_of(Y), learned.statistics_of(Y))
    assert again.gain.equals(learned.gain)
    fit = quietly(ss.NNE(hidden=(8,), steps=100, ensemble=1).fit, learned, 2000)
    fit.save(tmp_path / "fit")
    result = quietly(fit.infer, Y)
    for model in (SAMPLE, learned):
        assert quietly(ss.load(tmp_path / "fit", model).infer, Y).summary().equals(result.summary())
    bare = quietly(ss.load(tmp_path / "fit").infer, statistics=result.statistics, verify=False)
    assert bare.summary().equals(quietly(fit.infer, Y, verify=False).summary())
    other = replace(SAMPLE, simulate=lambda key, p: 2 * SAMPLE.simulate(key, p))
    for model, message in ((other, "another model"), (None, "Give the model")):
        with pytest.raises(ss.ModelError, match=message):
            ss.load(tmp_path / "statistics", model)


@slow
@pytest.mark.parametrize("kind", ["sample", *RAW])
def test_stored_statistics_still_give_what_they_gave(kind):
    """Loading compares the statistics of 32 simulations with those in the file."""
    model = ss.load(FOLDER / f"statistics-1-{kind}.zip", RAW.get(kind, SAMPLE))
    runs = ss.simulate(model, 200, progress=False)
    name, signature = next(iter(model.prior)), model.signature
    assert signature.spreads == tuple(k for k in signature.statistics.labels if "spread(" in k)
    assert runs.statistics[f"learned[{name}]"].corr(runs.parameters[name]) > 0.6


def workers(rng, p):
    n = rng.integers(150, 250)
    sector = rng.choice(["farm", "mill"], n)
    wage = 1e4 * np.exp(p["premium"] * (sector == "mill") + p["sigma"] * rng.normal(size=n))
    return pd.DataFrame({"sector": sector, "wage": np.where(rng.random(n) < 0.3, np.nan, wage)})


@slow
def test_a_black_box_may_have_text_gaps_and_a_random_size():
    prior = {"premium": dist.Uniform(-1, 1), "sigma": dist.Uniform(0.3, 1.5)}
    model = ss.learn_statistics(ss.BlackBoxModel(prior, workers), "sample", 6000, progress=False)
    assert isinstance(model, ss.BlackBoxModel)
    data = workers(np.random.default_rng(0), {"premium": 0.3, "sigma": 0.8})
    table = ss.NNE().fit(model, 3000, progress=False).infer(data, progress=False).summary()
    # The farm's mean wage is known, so the mill's alone gives the premium. Both give sigma.
    logs, mill = np.log(data.dropna()["wage"] / 1e4), data.dropna()["sector"] == "mill"
    premium = logs[mill].mean()
    sd = np.sqrt(np.mean((logs - premium * mill) ** 2) / mill.sum())
    assert table.loc["premium", "estimate"] == pytest.approx(premium, abs=sd / 2)
    assert table.loc["premium", "sd"] == pytest.approx(sd, rel=0.25)


@slow
def test_memory_does_not_grow_with_the_raw_data(monkeypatch):
    monkeypatch.setattr(training, "MOST_BYTES", 2**20)
    model, count = known.normal(20_000), 3000
    tracemalloc.start()
    ss.learn_statistics(model, "sample", count, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * count / 4


def test_a_model_without_statistics_says_how_to_get_some():
    model = ss.Model(SAMPLE.prior, SAMPLE.simulate)
    with pytest.raises(ss.ModelError, match=r"no statistics.*ss\.learn_statistics"):
        ss.NNE().fit(model)
    assert "ss.learn_statistics" in repr(ss.check(model))
    with pytest.raises(ss.ModelError, match="only statistics from"):
        model.save("nowhere")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SAMPLE, {"kind": "iid"}, "kind must be one of 'sample', 'series', 'panel'"),
        (SAMPLE, {"kind": "sample", "simulations": 50}, "at least 2000"),
        (SAMPLE, {"kind": "panel", "unit": "firm"}, "unit and time go together"),
        (SAMPLE, {"kind": "panel", "unit": "firm", "time": "year"}, "are for a BlackBoxModel"),
        (ss.Model(SAMPLE.prior), {"kind": "sample"}, "no simulator"),
        (ss.Model(SAMPLE.prior, lambda _, p: p["mu"] + Y), {"kind": "sample"}, "ignores its key"),
    ],
)
def test_bad_options_are_refused_before_any_training(model, options, message):
    with pytest.raises(ValueError, match=message):
        ss.learn_statistics(model, **options)
