"""Tables as users have them give the clean table's statistics, or a refusal with the cause."""

import contextlib
import io
import os
import shutil
import stat
import subprocess
import sys
from dataclasses import replace

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import assert_close, observe, quietly
from numpy.testing import assert_allclose
from stored import FOLDER

import sbi_struct as ss
from sbi_struct.learning.reading import Reading

PRIOR, RNG = {"a": dist.Uniform(-1, 1)}, np.random.default_rng(0)
LIBRARIES = [lambda frame: frame, pl.from_pandas, lambda f: pa.Table.from_pandas(f, None, False)]
SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%b %d, %Y"]


def box(simulate, summarize):
    return ss.BlackBoxModel(PRIOR, simulate, summarize, workers=0)


def wages(rng, p):
    y = p["a"] + rng.normal(size=200)
    return pd.DataFrame({"y": np.where(rng.random(200) < 0.42, np.nan, y), "h": y})


@pytest.mark.parametrize(
    ("make", "summarize"),
    [
        (pl.from_pandas, lambda d: {"m": d["y"].median(), "n": d["y"].count()}),
        (
            LIBRARIES[2],
            lambda d: {"m": pc.quantile(d["y"])[0].as_py(), "n": pc.count(d["y"]).as_py()},
        ),
        (dict, lambda d: {"m": d["y"].median(), "n": d["y"].count()}),
    ],
)
def test_summarize_sees_gaps_in_the_data_as_it_does_in_simulations(make, summarize):
    model, frame = box(lambda *a: make(wages(*a)), summarize), wages(RNG, {"a": 0})
    for library in LIBRARIES:
        assert_allclose(observe(model, library(frame)), [frame["y"].median(), frame["y"].count()])
    for function in (model, summarize)[: 1 if make is dict else 2]:
        covariance = quietly(ss.stats.bootstrap_covariance, function, make(frame), replications=300)
        assert covariance.loc["n", "n"] == pytest.approx(200 * 0.42 * 0.58, rel=0.25)
        assert covariance.loc["m", "m"] == pytest.approx(np.pi / 2 / 116, rel=0.6)


def test_nulls_that_only_later_simulations_show_are_known_to_every_copy_of_a_model():
    def simulate(rng, p):
        return pl.Series([1.0, 2.0, None if p["a"] > 0.9 else 3.0])

    model = box(simulate, lambda y: {"n": y.count()})
    for copy in (model.copy_with(), model.copy_with()):
        assert observe(copy, [1, 2, np.nan]) == 2


WEEKS = pd.date_range("2015-01-12", periods=30, freq="7D")
TIMED = box(
    lambda rng, p: pd.DataFrame({"when": WEEKS, "y": rng.normal(size=30)}),
    lambda d: {"trend": np.polyfit((d["when"] - WEEKS[0]).dt.days, d["y"], 1)[0]},
)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_one_format_serves_a_whole_column_of_dates(spelling):
    assert observe(TIMED, {"when": WEEKS.strftime(spelling), "y": np.arange(30)}) == pytest.approx(
        1 / 7
    )


def test_dates_with_two_meanings_are_refused():
    months = pd.date_range("2015", periods=30, freq="MS").strftime("%d/%m/%Y")
    mixed = ["19/01/2015", "01/19/2015", *months[2:]]
    for when, words in [
        (months, "day or the month first"),
        (mixed, "mix day first"),
        (range(30), "must hold dates"),
    ]:
        with pytest.raises(ss.DataError, match=words):
            observe(TIMED, pd.DataFrame({"when": when, "y": 0.5}))


@pytest.mark.parametrize("time", [WEEKS.strftime("%d/%m/%Y"), [f"wave {i}" for i in range(30)]])
def test_learned_statistics_put_periods_in_the_order_of_time(time):
    reading = Reading("panel", {"y": "rows"}, {}, ("firm", "time"))
    table = pd.DataFrame({"firm": 1, "time": time, "y": np.arange(30.0)})[::-1]
    assert_allclose(reading(table).ravel(), np.arange(30))


