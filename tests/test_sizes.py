"""One fit for a range of sample sizes, against the exact posterior at each."""

from dataclasses import replace

import jax
import known
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import warning
from known import assert_close, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

slow = pytest.mark.slow
TINY = ss.NNE(hidden=(8,), steps=100, ensemble=1)


def normal(n):
    def summarize(y):
        return {"mean": y.mean(), "sd": y.std(), "skew": (((y - y.mean()) / y.std()) ** 3).mean()}

    return replace(known.normal(n), summarize=summarize)


def sample(n, seed=0):
    return np.random.default_rng([n, seed]).normal(0.5, 1.2, n)


MODEL = ss.over_sizes(normal, 50, 2000)


@pytest.fixture(scope="module")
def fit():
    return ss.NNE(robust=True).fit(MODEL, progress=False)


@slow
@pytest.mark.parametrize("n", [50, 68, 431, 1470, 2000])
def test_the_posterior_is_exact_at_both_ends_and_between_the_simulated_sizes(fit, n):
    result = fit.infer(pd.Series(y := sample(n)), progress=False)
    assert_close(result, *known.normal_posterior(y))
    assert result.statistics["sample_size"] == n and result.model.signature.data.shape == (n,)


@slow
def test_the_test_of_fit_has_its_size_and_its_power_at_each_sample_size(fit):
    for n in (50, 1470):
        results = quietly(fit.infer_many, [sample(n, seed) for seed in range(200)])
        assert 0.01 <= np.mean([one.p_value < 0.05 for one in results]) < 0.11
    # A skewness of 0.45 is 1.3 standard errors in the small sample, and 7 in the large one.
    small, large = (
        quietly(fit.infer, statistics={"mean": 0.5, "sd": 1, "skew": 0.45, "sample_size": n})
        for n in (50, 1470)
    )
    assert small.p_value > 0.05 and "discounts 'skew'" in warning(large, "misfit")
    assert_allclose(large.summary()["estimate"], [0.5, 1], atol=0.02)
    central = large.summary(0.6827).loc["mu"]  # since Cauchy errors make the draws' sd erratic
    assert 0.9 < (central["upper"] - central["lower"]) / 2 * 1470**0.5 < 1.6


@slow
def test_studies_simulate_the_size_that_they_are_about(fit):
    result = fit.infer(sample(431), progress=False)
    simulated = ss.predictive_check(result, 1000, progress=False).simulated
    assert simulated["skew"].std() == pytest.approx((6 / 431) ** 0.5, rel=0.1)
    with pytest.raises(ValueError, match=r"fit\.at\(n\)\.calibrated"):
        fit.calibrated()
    fit = known.same_nets(fit, robust=None)
    table = quietly(quietly(fit.at(431).calibrated, 20_000).infer, sample(431)).summary()
    width = (table["upper"] - table["lower"])["mu"]
    assert width == pytest.approx(2 * 1.96 * 1.2 / 431**0.5, rel=0.25)
    study = quietly(ss.coverage, fit.at(431), {"mu": 0.5, "sigma": 1.2}, 200)
    assert study.estimates["mu"].std() == pytest.approx(1.2 / 431**0.5, rel=0.15)


@slow
def test_a_size_outside_the_range_is_refused_also_after_loading(fit, tmp_path):
    fit.save(tmp_path / "fit")
    again, bare = ss.load(tmp_path / "fit", MODEL), ss.load(tmp_path / "fit")
    result = fit.infer(sample(77))
    assert again.infer(sample(77)).summary().equals(result.summary())
    alone = bare.infer(statistics=result.statistics, verify=False)
    assert alone.summary().equals(fit.infer(sample(77), verify=False).summary())
    for n in (49, 2001):
        with pytest.raises(ss.DataError, match=f"is {n:,}, outside the range of 50 to 2,000"):
            again.infer(sample(n))
        with pytest.raises(ss.DataError, match="outside the range"):
            bare.infer(statistics=dict(result.statistics) | {"sample_size": n})


def counts(n):
    def simulate(rng, p):
        return pd.DataFrame({"y": rng.normal(p["mu"], 1, 2 * n + 1)})

    prior = {"mu": dist.Uniform(-1, 1), "idle": dist.Uniform(0, 1)}
    return ss.BlackBoxModel(
        prior, simulate, lambda d: {"y": d["y"].mean(), "rows": len(d)}, workers=0
    )


def test_each_size_takes_its_turn_whoever_runs_it_and_a_store_resumes(tmp_path):
    model = ss.over_sizes(counts, 3, 6).fix(idle=0.5)
    ss.simulate(model, 30, store=tmp_path, progress=False)
    resumed, whole = (ss.simulate(model, 50, store=one, progress=False) for one in (tmp_path, None))
    assert resumed.statistics.equals(whole.statistics)
    assert list(whole.statistics["sample_size"][:6]) == [3, 4, 5, 6, 3, 4]
    assert whole.statistics.eval("rows == 2 * sample_size + 1").all()
    assert (
        model.for_data(pd.DataFrame({"y": np.ones(11)})).statistics_of({"y": np.ones(11)})[-1] == 5
    )
    with pytest.raises(ss.DataError, match="at no sample size"):
        model.for_data({"y": np.ones(10)})


@slow
def test_a_statistic_that_cannot_be_interpolated_between_sizes_gets_a_warning():
    def build(n):
        def simulate(key, p):
            return p["mu"] + jax.random.normal(key, (n,))

        shift = float(n not in (10, 14, 20, 28, 40, 57, 80))
        return ss.Model({"mu": dist.Uniform(-3, 3)}, simulate, lambda y: {"m": y.mean() + shift})

    warnings = quietly(TINY.fit, ss.over_sizes(build, 10, 80), 2000).warnings
    assert "At a sample size of 68" in warning(warnings, "between-sizes")


def test_what_cannot_serve_many_sizes_is_refused():
    for estimator in (ss.SMM(), ss.NeuralMSM(), ss.NPE(likelihood=True)):
        with pytest.raises(ss.ModelError, match=r"one sample size.*model\.at\(n\)"):
            estimator.fit(MODEL)
    with pytest.raises(ss.ModelError, match="a function from a sample size"):
        ss.over_sizes(normal(100), 50, 200)
    with pytest.raises(ValueError, match="most must be a whole number of at least 51"):
        ss.over_sizes(normal, 50, 50)
    changes = {
        "another prior": lambda n: {"prior": known.normal().prior | {"mu": dist.Uniform(0, n)}},
        "different statistics": lambda n: {"summarize": lambda y: {"first": y[: n // 10]}},
    }
    for message, change in changes.items():
        with pytest.raises(ss.ModelError, match=message):
            ss.over_sizes(lambda n, change=change: replace(normal(n), **change(n)), 50, 99).at(50)


@slow
def test_statistics_are_learned_over_sizes_without_a_false_alarm():
    model = ss.over_sizes(lambda n: replace(known.normal(n), summarize=None), 100, 200)
    learned = ss.learn_statistics(model, "sample", 9000, progress=False)
    assert learned.gain["without"].equals(learned.gain["prior"])
    assert (learned.gain["ratio"] < 0.25).all()
    runs = ss.simulate(learned, 700, progress=False)  # which would warn of the compiler
    assert runs.statistics["learned[mu]"].corr(runs.parameters["mu"]) > 0.9
    assert 0 not in learned.learned.scaling.described  # the share of gaps, of which there are none
