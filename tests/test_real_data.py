"""Data with gaps, text, a random size or another library's tables, as a model can simulate it."""

import io
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import assert_close, mentions, observe
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sbi_struct as ss
import simulators
from sbi_struct.model.observed import Observed

PRIOR = {"mu": dist.Uniform(-2, 2)}
RNG = np.random.default_rng(0)
LIBRARIES = [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.Table.from_pandas]


def workers(key, p):
    wage, hours, luck = jax.random.normal(key, (3, 400))
    return {"wage": jnp.where(luck > 0, p["mu"] + wage, jnp.nan), "hours": hours}


WAGES = ss.Model(PRIOR, workers, lambda d: {"wage": jnp.nanmean(d["wage"]), "h": d["hours"].mean()})
SURVEY = pd.DataFrame({"wage": RNG.normal(0.5, 1, 400), "hours": RNG.normal(size=400)})
SURVEY.loc[1::2, "wage"] = np.nan  # the last row too


def test_wages_of_non_workers_may_be_missing():
    result = ss.SMM().fit(WAGES, progress=False).infer(SURVEY, progress=False)
    assert_close(result, SURVEY["wage"].mean(), 200**-0.5)
    covariance = ss.stats.bootstrap_covariance(WAGES, SURVEY, progress=False)
    assert covariance.loc["wage", "wage"] == pytest.approx(SURVEY["wage"].var() / 200, rel=0.15)


def test_gaps_that_the_model_never_makes_are_refused_and_so_are_too_many():
    with pytest.raises(ss.DataError, match=r"'hours' is NaN in row 1 .*gave none in 200"):
        observe(WAGES, SURVEY.assign(hours=SURVEY["wage"]), None)
    with pytest.raises(ss.DataError, match="'wage' is inf in row 1"):
        observe(WAGES, SURVEY.fillna(np.inf), None)
    fewer = SURVEY.assign(wage=SURVEY["wage"][:100])
    with pytest.raises(ss.DataError, match=r"350 entries.*too narrow"):
        observe(WAGES, fewer)
    # Nor does a NaN count that comes from failed simulations, or one more than a fixed pattern has.
    failing = ss.Model(
        PRIOR, lambda _, p: jnp.sqrt(p["mu"] + jnp.zeros(3)), lambda y: {"m": y.sum()}
    )
    lagged = ss.Model(PRIOR, lambda *_: jnp.array([np.nan, 1, 2]), lambda y: {"m": jnp.nansum(y)})
    assert observe(lagged, [np.nan, 2, 3], None) == 5
    for model in (failing, lagged):
        with pytest.raises(ss.DataError, match="NaN in row 0"):
            observe(model, [np.nan, np.nan, 3], None)


def households(rng, p):
    n = rng.poisson(300)
    sex = pd.Categorical(rng.choice(["man", "woman"], n), ["woman", "man"])
    columns = {"name": [f"no. {i}" for i in rng.integers(10**6, size=n)], "sex": sex}
    return pd.DataFrame(columns | {"y": p["mu"] * (sex == "woman") + rng.normal(size=n)})


BOX = ss.BlackBoxModel(
    PRIOR, households, lambda d: {"women": d["y"][d["sex"].cat.codes == 0].mean()}, workers=0
)
PEOPLE = households(np.random.default_rng(1), {"mu": 1}).astype({"sex": str}).assign(name="Ann")
WOMEN = PEOPLE.query("sex == 'woman'")["y"]


def test_text_categories_and_a_random_number_of_rows():
    fit = ss.NNE(ensemble=1, hidden=(16,), steps=500).fit(BOX, 2000, progress=False)
    assert_close(fit.infer(PEOPLE), WOMEN.mean(), 150**-0.5)
    shouted = PEOPLE.assign(sex=PEOPLE["sex"].str.upper() + " ")
    for data in (shouted, PEOPLE.to_dict("list"), *(make(PEOPLE) for make in LIBRARIES)):
        assert observe(BOX, data, None) == pytest.approx(WOMEN.mean())
    covariance = ss.stats.bootstrap_covariance(BOX, PEOPLE, replications=400, progress=False)
    assert covariance.iloc[0, 0] == pytest.approx(WOMEN.var() / len(WOMEN), rel=0.2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PEOPLE[:100], r"\(100,\), but the model simulates from \(2\d\d,\) to \(3\d\d,\)"),
        (PEOPLE.replace("woman", "female"), "'female' in row.*only 'man', 'woman'"),
        (PEOPLE.assign(sex=1), "holds '1'"),
        (PEOPLE.assign(sex=PEOPLE["sex"][1:]), "'sex' is NaN in row 0"),
        (PEOPLE.assign(y="n/a"), "'y' is not numeric"),
    ],
)
def test_what_a_black_box_cannot_simulate_is_refused(data, message):
    with pytest.raises(ss.DataError, match=message):
        observe(BOX, data, None)


def test_a_black_box_gets_its_own_kind_of_table():
    def summarize(d):
        return {"women": d.filter(pl.col("sex") == "woman")["y"].mean()}

    polars = replace(BOX, simulate=lambda *a: pl.from_pandas(households(*a)), summarize=summarize)
    indexed = replace(
        BOX,
        simulate=lambda *a: households(*a).set_index(["sex", "name"]),
        summarize=lambda d: {"women": d.xs("woman")["y"].mean()},
    )
    for model in (polars, indexed):
        assert observe(model, PEOPLE, None) == pytest.approx(WOMEN.mean())
    table = pl.from_pandas(PEOPLE)
    covariance = ss.stats.bootstrap_covariance(summarize, table, replications=400, progress=False)
    assert covariance.iloc[0, 0] == pytest.approx(WOMEN.var() / len(WOMEN), rel=0.2)


