"""Intervals allow for the noise in a covariance that was measured from few clusters."""

import warnings
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import warns
from known import mentions, quietly
from scipy import stats

import sbi_struct as ss

MEANS, CLUSTERS, TRUTH = 30, 50, 0.3
LABELS = [f"m[{j}]" for j in range(MEANS)]
# Each cluster has 30 outcomes with one mean, which share a cluster effect.
MODEL = ss.Model(
    {"mu": dist.Uniform(-2, 2)},
    lambda key, p: p["mu"] + outcomes(jax.random.normal(key, (MEANS + 1,))) / CLUSTERS**0.5,
    lambda means: {"m": means},
)


def outcomes(shocks):
    return 0.5 * shocks[..., :1] + shocks[..., 1:]


def measured(rng, clusters=CLUSTERS):
    frame = pd.DataFrame(TRUTH + outcomes(rng.normal(size=(clusters, MEANS + 1))), columns=LABELS)
    means = dict(zip(LABELS, LABELS, strict=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There are only")
        return ss.stats.panel_moments(frame.assign(c=range(clusters)), cluster="c", means=means)


@pytest.fixture(scope="module")
def fit():
    return quietly(ss.SMM(starts=1, covariance_simulations=600).fit, MODEL, 200)


def test_the_sd_and_j_test_are_those_of_the_wishart_distribution(fit):
    means, covariance = measured(np.random.default_rng(0))
    with warns("few-clusters", "30 statistics comes from 50 clusters"):
        result = fit.infer(statistics=means, covariance=covariance, progress=False)
    simulated = (0.25 + np.eye(MEANS)) / CLUSTERS / 50  # the covariance of the simulated mean
    factor = 49 * 48 / (19 * 18)
    weights = np.linalg.inv(factor * covariance * 50 / 49 + simulated)
    # The simulated part is itself measured, from a finite number of datasets.
    assert result.covariance.iloc[0, 0] == pytest.approx(1 / weights.sum(), rel=0.002)
    j, degrees, p_value = result.diagnostics["j_test"].iloc[0]
    gaps = np.diff(result.diagnostics["moments"][["model", "observed"]])[:, 0]
    assert j == pytest.approx(factor * gaps @ weights @ gaps, rel=0.002) and degrees == 29
    assert p_value == pytest.approx(stats.f(29, 21).sf(j * 21 / (49 * 29)))
    plain = quietly(fit.infer, statistics=means, covariance=covariance.to_numpy(), clusters=50)
    assert plain.summary().equals(result.summary()) and plain.warnings == result.warnings


def test_without_simulation_noise_the_wishart_formulas_hold_exactly():
    model = replace(MODEL, simulate=lambda key, p: p["mu"] + np.zeros(MEANS), redundant=True)
    means, covariance = measured(np.random.default_rng(0))
    result = quietly(
        ss.estimate, model, None, ss.SMM(starts=1), statistics=means, covariance=covariance
    )
    weights = np.linalg.inv(covariance * 50 / 49)
    assert result.covariance.iloc[0, 0] == pytest.approx(49 * 48 / (19 * 18) / weights.sum())
    j, degrees, _ = result.diagnostics["j_test"].iloc[0]
    gaps = np.diff(result.diagnostics["moments"][["model", "observed"]])[:, 0]
    assert j == pytest.approx(gaps @ weights @ gaps, rel=1e-4) and degrees == 29


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["optimal", "diagonal"])
def test_intervals_cover_and_the_j_test_keeps_its_size(weighting):
    fit, rng = (
        quietly(ss.SMM(weighting=weighting, starts=1).fit, MODEL, 200),
        np.random.default_rng(1),
    )
    covered, rejected = [], []
    for seed in range(300):
        y = TRUTH + outcomes(rng.normal(size=(CLUSTERS, MEANS + 1)))
        covariance = np.cov(y.T, bias=True) / CLUSTERS  # as panel_moments gives it
        result = quietly(fit.infer, y.mean(0), seed, covariance=covariance, clusters=CLUSTERS)
        lower, upper = result.summary().loc["mu", ["lower", "upper"]]
        covered.append(lower <= TRUTH <= upper)
        rejected.append(result.diagnostics["j_test"].loc["J", "p_value"] < 0.05)
    assert 0.91 < np.mean(covered) < 0.985 and 0.015 < np.mean(rejected) < 0.09


@pytest.mark.slow
def test_a_posterior_is_widened_too():
    means, covariance = measured(np.random.default_rng(0), 12)
    few = ss.Model(MODEL.prior, lambda key, p: MODEL.simulate(key, p)[:4], MODEL.summarize)
    fit = quietly(ss.GPSurrogate(infer_points=0, replicates=200).fit, few)
    result = quietly(fit.infer, statistics=means, covariance=covariance)
    precision = np.linalg.inv(covariance.iloc[:4, :4] * 12 / 11).sum()
    assert result.summary()["sd"].item() == pytest.approx((110 / 42 / precision) ** 0.5, rel=0.1)
    assert mentions(result.warnings, "4 statistics", "12 clusters")


def test_too_few_clusters_for_optimal_weights_are_refused(fit):
    means, covariance = measured(np.random.default_rng(0), 30)
    with pytest.raises(ss.DataError, match=r"30 statistics comes from 30 clusters.*diagonal"):
        fit.infer(statistics=means, covariance=covariance)
    with pytest.raises(ValueError, match="Pass that too"):
        fit.infer(statistics=means, clusters=30)


def test_every_covariance_from_data_knows_its_count():
    y = np.random.default_rng(0).normal(size=300)
    resampled = quietly(
        ss.stats.bootstrap_covariance, lambda y: {"m": y.mean()}, y, replications=50
    )
    assert resampled.attrs == {"clusters": 300, "replications": 50}
    assert ss.stats.newey_west(y, 0).attrs["clusters"] == 300
    assert ss.stats.newey_west(y, 14).attrs["clusters"] == 1.5 * 300 / 15
