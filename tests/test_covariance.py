"""The covariance of statistics from observed data."""

from dataclasses import replace

import jax.numpy as jnp
import known
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from codes import warns
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.stats.sandwich_covariance import S_hac_simple

import sbi_struct as ss
from sbi_struct.stats import bootstrap_covariance, newey_west, panel_moments

SPEC = {
    "cluster": "firm",
    "time": "year",
    "means": {"mean": "y"},
    "sds": {"sd": "y"},
    "slopes": {"ar": ("y", "L.y"), "on": ("y", ["x", "L.x"])},
}


def panel(seed=0, firms=150):
    """Unbalanced, with gaps, missing values and rows in no order."""
    rng = np.random.default_rng(seed)
    firm, x = np.repeat(np.arange(firms), 8), rng.normal(size=8 * firms)
    y = rng.normal(size=firms)[firm] + 0.5 * x + rng.normal(size=8 * firms)
    x[rng.uniform(size=len(x)) < 0.05] = np.nan
    columns = {"firm": [f"f{i}" for i in firm], "year": np.tile(range(8), firms), "x": x, "y": y}
    return pd.DataFrame(columns).sample(frac=0.8, random_state=seed)


def autoregression(n, rho=0.6):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=n))


@given(st.integers(0, 1000), st.integers(0, 12))
def test_newey_west_agrees_with_statsmodels(seed, lags):
    x = np.random.default_rng(seed).normal(size=(40, 3)).cumsum(0)
    assert_allclose(newey_west(x, lags), S_hac_simple(x - x.mean(0), nlags=lags) / 40**2)


def test_automatic_lags_and_blocks_recover_a_long_run_variance():
    y, truth = autoregression(20_000), 1 / 0.4**2 / 20_000
    assert newey_west({"mean": y}).loc["mean", "mean"] == pytest.approx(truth, rel=0.15)
    blocks = bootstrap_covariance(lambda y: {"m": y.mean()}, y, block="auto", progress=False)
    assert blocks.loc["m", "m"] == pytest.approx(truth, rel=0.2)


@pytest.mark.parametrize(
    "summarize",
    [
        known.normal(500),
        lambda y: {"mean": jnp.mean(y), "sd": jnp.std(y)},
        lambda y: y.agg(["mean", "std"]).rename({"std": "sd"}),
    ],
)
def test_the_iid_bootstrap_takes_a_model_or_a_function_in_jax_or_pandas(summarize):
    y = pd.Series(np.random.default_rng(0).normal(0, 2, 500))
    covariance = bootstrap_covariance(summarize, y, progress=False)
    assert list(covariance) == ["mean", "sd"]
    expected = [y.var() / 500, ((y - y.mean()) ** 2).var() / (4 * y.var() * 500)]
    assert_allclose(np.diag(covariance), expected, rtol=0.15)


def test_lags_of_a_series_are_not_aligned_by_pandas():
    def covariance(data):
        def summarize(y):
            return {"m": float((y[1:] * y[:-1]).mean())}  # which JAX cannot trace

        return known.quietly(bootstrap_covariance, summarize, data, block=10, replications=20)

    assert_allclose(covariance(pd.Series(y := autoregression(200))), covariance(y))


def test_panel_slopes_and_means_agree_with_statsmodels():
    frame = panel()
    statistics, covariance = panel_moments(frame.set_index(["firm", "year"]), **SPEC)
    lagged = frame.assign(year=frame["year"] + 1)
    joined = frame.merge(lagged, "left", ["firm", "year"], suffixes=("", "_lag"))
    for labels, columns in (
        (["mean"], []),
        (["ar"], ["y_lag"]),
        (["on[0]", "on[1]"], ["x", "x_lag"]),
    ):
        rows = joined.dropna(subset=columns).assign(one=1.0)
        options = {"groups": pd.factorize(rows["firm"])[0], "use_correction": False}
        fit = sm.OLS(rows["y"], rows[["one", *columns]]).fit(cov_type="cluster", cov_kwds=options)
        kept = columns or ["one"]
        assert_allclose(statistics[labels], fit.params[kept])
        assert_allclose(covariance.loc[labels, labels], fit.cov_params().loc[kept, kept])


