"""Stock and Wright's sets against their closed forms, and the properties of any set."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warning
from hypothesis import given
from hypothesis import strategies as st
from known import LOADINGS, NOISE, gls, linear, quietly
from numpy.testing import assert_allclose
from scipy import stats
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.inference.confidence.axes import Axes
from sbi_struct.results.sets import Curve

# The reduced form of one instrument: its slopes are pi and beta pi.
RATIO = ss.Model(
    {"beta": dist.Uniform(-10, 10), "pi": dist.Uniform(-2, 2)},
    lambda key, p: jnp.stack([p["pi"], p["beta"] * p["pi"]]),
    lambda y: {"slopes": y},
)
Y = LOADINGS @ [0.5, -0.3] + [0.05, -0.1, 0.03, 0.1]


@pytest.fixture(scope="module")
def ratio():
    return quietly(ss.SMM().fit, RATIO).calibrated()


@pytest.fixture(scope="module")
def overidentified():
    return quietly(ss.SMM(replicates=500, covariance_simulations=2000).fit, linear())


@pytest.mark.parametrize(
    ("slopes", "shape"),
    [([0.5, 0.4], "interval"), ([0.1, 0.5], "disconnected"), ([0.05, 0.1], "whole range")],
)
def test_with_one_instrument_the_set_is_that_of_anderson_and_rubin(ratio, slopes, shape):
    result = quietly(ratio.infer, slopes, covariance=0.01 * np.eye(2))
    assert result.summary().loc["beta", "shape"] == shape
    beta = np.linspace(-10, 10, 4001)
    exact = stats.chi2.sf((slopes[1] - beta * slopes[0]) ** 2 / (0.01 * (1 + beta**2)), 1)
    edges = np.flatnonzero(np.diff(exact > 0.05, prepend=False, append=False)).clip(0, 4000)
    assert_allclose(
        result.confidence_set("beta").to_numpy().ravel(), beta[edges], rtol=0.03, atol=0.02
    )
    S = np.sum((np.array([0.3, 0.3]) - slopes) ** 2) / 0.01
    assert result.test({"beta": 1, "pi": 0.3}) == pytest.approx(stats.chi2.sf(S, 2), rel=1e-3)


@pytest.mark.parametrize(("covariance", "strict"), [(NOISE, False), (None, False), (NOISE, True)])
def test_spare_moments_add_their_degrees_of_freedom(overidentified, covariance, strict):
    fit = overidentified.calibrated(test="S", strict=strict)
    result, (theta, V, J) = quietly(fit.infer, Y, covariance=covariance), gls(Y, NOISE)
    half = np.sqrt((stats.chi2.ppf(0.9, 4 if strict else 3) - J) * np.diag(V))
    found = result.summary(0.9)[["lower", "upper"]].to_numpy()
    assert_allclose((found - theta[:, None]) / half[:, None], [[-1, 1]] * 2, atol=0.08)
    assert "Stock and Wright" in repr(result)


def test_few_clusters_give_hotellings_test_and_misfit_an_empty_set(overidentified, tmp_path):
    overidentified.calibrated(test="S").save(tmp_path / "fit")
    fit, g = ss.load(tmp_path / "fit", linear()), Y - LOADINGS @ [0.3, -0.3]
    result = quietly(fit.infer, Y, covariance=NOISE, clusters=12)
    t_squared = g @ np.linalg.solve(NOISE * 12 / 11, g)
    exact = stats.f.sf(t_squared * 8 / (11 * 4), 4, 8)
    assert result.test({"a": 0.3, "b": -0.3}) == pytest.approx(exact, abs=0.02)
    wrong = quietly(fit.infer, Y + np.array([0, 0, 2, 0]), covariance=NOISE)
    assert (wrong.summary()["shape"] == "empty").all()
    again = quietly(ss.bootstrap, result, 20)
    assert "shape" not in again.summary() and again.method == overidentified.title


def test_an_empty_set_is_reported_and_counts_as_a_miss():
    fit = quietly(ss.SMM().fit, MODEL).calibrated(test="S")
    with pytest.warns(ss.InferenceWarning):
        result = fit.infer([0.6, -0.6], progress=False)
    assert "'a' is empty" in warning(result, "set-shape") and result.confidence_set("a").empty
    assert result.summary()[["lower", "upper"]].isna().all(axis=None)
    assert "empty" in repr(result).splitlines()[4] and "  empty" in ss.table(result, level=0.9)
    apart = replace(MODEL, simulate=lambda key, p: MODEL.simulate(key, p) + jnp.array([0.6, -0.6]))
    table = quietly(ss.coverage, fit, {"a": 0.0}, 5, model=apart).table
    assert table[["coverage_90", "width_90", "answered"]].iloc[0].tolist() == [0, 0, 5]


@pytest.mark.slow
def test_a_point_estimate_on_gps_stays_calibrated_when_refined():
    fit = ss.load(FOLDER / "fit-1-GPSurrogate.zip", MODEL).to_smm().calibrated(test="S")
    given = {"data": [0.3, 0.3], "covariance": 0.02 * np.eye(2)}
    table = quietly(quietly(fit.refine, **given).infer, **given).summary()
    exact = 0.3 + 0.1 * stats.chi2.ppf(0.95, 2) ** 0.5 * np.array([-1, 1])
    assert_allclose(table.loc["a", ["lower", "upper"]].astype(float), exact, atol=0.04)
    assert table["shape"].item() == "interval"


@pytest.mark.slow
def test_smm_under_a_weak_instrument_covers_once_it_is_calibrated():
    def simulate(key, p):
        u, v = 0.1 * jax.random.normal(key, (2,))
        return jnp.stack([p["pi"] + v, p["beta"] * (p["pi"] + v) + 0.98 * v + 0.2 * u])

    fit = quietly(ss.SMM().fit, ss.Model(RATIO.prior, simulate, RATIO.summarize))
    truth = {"beta": 0.0, "pi": 0.03}
    assert "too low" in quietly(ss.coverage, fit, truth, 200).table.loc["beta", "verdict"]
    for test, count in (("learned", 200), ("S", 30)):
        study = quietly(ss.coverage, quietly(fit.calibrated, test=test), truth, count)
        assert study.table.loc["beta", "verdict"] == "ok", test


@given(st.lists(st.floats(0, 1), min_size=2, max_size=30), st.floats(0.05, 0.95))
def test_a_set_holds_just_the_values_whose_p_value_is_large(p, level):
    curve = Curve.of(np.arange(len(p), dtype=float), np.array(p))
    pieces = curve.pieces(level)
    assert (np.diff(pieces.ravel()) >= 0).all()
    for value in np.linspace(0, len(p) - 1, 50):
        if abs(curve.p_value(value) - (1 - level)) > 1e-9:
            inside = ((pieces[:, 0] <= value) & (value <= pieces[:, 1])).any()
            assert inside == (curve.p_value(value) > 1 - level)
    assert all(curve.p_value(i) >= own - 1e-9 for i, own in enumerate(p))  # ripples are only filled


@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e6))
def test_positions_rise_with_the_values_and_are_free_of_units(shift, scale):
    e = np.random.default_rng(0).standard_normal(5000)
    values = np.column_stack([stats.norm.cdf(e), np.exp(e), -np.exp(3 * e), np.sinh(2 * e)])
    bounds = np.array([[0, 0, -np.inf, -np.inf], [1, np.inf, 0, np.inf]])
    plain, moved = (
        Axes.of(values, bounds),
        Axes.of(*(scale * (x + shift) for x in (values, bounds))),
    )
    u = np.linspace(0, 1, 11)[:, None]
    assert (np.diff(plain.values(u), axis=0) > 0).all() and plain.ends[:, 0].tolist() == [0, 1]
    assert_allclose(moved.positions(scale * (plain.values(u) + shift)), u.repeat(4, 1), atol=1e-6)
