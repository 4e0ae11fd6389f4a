"""Covariances from data whose rows are not independent, or whose clusters are not equal."""

import io

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import warns
from known import mentions, quietly
from numpy.testing import assert_allclose
from scipy import signal

import sbi_struct as ss
from sbi_struct.inference.measured import Measured
from sbi_struct.model.observed import Observed
from sbi_struct.stats import panel_moments
from sbi_struct.stats.clusters import effective_count


def means(count, rows=100):
    return ss.Model(
        {"mu": dist.Uniform(-5, 5)},
        lambda key, p: p["mu"] + jax.random.normal(key, (count,)) / rows**0.5,
        lambda y: {f"m{j}": y[j] for j in range(count)},
    )


def sd_of(summarize, data, **options):
    found = quietly(ss.stats.bootstrap_covariance, summarize, data, replications=300, **options)
    return found.iloc[0, 0] ** 0.5


def mean(d):
    return {"m0": d["y"].mean()}


def test_rows_that_are_dated_or_alike_are_drawn_in_blocks():
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(10, 2000)))
    dates = pd.date_range("1900", periods=2000, freq="MS")
    for form in (lambda y: pd.DataFrame({"y": y}, dates)[::-1], lambda y: {"y": y}):
        assert np.mean([sd_of(mean, form(one)) for one in y]) == pytest.approx(
            5 / 2000**0.5, rel=0.12
        )


def test_a_dated_panel_is_drawn_by_unit_and_a_sorted_table_must_say_what_it_is():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.arange(800) // 8, "year": 2000 + np.arange(800) % 8})
    frame["y"] = rng.normal(size=100)[frame["firm"]] + rng.normal(size=800)
    assert sd_of(mean, frame) == pytest.approx(frame.groupby("firm")["y"].mean().sem(), rel=0.12)
    named = frame.assign(firm="f" + frame["firm"].astype(str))
    spaced = named.assign(firm=named["firm"].mask(frame["year"] == 2003, named["firm"] + " "))
    assert sd_of(mean, spaced) == sd_of(mean, named)
    with pytest.raises(ss.DataError, match="sorted by one of its columns"):
        sd_of(mean, frame.drop(columns="year"))
    for data, options in [(frame, {"block": 1}), ({"y": np.sort(frame["y"])}, {})]:
        assert sd_of(mean, data, **options) == pytest.approx(frame["y"].sem(), rel=0.12)


@pytest.mark.parametrize("label", [int, "firm {}".format])
def test_a_firm_in_a_state_that_is_drawn_twice_counts_as_two(label):
    rng, rows = np.random.default_rng(0), np.arange(600)
    frame = pd.DataFrame({"state": rows // 15, "firm": list(map(label, rows // 3))})
    frame = frame.assign(y=10 + rng.normal(size=600), tax=rng.permutation(40)[rows // 15])

    def summarize(d):
        return {"total": (d["y"] + d["tax"] / 50).groupby(d["firm"]).sum().mean()}

    by_state = (frame["y"] + frame["tax"] / 50).groupby(frame["state"]).sum() / 5
    assert sd_of(summarize, frame, cluster="state") == pytest.approx(by_state.sem(), rel=0.12)


def test_the_effective_count_has_bell_and_mccaffreys_degrees_of_freedom():
    assert effective_count(np.ones(20), np.ones(20)) == pytest.approx(20)
    sizes = np.arange(1, 201) ** -0.3
    residual = np.eye(200) - np.outer(sizes / sizes.sum(), np.ones(200))
    roots = np.linalg.eigvalsh(residual * sizes**2 @ residual.T)
    assert effective_count(sizes**2, sizes) == pytest.approx(1 + roots.sum() ** 2 / (roots @ roots))


def rare_column(rng):
    frame = pd.DataFrame({"c": np.arange(600) // 3, "z": rng.normal(size=600)})
    return frame.assign(y=(rng.normal(size=200)[frame["c"]] + frame["z"]).where(frame["c"] < 4))


def zipf(rng):
    c = np.repeat(np.arange(50), 500 // np.arange(1, 51))
    return pd.DataFrame(
        {
            "c": c,
            "y": rng.normal(size=50)[c] + rng.normal(size=len(c)),
            "z": rng.normal(size=len(c)),
        }
    )


def covers(model, statistics, covariance):
    """Whether the 95% interval for the first statistic's mean, as `infer` widens it, holds 0."""
    given = Observed.of(model, None, statistics, covariance).covariance
    variance = Measured.of(given, np.arange(len(given.matrix)), 0).widened(given.matrix)[0, 0]
    return abs(statistics["m0"]) < 1.96 * variance**0.5


@pytest.mark.parametrize("sample", [rare_column, pytest.param(zipf, marks=pytest.mark.slow)])
def test_intervals_cover_with_a_rare_column_or_unequal_clusters(sample):
    rng, model, spec = np.random.default_rng(0), means(2), {"m0": "y", "m1": "z"}
    found = [
        quietly(lambda progress: panel_moments(sample(rng), cluster="c", means=spec))
        for _ in range(300)
    ]
    assert 0.92 < np.mean([covers(model, *one) for one in found]) < 0.985


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("sample", [rare_column, zipf])
def test_the_bootstrap_finds_those_counts_too(sample):
    def summarize(d):
        return {"m0": np.nanmean(d["y"]), "m1": np.mean(d["z"])}

    found = quietly(
        ss.stats.bootstrap_covariance,
        summarize,
        frame := sample(np.random.default_rng(0)),
        cluster="c",
    )
    formula = quietly(
        lambda progress: panel_moments(frame, cluster="c", means={"m0": "y", "m1": "z"})
    )[1]
    assert found.attrs["effective"]["m0"] == pytest.approx(
        formula.attrs["effective"]["m0"], rel=0.3
    )


def test_a_covariance_keeps_its_count_in_a_file_and_a_bare_one_says_that_it_has_none():
    labels, fit = [f"m{j}" for j in range(20)], quietly(ss.SMM(starts=1).fit, means(20), 200)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 20)), columns=labels)
    statistics, covariance = panel_moments(frame, means=dict(zip(labels, labels, strict=True)))

    def infer(covariance, **options):
        return quietly(fit.infer, statistics=statistics, covariance=covariance, **options)

    for index in (0, None):
        again = pd.read_csv(io.StringIO(covariance.to_csv()), index_col=index)
        assert_allclose(infer(again).summary(), infer(covariance).summary(), rtol=1e-4)
    assert mentions(infer(covariance.to_numpy()).warnings, "taken as exact", "clusters=")
    assert not mentions(infer(covariance.to_numpy(), clusters=np.inf).warnings, "taken as exact")


def test_smm_adds_the_noise_of_small_simulated_samples_to_a_given_covariance():
    fit = quietly(ss.SMM(starts=1).fit, means(1), 200)
    result = fit.infer(statistics={"m0": 0.3}, covariance=[[1e-4]], progress=False)
    assert result.summary()["sd"].item() == pytest.approx((1e-4 + 0.01 / 50) ** 0.5, rel=0.05)


def test_the_warnings_of_a_covariance_reach_the_result():
    frame = pd.DataFrame({"c": np.arange(60) // 5, "y": np.random.default_rng(0).normal(size=60)})
    with warns("few-clusters", match="only 12 clusters"):
        statistics, covariance = panel_moments(frame, cluster="c", means={"m0": "y"})
    fit = quietly(ss.SMM(starts=1).fit, means(1), 200)
    result = quietly(fit.infer, statistics=statistics, covariance=covariance)
    assert mentions(result.warnings, "only 12 clusters")