@pytest.mark.parametrize("make", LIBRARIES)
def test_polars_and_arrow_give_what_pandas_gives(make):
    frame = SURVEY.assign(firm=np.arange(400) // 4, year=np.arange(400) % 4, note="x")
    means = frame[["wage", "hours"]].mean()
    assert_allclose(observe(WAGES, make(frame), None), means)
    assert_allclose(observe(WAGES, None, make(pd.DataFrame({"h": [2], "wage": [1]}))), [1, 2])
    logged = replace(WAGES, prepare=lambda d: ss.as_frame(d).eval("hours = hours + 1"))
    assert_allclose(observe(logged, make(frame), None), means + np.arange(2))
    for function in (
        lambda d: ss.stats.panel_moments(d, cluster="firm", time="year", sds={"s": "L.wage"})[1],
        lambda d: ss.stats.bootstrap_covariance(WAGES, d, cluster="firm", progress=False),
    ):
        assert_frame_equal(function(make(frame)), function(frame))
    assert_frame_equal(*map(ss.stats.newey_west, [make(frame[["hours"]]), frame[["hours"]]]))


def test_a_prepare_that_is_written_for_polars_gets_polars_and_keeps_its_error():
    def prepare(table):
        if table.select(pl.col("hours").max()).item() > 10:
            raise ValueError("Give hours in units of their sd.")
        return table

    model = replace(WAGES, prepare=prepare)
    assert_allclose(observe(model, pl.from_pandas(SURVEY), None), SURVEY.mean())
    with pytest.raises(ValueError, match="units of their sd"):
        observe(model, pl.from_pandas(40 * SURVEY), None)
    with pytest.raises(ss.DataError, match=r"prepare failed on this pandas DataFrame.*as_frame"):
        observe(model, SURVEY)


LAGS = ss.Model(
    PRIOR, lambda *_: jnp.ones(4), lambda y: {"first": y[0], "lag": y[1:] @ y[:-1] ** 2}
)


def test_dates_are_checked_in_any_library_and_above_empty_rows():
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=4).date, "y": [1, 4, 2, 9]})
    assert observe(LAGS, pl.from_pandas(frame)["y"], None)[0] == 1
    backward = frame[::-1].reset_index(drop=True)
    for data in (
        *(make(backward) for make in LIBRARIES),
        backward.astype(str).assign(y=backward["y"]).reindex(range(6)),
    ):
        with pytest.raises(ss.DataError, match="newest first"):
            observe(LAGS, data, None)


@given(st.sampled_from(["wage", "WAGE", " Wage", "wage\xa0"]), st.integers(0, 3))
def test_case_spaces_and_empty_last_rows_change_nothing(name, empty):
    frame = SURVEY.rename(columns={"wage": name}).reindex(range(400 + empty))
    assert_allclose(observe(WAGES, frame, None), SURVEY.mean())
    assert_allclose(observe(WAGES, dict(frame), None), SURVEY.mean())
    found = ss.stats.panel_moments(
        frame.assign(id=frame["hours"]), cluster="ID", means={"m": "wage"}
    )
    assert found.statistics["m"] == pytest.approx(SURVEY["wage"].mean())
    assert observe(WAGES, None, {name: 1, "h": 2})[0] == 1


def test_a_file_with_decimal_commas_is_not_read_as_whole_numbers():
    model = ss.Model(PRIOR, lambda *_: jnp.ones(4), lambda y: {"mean": y.mean()})
    with pytest.raises(ss.DataError, match=r"sep=';'.*decimal=','"):
        observe(model, pd.read_csv(io.StringIO("t;y\n1;0,5\n2;0,25\n3;0,5\n4;0,75")), None)
    alone = pd.read_csv(io.StringIO("y\n0,5\n0,25\n0,5\n0,75"))
    with pytest.raises(ss.DataError, match="decimal commas"):
        observe(model, alone)
    assert not Observed.of(model, alone.reset_index(drop=True), None).warnings


def test_names_that_would_collide_are_refused_and_an_exact_one_wins():
    with pytest.raises(ss.DataError, match="'Wage', 'WAGE' could stand for 'wage'"):
        observe(WAGES, {"Wage": 1, "WAGE": 2, "hours": 3}, None)
    assert_allclose(observe(WAGES, SURVEY.assign(Wage=0), None), SURVEY.mean())
    both = ss.Model(PRIOR, lambda *_: {"k": 1.0, "K": 1.0}, dict)
    assert list(observe(both, {"K ": 2, " k": 1}, None)) == [1, 2]
    with pytest.raises(ss.DataError, match="no column 'k'"):
        observe(both, {"K": 2}, None)


def test_a_built_in_model_reads_them_too_and_does_not_blame_its_statistics():
    frame = pd.DataFrame({"consumer": np.arange(300) // 3, "rank": np.arange(300) % 3 + 1})
    frame["price"], frame["searched"], frame["bought"] = RNG.normal(size=300), 1, 0
    model = simulators.consumer_search(frame)
    untidy = pl.from_pandas(frame.rename(columns=str.upper).reindex(range(302)))
    other = simulators.consumer_search(untidy, attributes=["price"])
    assert_allclose(observe(other, untidy, None), observe(model, frame, None))
    fit = ss.NNE(ensemble=1, hidden=(8,), steps=40).fit(model, 2000, progress=False)
    assert mentions(fit.screen.notes, "Constant or redundant")
