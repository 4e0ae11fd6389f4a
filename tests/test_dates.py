"""A time series out of date order is never estimated as it stands without a word."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.model.observed import Observed

N, RNG = 120, np.random.default_rng(0)
X = RNG.normal(size=N)
Y = 0.6 * np.roll(X, 1) + 0.3 * RNG.normal(size=N)
DATES = pd.bdate_range("2020-01-01", periods=N)
QUARTERS = pd.period_range("1990", periods=N, freq="Q")
FRAME, PRIOR = pd.DataFrame({"x": X, "y": Y}), {"b": dist.Uniform(-1, 1)}


def simulate(key, p):
    x, e = jax.random.normal(key, (2, N))
    return {"x": x, "y": p["b"] * jnp.roll(x, 1) + 0.3 * e}


def slope(y, x):
    return {"slope": (y * x).sum() / (x * x).sum()}


LAGGED = ss.Model(PRIOR, simulate, lambda d: slope(d["y"][1:], d["x"][:-1]))
STATIC = replace(LAGGED, summarize=lambda d: slope(d["y"], d["x"]))
COVARIATE = replace(LAGGED, summarize=lambda d: slope(d["y"], X))
DATED = {
    "index": FRAME.set_index(DATES),
    "zoned": FRAME.set_index(DATES.tz_localize("America/New_York")),
    "periods": FRAME.set_index(QUARTERS),
    "level": FRAME.assign(country="FR", date=DATES).set_index(["country", "date"]),
    "column": FRAME.assign(when=DATES),
    "dates": FRAME.assign(when=DATES.date),
    "ISO": FRAME.assign(when=DATES.astype(str)),
    "American": FRAME.assign(when=DATES.strftime("%m/%d/%Y")),
    "German": FRAME.assign(when=DATES.strftime("%d.%m.%Y")),
    "Stata": FRAME.assign(when=DATES.strftime("%d%b%Y").str.lower()),
    "quarters": FRAME.assign(when=QUARTERS.astype(str)),
    "years": FRAME.assign(Year=1900 + np.arange(N)),
    "year and quarter": FRAME.assign(year=QUARTERS.year, quarter=QUARTERS.quarter),
}


def review(model, data):
    return Observed.of(model, data, None)


@pytest.mark.parametrize("kind", DATED)
def test_dates_out_of_order_are_named_in_any_form(kind):
    frame = DATED[kind]
    assert_allclose(review(LAGGED, frame).statistics, Y[1:] @ X[:-1] / (X[:-1] @ X[:-1]))
    with pytest.raises(ss.DataError, match=r"newest first.*sort_index"):
        review(LAGGED, frame.iloc[::-1])
    with pytest.raises(ss.DataError, match="out of order"):
        review(LAGGED, frame.sample(frac=1, random_state=0))


def test_dicts_and_wide_panels_have_dates_too():
    backward = DATED["column"].iloc[::-1]
    for data in (backward.to_dict("list"), dict(backward.set_index("when").items())):
        with pytest.raises(ss.DataError, match="newest first"):
            review(LAGGED, data)
    wide = ss.Model(PRIOR, lambda *_: jnp.ones((2, N)), lambda d: slope(d[1, 1:], d[0, :-1]))
    with pytest.raises(ss.DataError, match="column labels, run newest first"):
        review(wide, DATED["index"].iloc[::-1].T)


@given(st.permutations(range(N)))
def test_undated_rows_and_cross_sections_raise_no_alarm(order):
    births = pd.Timestamp("1960") + pd.to_timedelta(np.cumsum(1 + np.abs(99 * X).round()), "D")
    panel = FRAME.assign(firm=np.arange(N) // 10, date=DATES[np.arange(N) % 10])
    for model, frame in [
        (LAGGED, FRAME),
        (STATIC, panel),
        (STATIC, DATED["column"]),
        (COVARIATE, FRAME.assign(born=births)),
    ]:
        assert not review(model, frame.iloc[order]).warnings


def test_a_prepare_that_sorts_is_enough():
    expected = review(LAGGED, FRAME).statistics
    for prepare in (lambda d: d.sort_index(), lambda d: d.sort_index().to_dict("list")):
        found = review(replace(LAGGED, prepare=prepare), DATED["index"].iloc[::-1])
        assert not found.warnings and found.statistics == expected


def test_dates_are_refused_also_where_the_model_may_share_their_order():
    model = ss.Model(
        PRIOR,
        lambda key, p: p["b"] * np.roll(X, 1) + 0.3 * jax.random.normal(key, (N,)),
        lambda y: slope(y, np.roll(X, 1)),
    )
    fit, y = quietly(ss.SMM().fit, model), pd.Series(Y, DATES)
    box = ss.BlackBoxModel(PRIOR, lambda *_: {"x": X, "y": Y}, LAGGED.summarize, workers=0)
    for call in (lambda: fit.infer_many([y, y[::-1]]), lambda: review(box, DATED["index"][::-1])):
        with pytest.raises(ss.DataError, match="newest first"):
            call()
    meant = quietly(fit.infer, y.to_numpy())
    assert meant.summary().loc["b", "estimate"] == pytest.approx(0.6, abs=0.08)


def test_covariances_of_a_series_respect_its_dates():
    y = pd.Series(Y.cumsum(), DATES)
    shuffled = y.sample(frac=1, random_state=0)
    assert_allclose(ss.stats.newey_west(shuffled, 4), ss.stats.newey_west(y.to_numpy(), 4))
    with pytest.raises(ss.DataError, match="out of order"):
        ss.stats.bootstrap_covariance(lambda y: {"m": y.mean()}, shuffled, block=10)
