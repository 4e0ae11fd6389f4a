"""Weighted, masked and by-group statistics, and their covariances, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from codes import warns
from hypothesis import given
from hypothesis import strategies as st
from known import observe, observed_covariance
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups
from statsmodels.stats.weightstats import DescrStatsW

import sbi_struct as ss
import simulators

RNG, FIRMS, YEARS = np.random.default_rng(0), 60, 40
X = RNG.normal(size=(FIRMS, YEARS)) + RNG.normal(size=(FIRMS, 1)) + RNG.normal(size=YEARS)
Y = 1 + 0.5 * X + RNG.normal(size=X.shape) + RNG.normal(size=(FIRMS, 1)) + RNG.normal(size=YEARS)
SEEN, W = RNG.random(X.shape) < 0.8, RNG.uniform(0.2, 3, (FIRMS, 1))
GAPS, SIZE = np.where(SEEN, Y, np.nan), np.arange(FIRMS)[:, None] % 3
COLUMNS = {"firm": np.arange(FIRMS)[:, None], "year": np.arange(YEARS), "w": W, "size": SIZE}
FRAME = pd.DataFrame(
    {k: np.broadcast_to(v, X.shape)[SEEN] for k, v in (COLUMNS | {"x": X, "y": Y}).items()}
)
OPTIONS = {"weights": W, "where": SEEN, "by": SIZE, "groups": 4}  # the last group is empty
LEVELS = [0, 0.1, 0.5, 0.75, 1]


def test_blocks_of_a_weighted_panel_with_gaps_are_statsmodels_by_group():
    @jax.jit
    def blocks(y):
        return (
            ss.stats.mean(y, **OPTIONS),
            ss.stats.moments(y, **OPTIONS),
            ss.stats.quantile(y, LEVELS, **OPTIONS),
            ss.stats.ols(y, X, **OPTIONS),
        )

    mean, moments, quantiles, fit = found = blocks(GAPS)
    for size, part in FRAME.groupby("size"):
        theirs = DescrStatsW(part["y"], part["w"])
        unit = (part["y"] - theirs.mean) / theirs.std
        shape = [np.average(unit**power, weights=part["w"]) for power in (3, 4)]
        assert_allclose([mean[size], *moments[size]], [theirs.mean] * 2 + [theirs.std, *shape])
        assert_allclose(quantiles[size], theirs.quantile(LEVELS))
        wls = sm.WLS(part["y"], sm.add_constant(part["x"]), part["w"] / part["w"].mean()).fit()
        assert_allclose(fit.coefficients[size], wls.params)
        assert_allclose(fit.robust_covariance[size], wls.cov_HC0)
        assert_allclose(
            [fit.residual_sd[size], fit.r_squared[size]], [wls.scale**0.5, wls.rsquared]
        )
    assert all(np.isnan(part[3]).all() for part in (*found[:3], fit.coefficients))


@given(
    st.lists(st.tuples(st.integers(-3, 3), st.integers(0, 3)), min_size=6, max_size=6),
    st.sampled_from([0, 0.25, 0.5, 0.6, 1]),
)
def test_quantiles_with_ties_and_zero_weights(pairs, level):
    x, w = np.array([*pairs, (0, 1)], float).T
    weighted, masked = _quantiles(x, w, level)
    assert weighted == DescrStatsW(x[w > 0], w[w > 0]).quantile(level, return_pandas=False)
    assert masked == pytest.approx(np.quantile(x[w > 0], level))


@jax.jit
def _quantiles(x, w, level):
    return ss.stats.quantile(x, level, weights=w), ss.stats.quantile(x, level, where=w > 0)


def test_lags_stay_within_units_and_skip_gaps():
    @jax.jit
    def blocks(y, gaps):
        return (
            ss.stats.cross_covariance(gaps[0], gaps[0], 2, where=SEEN[0]),
            ss.stats.partial_autocorrelation(y[0], 3, where=True),
            ss.stats.autocorrelation(gaps, weights=W, where=SEEN),
            ss.stats.moving_average(gaps, 3, where=SEEN),
            ss.stats.vector_autoregression([X, gaps], weights=W, where=SEEN),
        )

    covariances, partial, pooled, averages, var = blocks(Y, GAPS)
    theirs = sm.tsa.acovf(GAPS[0], adjusted=True, missing="conservative", nlag=2, fft=False)
    assert_allclose(covariances, theirs)
    assert_allclose(partial, sm.tsa.pacf(Y[0], 3, "ywadjusted")[1:])
    centred = GAPS - np.average(FRAME["y"], weights=FRAME["w"])
    products = [np.ma.masked_invalid(centred[:, k:] * centred[:, : YEARS - k]) for k in (0, 1)]
    variance, lag = (np.ma.average(one, weights=W + 0 * one.filled(0)) for one in products)
    assert_allclose(pooled, lag / variance)
    rolling = pd.DataFrame(GAPS.T).rolling(3, min_periods=1).mean().T.iloc[:, 2:]
    assert_allclose(averages, rolling)

    pairs = SEEN[:, 1:] & SEEN[:, :-1]
    past = sm.add_constant(np.c_[X[:, :-1][pairs], Y[:, :-1][pairs]])
    wls = sm.WLS(Y[:, 1:][pairs], past, (W * pairs)[pairs] / (W * pairs)[pairs].mean()).fit()
    assert_allclose([var.intercept[1], *var.coefficients[0, 1]], wls.params)
    assert_allclose(var.residual_covariance[1, 1], wls.scale)


def test_a_gap_does_not_reach_a_derivative():
    def statistics(shift):
        y, options = jnp.where(SEEN, Y + shift, np.nan), {"weights": W, "where": SEEN}
        level = ss.stats.ols(y, X, **options).coefficients[0]
        level += ss.stats.quantile(y, 0.5, **options) + ss.stats.moments(y, **options).sum()
        return level + ss.stats.autocorrelation(y, **options)[0]

    assert jax.jit(jax.grad(statistics))(0.0) == pytest.approx(3)


def test_two_groupings_give_two_axes():
    found = ss.stats.mean(GAPS, where=SEEN, by=(SIZE, X > 0), groups=([2, 0], 2))
    assert_allclose(
        found, FRAME.groupby(["size", FRAME["x"] > 0])["y"].mean().unstack().loc[[2, 0]]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": SIZE}, "go together"),
        ({"groups": 3}, "go together"),
        ({"by": SIZE, "groups": ["a"]}, "list of numbers"),
        ({"weights": W[:, 0]}, r"weights has shape \(60,\).*x\[:, None\]"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ss.stats.mean(Y, **options)


def two_way(y, x):
    """Statsmodels' weighted estimate of the last coefficient, and its variance."""
    fit = sm.WLS(y, x, FRAME["w"]).fit()
    both = cov_cluster_2groups(fit, FRAME["firm"], FRAME["year"], use_correction=False)[0]
    return np.asarray(fit.params)[-1], both[-1, -1]