@pytest.mark.parametrize(("parts", "digits"), [(4, 2), (12, 2), (12, 3), (2, 1)])
def test_a_lag_is_one_quarter_or_month_where_periods_are_fractions_of_a_year(parts, digits):
    frame = pd.DataFrame({"id": np.arange(1200) // 30, "t": np.arange(1200) % 30})
    frame["y"] = RNG.normal(size=(40, 30)).cumsum(1).ravel()
    spec = {"cluster": "id", "time": "t", "slopes": {"ar": ("y", "L.y")}}
    found = ss.stats.panel_moments(
        frame.assign(t=(2000 + frame["t"] / parts).round(digits)), **spec
    )
    assert_allclose(found.statistics, ss.stats.panel_moments(frame, **spec).statistics)
    with pytest.raises(ss.DataError, match="length of a period is unclear"):
        ss.stats.panel_moments(frame.assign(t=frame["t"] // 4 + (frame["t"] % 4 + 1) / 10), **spec)


def test_series_in_a_dict_are_aligned_or_refused():
    model = ss.Model(
        PRIOR, lambda *_: {"x": jnp.ones(30), "y": jnp.ones(30)}, lambda d: {"xy": d["x"] @ d["y"]}
    )
    x = pd.Series(RNG.normal(size=30), WEEKS)
    assert observe(model, {"x": x, "y": x[::-1]}) == pytest.approx(x @ x)
    with pytest.raises(ss.DataError, match="different dates"):
        observe(model, {"x": x, "y": x.shift(freq="7D")})


def test_data_that_cannot_take_the_form_of_the_models_table_is_refused():
    monthly = box(
        lambda rng, p: pd.Series(rng.normal(size=30), WEEKS),
        lambda y: {"january": y[y.index.month == 1].mean()},
    )
    assert observe(monthly, pd.Series(np.arange(30), WEEKS.astype(str))) == 1
    with pytest.raises(ss.DataError, match=r"summarize failed on the data.*set_index"):
        observe(monthly, np.arange(30))
    random_size = box(
        lambda rng, p: pd.DataFrame(rng.normal(size=(rng.integers(20, 40), 2)), columns=[*"xy"]),
        lambda d: d.mean(),
    )
    with pytest.raises(ss.DataError, match="give its columns one length"):
        observe(random_size, {"x": np.ones(30), "y": np.ones(29)})


def lead(d):
    x, y = (
        np.asarray(d[k]).reshape(15, 30) if isinstance(d, pd.DataFrame) else d[k].reshape(15, 30)
        for k in "xy"
    )
    return {"lead": (x[:, :-1] * y[:, 1:]).mean()}


PANEL = pd.DataFrame(
    {"firm": np.repeat([f"f{i}" for i in range(15)], 30), "date": np.tile(WEEKS, 15)}
)
PANEL = PANEL.assign(x=RNG.normal(size=450).round(3), y=RNG.normal(size=450).round(3))
LEADS = [
    ss.Model(
        PRIOR, lambda key, p: dict(zip("xy", jax.random.normal(key, (2, 450)), strict=True)), lead
    ),
    box(lambda rng, p: {name: rng.normal(size=450) for name in "xy"}, lead),
    box(lambda rng, p: PANEL.assign(x=rng.normal(size=450), y=rng.normal(size=450)), lead),
]
CLEAN = lead(PANEL)["lead"]
ORDERS = {
    "as it is": lambda d: d,
    "other firms first": lambda d: d.sort_values(["firm", "date"], ascending=[False, True]),
    "newest first": lambda d: d.sort_values(["firm", "date"], ascending=[True, False]),
    "upside down": lambda d: d[::-1],
    "by date": lambda d: d.sort_values(["date", "firm"]),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("order", ORDERS)
@given(
    st.sampled_from(LEADS),
    st.permutations(list(PANEL)),
    st.sampled_from(LIBRARIES),
    st.sampled_from(SPELLINGS),
)
def test_no_order_library_or_spelling_changes_a_panels_statistics(
    order, model, columns, library, spelling
):
    frame = ORDERS[order](PANEL)[columns].reset_index(drop=True)
    table = library(frame.assign(date=frame["date"].dt.strftime(spelling)))
    if order in ("as it is", "other firms first"):
        assert observe(model, table) == pytest.approx(CLEAN)
    else:
        with pytest.raises(ss.DataError, match="dates, in column 'date'"):
            observe(model, table)


SAVED = {
    "plain": ({}, None),
    "Windows": ({"lineterminator": "\r\n", "date_format": "%m/%d/%Y"}, None),
    "British": ({"date_format": "%d/%m/%Y"}, None),
    "quoted": ({"quoting": 1}, None),
    "semicolons": ({"sep": ";"}, "wrong separator"),
    "German": ({"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}, "wrong separator"),
    "tabs": ({"sep": "\t"}, "wrong separator"),
    "quoted commas": ({"decimal": ","}, "not numeric.*decimal"),
}


@pytest.mark.parametrize("kind", SAVED)
@pytest.mark.parametrize("model", LEADS)
def test_a_panel_as_spreadsheets_save_it(model, kind):
    options, cause = SAVED[kind]
    text = (
        "\ufeff"
        + PANEL.to_csv(index=False, **options).replace("y", " Y", 1)
        + ",,,\n" * (not cause)
    )
    with pytest.raises(ss.DataError, match=cause) if cause else contextlib.nullcontext():
        assert observe(model, pd.read_csv(io.StringIO(text))) == pytest.approx(CLEAN)


@pytest.mark.parametrize("traced", [True, False])
def test_newest_first_is_refused_under_years_or_with_a_missing_date(traced):
    kind, ones = (ss.Model, jnp.ones(30)) if traced else (lambda _, *f: box(*f), np.ones(30))
    model = kind(PRIOR, lambda *_: ones, lambda y: {"rise": y[-1] - y[0]})
    years, y = np.arange(1990, 2020), np.arange(30.0)
    months = pd.date_range("2015", periods=30, freq="MS").strftime("%Y%m").astype(int)
    indexes = years, months, WEEKS.strftime("%Y%m%d").astype(int)
    gapped = pd.DataFrame({"when": WEEKS.where(y != 7), "y": y})
    for table in (*(pd.Series(y, index) for index in indexes), gapped):
        assert observe(model, table) == 29
        with pytest.raises(ss.DataError, match="newest first"):
            observe(model, table[::-1])


def jobs(rng, p):
    return pd.DataFrame(
        {
            "job": np.where(rng.random(100) < 0.5 + p["a"] / 2.5, "work", "home"),
            "g": rng.integers(3, size=100),
        }
    )


@pytest.mark.parametrize("working", [0, 20, 80])
@pytest.mark.parametrize(
    ("library", "summarize"),
    [
        (LIBRARIES[0], lambda d: {"share": d["job"].value_counts(normalize=True)}),
        (
            LIBRARIES[0],
            lambda d: {"share": d.groupby("job", sort=False).size().rename("count") / 100},
        ),
        (pl.from_pandas, lambda d: {"share": d["job"].value_counts(normalize=True)}),
        (
            pl.from_pandas,
            lambda d: {"share": d.group_by("job").agg((pl.len() / 100).alias("count"))},
        ),
    ],
)
def test_shares_are_matched_by_their_labels(library, summarize, working):
    model = box(lambda *a: library(jobs(*a)), summarize)
    frame = jobs(RNG, {"a": 0}).assign(job=np.where(np.arange(100) < working, "work", "home"))
    place = model.signature.cells["share"].index("share[work]")
    assert observe(model, frame)[place] == pytest.approx(working / 100)
    given_ = {"share": pd.Series({"work": 0.2, "home": 0.8})}
    assert observe(model, None, given_)[place] == 0.2
    with pytest.raises(ss.DataError, match=r"share\[idle\]"):
        observe(model, None, {"share": pd.Series({"work": 0.2, "idle": 0.8})})


def test_an_unknown_group_is_refused_and_so_is_one_without_its_label():
    frame = jobs(RNG, {"a": 0})
    by_group = box(jobs, lambda d: {"n": d.groupby("g").size()})
    in_polars = box(lambda *a: pl.from_pandas(jobs(*a)), lambda d: d.group_by("g").len())
    for model in (by_group, in_polars):
        assert_allclose(observe(model, frame), np.bincount(frame["g"]))
        with pytest.raises(ss.DataError, match=r"The data has '\w+\[9\]'"):
            observe(model, frame.replace({"g": {0: 9}}))
    vector = ss.Model(PRIOR, lambda *_: jnp.ones(3), lambda y: {"m": y})
    for statistics in ({1: 0, 2: 0, 9: 0}, pd.Series(0.0, [1, 2, 9]), pd.Series(0.0, [*"abc"])):
        with pytest.raises(ss.DataError, match=r"labels|no entry"):
            observe(vector, None, {"m": statistics})
    bare = replace(
        in_polars, summarize=lambda d: {"n": d.group_by("g", maintain_order=True).len()["len"]}
    )
    with pytest.raises(ss.ModelError, match="change places"):
        ss.simulate(bare, 5)


X = RNG.normal(size=60)


@pytest.mark.parametrize("traced", [True, False])
def test_covariates_are_compared_row_by_row(traced):
    def simulate(source, p):
        noise = jax.random.normal(source, (60,)) if traced else source.normal(size=60)
        return {"id": np.arange(60), "x": X, "y": p["a"] * X + noise}

    kind = ss.Model if traced else lambda _, *f: box(*f)
    closed = kind(PRIOR, simulate, lambda d: {"slope": d["y"] @ X / (X @ X)})
    read = kind(PRIOR, simulate, lambda d: {"slope": d["y"] @ d["x"] / (X @ X)})
    frame = pd.DataFrame({"id": 1000 + 7 * np.arange(60), "x": X, "y": X})
    assert observe(closed, frame.round(3)) == pytest.approx(1, abs=0.01)
    assert observe(read, frame.sort_values("x")) == pytest.approx(1)
    with pytest.raises(ss.DataError, match="does not stand row by row"):
        observe(closed, frame.sort_values("x"))
    for model in (closed, read):
        with pytest.raises(ss.DataError, match="same values of 'x', and the data has others"):
            observe(model, frame.assign(x=2 * X))


SAMPLE = ss.Model(
    PRIOR | {"sigma": dist.Uniform(0.5, 2)},
    lambda key, p: p["a"] + p["sigma"] * jax.random.normal(key, (100,)),
    lambda y: {"mean": y.mean(), "sd": y.std(), "median": jnp.median(y), "size": abs(y).mean()},
)
Y = RNG.normal(size=100)


@pytest.mark.parametrize("estimator", [None, ss.SMM(starts=2)])
@pytest.mark.parametrize("y", [Y + 50, 100 * Y, Y / 100])
def test_data_that_no_parameter_value_comes_near_is_refused(estimator, y):
    with pytest.raises(ss.DataError, match=r"near these data.*units"):
        ss.estimate(SAMPLE, y, estimator, progress=False)


def test_one_statistic_far_off_is_misfit_and_a_far_tail_of_the_prior_is_reached():
    statistics = SAMPLE.summarize(Y) | {"median": 30.0}
    assert (
        abs(quietly(ss.estimate, SAMPLE, statistics=statistics).summary().loc["a", "estimate"])
        < 0.3
    )
    tail = replace(SAMPLE, prior=SAMPLE.prior | {"a": dist.Normal()}).fix(sigma=Y.std())
    assert_close(
        quietly(ss.estimate, tail, Y - Y.mean() + 5.5, ss.SMM(replicates=200)), 5.5, Y.std() / 10
    )


@pytest.fixture(scope="module")
def result():
    names = ["draw", "draw_", "β₁"]
    model = ss.Model(
        dict.fromkeys(names, dist.Normal()),
        lambda key, p: jnp.stack([p[k] for k in names]) + 0.1 * jax.random.normal(key, (3,)),
        lambda y: {"y": y},
    )
    return quietly(ss.estimate, model, [1.0, -1, 0], simulations=2000)


def test_names_that_collide_in_arviz_are_both_kept(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    means = arviz.from_netcdf(tmp_path / "result.nc").posterior.mean()
    assert_allclose([means["draw__"], means["draw_"], means["β₁"]], [1, -1, 0], atol=0.05)


def test_a_greek_name_is_set_by_pdflatex(result, tmp_path):
    table = ss.table(result, "latex")
    assert table.isascii() and r"\ensuremath{\beta}\textsubscript{1}" in table
    if shutil.which("pdflatex"):
        text = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        text += table + r"\end{document}"
        (tmp_path / "table.tex").write_text(text)
        subprocess.run(
            ["pdflatex", "-halt-on-error", "table"], cwd=tmp_path, check=True, capture_output=True
        )


def test_saving_over_a_file_keeps_its_mode(result, tmp_path):
    (path := tmp_path / "private").touch(0o600)
    for save in (result.to_netcdf, ss.load(FOLDER / "fit-1-NNE.zip").save):
        save(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_oserror_and_leaves_the_earlier_file(result, tmp_path):
    import resource

    (path := tmp_path / "result.nc").write_text("earlier")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    result.to_arviz()  # whose imports may write
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, usual[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            result.to_netcdf(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert path.read_text() == "earlier" and os.listdir(tmp_path) == ["result.nc"]