def test_influence_functions_agree_with_the_cluster_bootstrap():
    frame, spec = panel(), {"means": {"mean": "y"}, "sds": {"sd": "y", "x_sd": "x"}}

    def summarize(d):
        assert d["firm"].nunique() == 150  # a firm drawn twice counts as two
        return {"mean": d["y"].mean(), "sd": d["y"].std(), "x_sd": d["x"].std()}

    resampled = bootstrap_covariance(summarize, frame, cluster="firm", progress=False)
    covariance = panel_moments(frame, cluster="firm", **spec).covariance
    unit = np.outer(*[np.diag(covariance) ** -0.5] * 2)
    assert_allclose(resampled * unit, covariance * unit, atol=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.rename(columns={"y": "y1"}), "is it 'y1'"),
        (lambda f: pd.concat([f, f.head(1)]), "two rows for year"),
        (lambda f: f.assign(y=f["y"].astype(object).mask(f["year"] == 3, "n/a")), "'n/a'"),
        (lambda f: f.assign(y=f["y"].mask(f["year"] == 3, np.inf)), "inf"),
        (lambda f: f.assign(firm=f["firm"].mask(f["year"] == 3)), "cluster is missing"),
        (lambda f: f.assign(year=2 * f["year"]), "steps of 1"),
        (lambda f: f.assign(year=pd.to_datetime(f["year"], unit="D")), "to_period"),
        (lambda f: f.assign(x=1.0), "constant or collinear"),
    ],
)
def test_bad_panels(change, message):
    with pytest.raises(ss.DataError, match=message):
        panel_moments(change(panel()), **SPEC)


def test_a_row_of_totals_is_refused():
    frame = panel()[["x", "y"]].dropna().round(3)
    frame.loc["Total"] = frame.sum().round(3)
    for covariance in (
        lambda: panel_moments(frame, means={"mean": "y"}),
        lambda: bootstrap_covariance(lambda d: {"mean": d["y"].mean()}, frame),
        lambda: newey_west(frame),
    ):
        with pytest.raises(ss.DataError, match="row of totals"):
            covariance()
    steps = pd.DataFrame({"y": [-3, -2, -1, 1, 2, 4, 1]})  # whose last is the sum by chance
    assert newey_west(steps, 0).iloc[0, 0] == pytest.approx(steps["y"].var(ddof=0) / 7)


def test_nullable_columns_and_periods_give_the_same_and_few_clusters_warn():
    frame = panel()
    other = frame.convert_dtypes().assign(
        year=pd.PeriodIndex.from_ordinals(frame["year"], freq="Y")
    )
    assert_allclose(
        panel_moments(other, **SPEC).covariance, panel_moments(frame, **SPEC).covariance
    )
    with warns("few-clusters", match="only 10 clusters"):
        panel_moments(panel(firms=10), **SPEC)


def test_bad_resampling():
    y = autoregression(50)
    for data, options, message in [
        (np.append(y, np.nan), {}, "NaN in row 50"),
        (pd.Series(np.append(y, np.nan)), {}, "NaN in row 50"),
        (y, {"block": 40}, "too long"),
        (y, {"block": 2, "cluster": y > 0}, "not both"),
        (y, {"cluster": [1, 2]}, "2 labels for 50 rows"),
        ({"a": y, "b": y[1:]}, {}, "one length"),
        ({"a": y}, {}, "summarize failed"),
    ]:
        with pytest.raises(ValueError, match=message):
            bootstrap_covariance(lambda y: {"m": y.mean()}, data, progress=False, **options)


def test_a_few_resamples_may_fail_and_many_may_not():
    def covariance(positive):
        def summarize(y):
            return {"m": y[y > 0].mean() if (y > 0).any() else np.nan}

        y = np.random.default_rng(0).permutation(np.arange(50.0) - 49 + positive)
        return bootstrap_covariance(summarize, y, replications=500, progress=False)

    with warns("failed-resamples"):  # all of 4 in 50 are missed in 1.5% of them
        assert 480 < covariance(4).attrs["replications"] < 500
    with pytest.raises(ss.DataError, match="would understate its variance"):
        covariance(2)


