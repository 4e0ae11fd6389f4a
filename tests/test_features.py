"""What the net behind learned statistics is given of a dataset, against direct formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import sbi_struct as ss
from sbi_struct.learning import arithmetic
from sbi_struct.learning.features import checks_of, features
from sbi_struct.learning.pooling import PoolingNet
from sbi_struct.learning.reading import piloted
from sbi_struct.learning.selection import novel
from sbi_struct.learning.summary import FeatureScaling, raw_features, varying, without_rounding

SHAPES = {"sample": (60,), "series": (60,), "panel": (12, 20)}


def dataset(kind, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=SHAPES[kind])
    y = 2 * x + rng.standard_t(3, x.shape)
    return {"y": np.where(rng.random(x.shape) < 0.2, np.nan, y), "x": x}


def reading_of(data, kind, columns=None, keys=None):
    return piloted(lambda: [data], kind, columns, keys).reading


def encoder(data, kind, **options):
    reading = reading_of(data, kind, **options)
    net = PoolingNet.start(features(reading, reading(data)), 4, 3, np.random.default_rng(0))
    return lambda data: raw_features(reading, net, data)


@given(st.integers(1, 1500), st.floats(0.1, 0.99))
def test_moving_averages_in_blocks_are_those_of_the_recursion(periods, decay):
    x = np.random.default_rng(periods).normal(size=(2, periods, 3))
    level = x.mean((1, 2), keepdims=True)
    exact = signal.lfilter([0, 1 - decay], [1, -decay], x - level, axis=1) + level
    assert_allclose(arithmetic.smoothed(x, np.ones_like(x), [decay]), exact, atol=1e-9)


@given(st.floats(-1e3, 1e3), st.floats(-9, 9), st.floats(2, 6))
def test_location_and_scale_are_near_a_t_fit_in_any_units_despite_an_outlier(shift, power, far):
    x = np.append(np.random.default_rng(0).standard_t(3, 499), 10**far)
    _, location, scale = stats.t.fit(x, fdf=3)
    found = arithmetic.standardized(10**power * (x + shift)[None, None], np.ones((1, 1, 500)), 0)
    assert found.centre / 10**power - shift == pytest.approx(location, abs=0.1)
    assert 0.9 < found.scale / 10**power / scale < 1.5


def test_a_regression_finds_noise_that_is_tiny_beside_the_covariates():
    x, w, e = np.random.default_rng(0).normal(size=(3, 400))
    u = np.stack([1 + 3 * x - w + 1e-3 * e, x, w])[:, None]
    seen = np.ones_like(u)
    seen[1, 0, :40] = 0
    residuals, slopes, sd = arithmetic.regressed(u * seen, seen, 1)
    assert sd == pytest.approx(1e-3, rel=0.1)
    assert_allclose(slopes, [[0, 3, -1]], atol=3e-4)
    assert np.corrcoef(residuals[0, 0, 40:], e[40:])[0, 1] > 0.98


def test_the_fit_of_a_variance_is_a_garch_likelihood():
    rng, h, y = np.random.default_rng(0), 1.0, np.zeros(5000)
    for t, e in enumerate(rng.normal(size=len(y))):
        y[t] = h**0.5 * e
        h = 0.1 + 0.15 * y[t] ** 2 + 0.75 * h
    reading = reading_of(y, "series")
    fits = features(reading, reading(y)).fits[0].reshape(3, 4)  # [response, decay]
    recent = signal.lfilter([0, 0.25], [1, -0.75], y**2 / np.mean(y**2) - 1) + 1
    true = 0.4 + 0.6 * recent
    exact = np.log(np.mean(y**2 / true) / np.mean(y**2)) + np.log(true).mean()
    assert fits[1, 1] == fits.min() == pytest.approx(exact, rel=0.05)


def test_scaling_keeps_a_precise_description_apart_from_those_like_it():
    z = np.random.default_rng(0).normal(size=(5000, 1))
    rows = np.hstack([z, np.abs(z), z**2, np.tanh(z), np.sin(z), z**3, np.exp(z), np.cos(z)])
    scaling = FeatureScaling.of(rows)
    x, own = np.c_[scaling(rows), z**0], scaling.scaler.normal_scores(rows)[:, 0]
    assert_allclose(x @ np.linalg.lstsq(x, own)[0], own, atol=1e-4)


@pytest.mark.parametrize("kind", SHAPES)
def test_numpy_and_compiled_code_agree_and_only_a_series_has_an_order(kind):
    data = dataset(kind)
    encode, order = encoder(data, kind), np.random.default_rng(1).permutation(len(data["x"]))
    found = encode(data)
    assert np.isfinite(found).all()
    assert_allclose(jax.jit(encode)(data), found, rtol=1e-3, atol=1e-4)
    shuffled = encode({name: column[order] for name, column in data.items()})
    assert np.allclose(shuffled, found, rtol=1e-3, atol=1e-4) == (kind != "series")


@pytest.mark.parametrize("kind", SHAPES)
def test_the_nets_inputs_do_not_depend_on_units(kind):
    data = dataset(kind)
    other = {"y": 1e6 * data["y"] + 1e9, "x": data["x"] / 1e6}
    first, second = (features(r := reading_of(one, kind), r(one)) for one in (data, other))
    assert r.log_from[1] > 0 and list(r.gappy) == [True, False]
    half = len(first.cells) // 2  # the view in levels
    assert_allclose(first.cells[:half], second.cells[:half], atol=2e-3)


def test_checks_are_named_in_the_order_of_the_descriptions():
    data = dataset("sample")
    reading = reading_of(data, "sample")
    found = features(reading, reading(data))
    named = dict(zip(map(str, checks_of(found, reading.names)), found.descriptions, strict=False))
    assert named["missing(y)"] == pytest.approx(np.isnan(data["y"]).mean())
    assert named["missing(x)"] == 0 and 0.5 < named["correlation(y,x)"] < 1


def test_a_gap_or_an_infinity_that_is_not_by_design_makes_a_simulation_fail():
    data = dataset("series")
    for name, value in (("x", np.nan), ("y", np.inf)):
        spoiled = data | {name: np.append(data[name][1:], value)}
        assert np.isnan(encoder(data, "series")(spoiled)).any()


def test_a_long_panel_in_any_order_reads_as_the_wide_one():
    wide, (firm, year) = dataset("panel"), np.indices(SHAPES["panel"])
    long = pd.DataFrame({k: v.ravel() for k, v in (wide | {"f": firm, "t": 1990 + year}).items()})
    long = long.sample(frac=1, random_state=0)
    reading = reading_of(long, "panel", keys=("f", "t"))
    assert_allclose(reading(long), reading_of(wide, "panel")(wide))
    with pytest.raises(ss.ModelError, match="its own pair of 'f', 't'"):
        reading(pd.concat([long, long[:1]]))


def test_text_becomes_dummies_and_a_panels_margins_are_broadcast():
    frame = pd.DataFrame(
        {"job": ["a", "c", None, "b"] * 3, "day": pd.date_range("2020", periods=12)}
    )
    reading = reading_of(frame, "sample")
    assert reading.names == ["job=b", "job=c"]
    assert_allclose(reading(frame)[:, 0, :4], [[0, 0, np.nan, 1], [0, 1, np.nan, 0]])
    data = dataset("panel") | {"size": np.arange(12), "rate": np.arange(20)}
    assert_allclose(reading_of(data, "panel")(data)[2:], np.indices((20, 12))[::-1])


@pytest.mark.parametrize(
    ("data", "kind", "columns", "message"),
    [
        ({"y": np.ones(9)}, "panel", None, r"shape \(units, periods\).*unit='firm'"),
        ({"y": np.ones(9), "total": np.ones(())}, "sample", None, r"'total' has shape \(\)"),
        (np.ones((50, 40)), "series", None, "as a series this data has 40"),
        (np.ones(3), "sample", None, "too few to learn from"),
        ({"id": np.arange(20).astype(str)}, "sample", None, "as identifiers do"),
        ({"wage": np.ones(9)}, "sample", ["wages"], r"no column 'wages' \(is it 'wage'\?\)"),
    ],
)
def test_data_of_another_form_is_refused_with_a_remedy(data, kind, columns, message):
    with pytest.raises(ss.ModelError, match=message):
        reading_of(data, kind, columns)


def test_a_statistic_is_kept_only_for_noise_of_its_own():
    def replicates(slope, a, b, c):
        return np.c_[a, slope * a + 0.05 * c, b, 0 * a, a - b, c]

    rng = np.random.default_rng(0)
    groups = [replicates(slope, *rng.normal(size=(3, 100))) for slope in (-2, 1, 3, 5)]
    assert novel(groups, given=1, most=9) == [2, 5] and novel(groups, given=1, most=1) == [2]


@pytest.mark.parametrize("kind", SHAPES)
def test_rounding_is_no_input_to_the_net_in_any_units(kind):
    def demeaned(seed, unit):
        y, x = np.random.default_rng(seed).normal(size=(2, *SHAPES[kind]))
        return {"y": unit * (y - y.mean()), "x": x[:, :1] + 0 * x if kind == "panel" else x}

    first = reading_of(data := demeaned(0, 1), kind)
    net = PoolingNet.start(like := features(first, first(data)), 4, 3, np.random.default_rng(0))
    names = list(map(str, checks_of(like, first.names)))
    encode = jax.jit(lambda floor, data: raw_features(first._replace(floor=floor), net, data))
    for unit in (1e-15, 1, 1e9):
        datasets = [demeaned(seed, unit) for seed in range(40)]
        reading = reading_of(datasets[0], kind)
        raw = np.array([raw_features(reading, net, one) for one in datasets])
        kept = varying(without_rounding(raw, reading, datasets[:5]))
        assert all(kept[names.index(name)] for name in ("location(y)", "scale(y)", "skew(y)"))
        compiled = np.array([encode(reading.floor, one) for one in datasets])
        assert (np.abs(compiled - raw).max(0) < 0.01 * np.ptp(raw, axis=0))[kept].all()
        assert kept.sum() < varying(raw).sum()


@pytest.mark.parametrize("n", [100, 147])
def test_a_column_without_gaps_has_a_missing_share_of_exactly_zero(n):
    data = {"y": np.r_[np.nan, np.arange(n - 1.0)], "x": np.cos(np.arange(n))}
    encode = jax.jit(jax.vmap(encoder(data, "sample")))
    assert encode({k: np.stack([v, v]) for k, v in data.items()})[0, 1] == 0