def test_weights_and_clusters_by_firm_and_year_are_statsmodels():
    theirs = (
        two_way(FRAME["y"], np.ones(len(FRAME))),
        two_way(FRAME["y"], sm.add_constant(FRAME["x"])),
    )
    values, variances = np.transpose(theirs)
    found = ss.stats.panel_moments(
        FRAME, cluster=["firm", "year"], weights="w", means={"m": "y"}, slopes={"b": ("y", "x")}
    )
    assert_allclose([found.statistics, np.diag(found.covariance)], [values, variances])
    assert found.covariance.attrs["clusters"] == YEARS

    def summarize(d):
        slope = np.polyfit(d["x"], d["y"], 1, w=np.sqrt(d["w"]))[0]
        return {"m": np.average(d["y"], weights=d["w"]), "b": slope}

    resampled = ss.stats.bootstrap_covariance(
        summarize, FRAME, cluster=["firm", "year"], progress=False
    )
    assert_allclose(np.diag(resampled), variances, rtol=0.15)


def test_two_ways_that_give_no_covariance_fall_back_on_their_sum():
    frame = FRAME.assign(y=np.where((FRAME["firm"] + FRAME["year"]) % 2, 1, -1))
    with warns("multiway-covariance"):
        found = ss.stats.panel_moments(frame, cluster=["firm", "year"], means={"m": "y"})[1]
    parts = [
        ss.stats.panel_moments(frame, cluster=k, means={"m": "y"})[1] for k in ("firm", "year")
    ]
    assert_allclose(found, sum(parts))