X = np.random.default_rng(1).normal(size=500)
Y = 1 + 3 * X + 0.5 * np.random.default_rng(2).normal(size=500)


def slope(y, x=X):
    return {"slope": ((x - x.mean()) * y).mean() / x.var()}


@pytest.mark.parametrize("options", [{}, {"block": 10}, {"cluster": np.arange(500) // 5}])
@pytest.mark.parametrize("summarize", [replace(known.normal(500), summarize=slope), slope])
def test_covariates_that_would_stay_behind_are_refused(summarize, options):
    with pytest.raises(ss.DataError, match=r"'slope' depends on where.*Pass them as columns"):
        bootstrap_covariance(summarize, Y, replications=100, progress=False, **options)


def test_covariates_as_columns_give_whites_standard_error():
    found = bootstrap_covariance(lambda d: slope(**d), {"y": Y, "x": X}, progress=False)
    assert found.iloc[0, 0] ** 0.5 == pytest.approx(
        sm.OLS(Y, sm.add_constant(X)).fit().HC0_se[1], rel=0.08
    )


def test_the_data_itself_is_summarized_once_with_its_columns_in_order():
    unmoved = []

    def summarize(data):
        assert list(data) == ["y", "x"]
        unmoved.append(np.array_equal(np.asarray(data["y"]), Y))  # which JAX cannot trace
        return slope(**data)

    bootstrap_covariance(summarize, {"y": Y, "x": X}, replications=20, progress=False)
    assert sum(unmoved) == 1


def test_lags_under_independent_draws_are_refused():
    def summarize(y):
        return {"mean": y.mean(), "acf": ss.stats.autocorrelation(y)[0]}

    with pytest.raises(ss.DataError, match=r"Statistic 'acf' depends on the order.*block="):
        bootstrap_covariance(summarize, autoregression(500), block=1, progress=False)
    for rho, block in [(0.6, 50), (0.6, None), (0, None)]:
        found = bootstrap_covariance(
            summarize, autoregression(500, rho), block=block, progress=False
        )
        assert found.loc["acf", "acf"] == pytest.approx((1 - rho**2) / 500, rel=0.4)


def test_a_model_sees_the_data_after_its_prepare():
    frame = pd.DataFrame({"level": np.exp(X), "firm": np.arange(500) % 100})

    def covariance(prepare, data, **options):
        model = replace(known.normal(500), prepare=prepare)
        return bootstrap_covariance(model, data, progress=False, **options).loc["mean", "mean"]

    assert covariance(np.log, frame["level"]) == pytest.approx(X.var() / 500, rel=0.15)
    prices = np.append(0, X.cumsum())
    assert covariance(np.diff, prices) == pytest.approx(X.var() / 500, rel=0.15)
    clustered = covariance(lambda d: np.log(d["level"]), frame, cluster="firm")
    assert clustered == pytest.approx(X.reshape(5, 100).mean(0).var() / 100, rel=0.15)
    with pytest.raises(ss.DataError, match="rearranges the rows"):
        covariance(lambda d: np.sort(d["level"]), frame, cluster="firm")


@pytest.mark.parametrize("frequency", ["2Y", "6M", "3Q", "2W", "10D"])
def test_periods_of_several_units_have_lags_as_years_do(frequency):
    frame = panel()
    periods = pd.period_range("2001-03", periods=8, freq=frequency)[frame["year"]]
    expected, found = (panel_moments(one, **SPEC) for one in (frame, frame.assign(year=periods)))
    assert_allclose(found.statistics, expected.statistics)
    assert_allclose(found.covariance, expected.covariance)


def test_a_cluster_may_be_a_level_of_the_index():
    frame = panel(firms=40)

    def covariance(data):
        def summarize(d):
            return {"between": pd.DataFrame(d).groupby("firm")["y"].mean().std()}

        return bootstrap_covariance(
            summarize, data, cluster="firm", replications=20, progress=False
        )

    expected, indexed = covariance(frame), frame.set_index(["firm", "year"])
    for data in (indexed, indexed["y"], frame.set_index("firm")):
        assert_allclose(covariance(data), expected)