def test_weighted_quantiles_by_group_have_their_asymptotic_covariance():
    rng, n = np.random.default_rng(1), 40_000
    frame = pd.DataFrame({"w": rng.lognormal(0, 0.5, n), "g": rng.choice(["b", "a"], n)})
    frame["y"] = rng.normal(size=n) * np.where(frame["g"] == "a", 1, 3)
    asked = {"medians": {"m": "y"}, "quantiles": {"q": ("y", 0.9)}, "means": {"mean": "y"}}
    statistics, covariance = ss.stats.panel_moments(frame, weights="w", by="g", **asked)
    for (group, part), sd in zip(frame.groupby("g"), (1, 3), strict=True):
        own = [f"{name}[{group}]" for name in ("m", "q", "mean")]
        assert_allclose(statistics[own[:2]], DescrStatsW(part["y"], part["w"]).quantile([0.5, 0.9]))
        f, g = stats.norm.pdf(stats.norm.ppf([0.5, 0.9]))
        unit = [[0.25 / f**2, 0.05 / (f * g), 1], [0.05 / (f * g), 0.09 / g**2, 1], [1, 1, 1]]
        exact = np.array(unit) * sd**2 * (part["w"] ** 2).sum() / part["w"].sum() ** 2
        assert_allclose(np.sqrt(covariance.loc[own, own]), np.sqrt(exact), rtol=0.2)
    assert covariance.loc["m[a]", "m[b]"] == 0


def test_empty_and_small_groups_and_bad_weights():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["size"] > 0))
    with warns("few-clusters", match=r"only 20 clusters behind 'm\[1\]'"):
        found = ss.stats.panel_moments(frame, cluster="firm", by="size", means={"m": "y"})
    assert_allclose(found.statistics, frame.groupby("size")["y"].mean())
    for weights, message in ((-FRAME["w"], "negative in row 0"), (frame["y"], "NaN in row 0")):
        with pytest.raises(ss.DataError, match=message):
            ss.stats.panel_moments(FRAME.assign(w=weights), weights="w", means={"m": "y"})


def test_stray_spaces_split_no_group_or_cluster_and_other_case_is_refused():
    named = FRAME.assign(
        firm="f" + FRAME["firm"].astype(str), size=np.where(FRAME["x"] > 0, "big", "small")
    )
    spaced = named.copy()
    spaced.loc[::2, ["firm", "size"]] += " "
    found = [
        ss.stats.panel_moments(one, cluster="firm", by="size", means={"m": "y"})[1]
        for one in (named, spaced)
    ]
    pd.testing.assert_frame_equal(*found)
    with pytest.raises(ss.DataError, match=r"\['Big', 'big'\]"):
        ss.stats.panel_moments(spaced.replace("big ", "Big"), by="size", means={"m": "y"})


def test_the_scfs_medians_and_their_covariance_come_from_one_call(data_folder):
    scf = pd.read_csv(data_folder / "scf_wealth.csv")
    statistics, covariance = ss.stats.panel_moments(
        scf, medians={"median": "wealth_income_ratio"}, weights="weight", by="age_group"
    )

    def medians(d):
        parts = [d["age_group"] == group for group in range(1, 8)]
        x, w = d["wealth_income_ratio"], d["weight"]
        return {
            "median": [np.quantile(x[k], 0.5, weights=w[k], method="inverted_cdf") for k in parts]
        }

    model, resampled = (
        simulators.life_cycle(),
        ss.stats.bootstrap_covariance(medians, scf, progress=False),
    )
    assert_allclose(observe(model, None, statistics), medians(scf)["median"])
    ours = observed_covariance(model, covariance, statistics)
    assert_allclose(np.diag(ours) ** 0.5, np.diag(resampled) ** 0.5, rtol=0.1)
