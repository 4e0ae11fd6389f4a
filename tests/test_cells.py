"""Statistics by group, and those that some data cannot supply."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import assert_close, mentions, observe, observed_covariance, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss

PRIOR = {"mu": dist.Uniform(-2, 2)}
FRAME = pd.DataFrame({"sex": [*"ffffmmmm"], "age": [1, 1, 2, 2] * 2, "y": np.arange(8.0)})
MEANS = FRAME.groupby(["sex", "age"])["y"].mean()  # 0.5, 2.5, 4.5 and 6.5


def box(summarize):
    return ss.BlackBoxModel(PRIOR, lambda *_: FRAME, summarize, workers=0)


GROUPED = box(lambda d: d.groupby(["sex", "age"])["y"].mean())
NESTED = ss.Model(PRIOR, lambda *_: jnp.ones(2), lambda y: {k: {1: y[0], 2: y[1]} for k in "fm"})
VECTOR = ss.Model(PRIOR, lambda *_: jnp.ones(3), lambda y: {"m": y})


@given(st.permutations(range(4)))
def test_groups_are_named_by_their_labels_and_matched_by_them(order):
    shuffled = MEANS.iloc[order]
    nested = {sex: part.droplevel(0).to_dict() for sex, part in shuffled.groupby("sex")}
    for model in (GROUPED, NESTED):
        assert model.signature.statistics.labels == ["f[1]", "f[2]", "m[1]", "m[2]"]
        for statistics in (shuffled, shuffled.to_frame(), shuffled.to_dict(), nested):
            assert_allclose(observe(model, None, statistics), MEANS)
        covariance = pd.DataFrame(np.diag(shuffled), shuffled.index, shuffled.index)
        assert_allclose(observed_covariance(model, covariance, MEANS), np.diag(MEANS))


def test_an_empty_cell_is_missing_and_an_unknown_label_is_an_error():
    fewer, expected = FRAME.assign(age=[2, 2, 2, 2, 1, 1, 2, 2]), [np.nan, 1.5, 4.5, 6.5]
    within = box(lambda d: {"mean": d.groupby(["sex", "age"])["y"].mean()})
    for model in (GROUPED, within):
        assert_allclose(observe(model, fewer, None), expected)
        assert_allclose(observe(model, None, model.summarize(fewer)), expected)
    for data, statistics in (
        (FRAME.assign(age=FRAME["age"] + 1), None),
        (None, MEANS.rename({1: 3})),
    ):
        with pytest.raises(ss.DataError, match=r"'f\[1\]'"):
            observe(GROUPED, data, statistics)
    with pytest.raises(ss.DataError, match=r"no entry 'f.*pass NaN"):
        observe(NESTED, None, {"m[1]": 0, "m[2]": 0})


def test_a_vector_takes_groups_by_their_numbers():
    def groups(labels):
        return pd.Series(np.array(labels) / 10, pd.Index(labels, name="age"))

    assert_allclose(observe(VECTOR, None, groups([2, 0, 1])), [0, 0.1, 0.2])
    assert_allclose(observe(VECTOR, None, groups([0, 2])), [0, np.nan, 0.2])
    assert_allclose(observe(VECTOR, None, {"m": {10: 3, 8: 1, 9: 2}}), [1, 2, 3])
    for other in (groups([0, 1, 2, 3]), pd.Series([1, 2])):
        with pytest.raises(ss.DataError, match="has shape"):
            observe(VECTOR, None, {"m": other})
    for unclear in (
        groups([1, 2]),
        {"m[1]": 1, "m[2]": 2, "m[3]": 3},
        {"m": {"a": 1, "b": 2, "c": 3}},
    ):
        with pytest.raises(ss.DataError, match=r"no entry 'm\[0\]'"):
            observe(VECTOR, None, unclear)


def test_groups_that_are_numbers_are_never_taken_for_places():
    backward = box(lambda d: {"m": d[::-1].groupby(d["age"] - 1, sort=False)["y"].mean()})
    assert_allclose(observe(backward, None, {"m": {0: 10, 1: 11}}), [11, 10])
    groups = pd.Index([0, 1], name="age")
    covariance = pd.DataFrame(np.diag([10.0, 11]), groups, groups)
    assert_allclose(observed_covariance(backward, covariance, {"m": [0, 0]}), np.diag([11, 10]))
    by_age = box(lambda d: {"m": d.groupby("age")["y"].mean()})
    for other in ({"m": {0: 10, 1: 11, 2: 12}}, {"m": {0: 10, 1: 11}}):
        with pytest.raises(ss.DataError, match=r"has 'm\[0\]', and the model gives only"):
            observe(by_age, None, other)


def test_a_table_of_several_statistics_by_group():
    model = box(lambda d: d.groupby("sex")["y"].agg(["mean", "max"]))
    assert model.signature.statistics.labels == ["mean[f]", "mean[m]", "max[f]", "max[m]"]
    table = model.summarize(FRAME)[::-1]
    for statistics in (table, table.reset_index()):
        assert_allclose(observe(model, None, statistics), [1.5, 5.5, 3, 7])


def test_a_table_of_one_row_or_of_names_and_values():
    named = pd.Series([1.0, 2, 3], ["m[0]", "m[1]", "m[2]"])
    for table in (named.to_frame("US").T.rename_axis("country"), named[::-1].reset_index()):
        assert_allclose(observe(VECTOR, None, table), named)


THREE = ss.Model(
    PRIOR,
    lambda key, p: p["mu"] + jax.random.normal(key, (3, 100)),
    lambda y: {"m": y.mean(1)},
)
GAP = {"m": [0.45, np.nan, 0.55]}
SMALL = {"hidden": (16, 16), "steps": 800}
OPTIONS = {
    "SMM": (ss.SMM(replicates=200), None),
    "MomentNetworks": (ss.MomentNetworks(folds=2, starts=4, **SMALL), 4000),
    "NeuralMSM": (ss.NeuralMSM(**SMALL), 6000),
    "GPSurrogate": (ss.GPSurrogate(points=20, infer_points=12, rounds=1), None),
}


@pytest.mark.parametrize(
    "name", [one if one == "SMM" else pytest.param(one, marks=pytest.mark.slow) for one in OPTIONS]
)
def test_a_missing_mean_is_left_out(name):
    fit = quietly(OPTIONS[name][0].fit, THREE, OPTIONS[name][1])
    covariance = pd.DataFrame(np.eye(2) / 100, *[["m[0]", "m[2]"]] * 2)
    for given_ in (None, covariance, np.diag([0.01, np.nan, 0.01])):
        with pytest.warns(ss.InferenceWarning, match=r"'m\[1\]' is NaN or missing.*left out"):
            result = fit.infer(statistics=GAP, covariance=given_, progress=False)
        assert_close(result, 0.5, 200**-0.5)
    whole, lacking = quietly(fit.infer_many, statistics=[{"m": [0.45, 0.5, 0.55]}, GAP])
    assert_close(whole, 0.5, 300**-0.5)
    assert_close(lacking, 0.5, 200**-0.5)
    assert not whole.warnings and mentions(lacking.warnings, "left out")
    if name == "GPSurrogate":
        for point in (fit.to_smm(), quietly(fit.to_smm().refine, statistics=GAP)):
            assert_close(quietly(point.infer, statistics=GAP), 0.5, 200**-0.5)
    with pytest.raises(ss.DataError, match="leaves 0 statistics"):
        fit.infer(statistics={"m": [np.nan] * 3})


@pytest.mark.parametrize("estimator", [ss.NNE, pytest.param(ss.NPE, marks=pytest.mark.slow)])
def test_a_net_says_how_to_refit(estimator, tmp_path):
    fit = estimator(ensemble=1, **SMALL).fit(THREE, 6000, progress=False)
    with pytest.raises(ss.DataError, match=r"refit.*fit\.without\(\['m\[1\]'\]\)"):
        fit.infer(statistics=GAP)
    fit.without(["m[1]"], progress=False).save(tmp_path / "fit")
    for model in (None, THREE):
        result = quietly(ss.load(tmp_path / "fit", model).infer, statistics=GAP)
        assert_close(result, 0.5, 200**-0.5)
    assert ss.predictive_check(result, 1000, progress=False).p_value > 0.05
    ss.report(result, tmp_path / "report.html")
    assert "left out" in (tmp_path / "report.html").read_text("utf-8")


def test_an_untargeted_statistic_may_be_missing_without_a_refit():
    fit = ss.NNE(untargeted=["m[1]"], ensemble=1, **SMALL).fit(THREE, 6000, progress=False)
    assert_close(fit.infer(statistics=GAP), 0.5, 200**-0.5)


def test_simulations_whose_cell_is_empty_too_still_count():
    def summarize(y):
        return {"m": y.mean(1), "high": ss.stats.mean(y, where=y > 3.5)}

    fit = quietly(ss.SMM(replicates=200).fit, ss.Model(PRIOR, THREE.simulate, summarize))
    result = quietly(fit.infer, np.full((3, 100), -1.0))
    assert_close(result, -1, 300**-0.5)
    assert not mentions(result.warnings, "simulations")


def test_a_median_of_counts_that_never_varies_is_left_out():
    def poisson(key, p):  # by inversion, which compiles far faster than JAX's own
        below = jnp.cumsum(jax.scipy.stats.poisson.pmf(np.arange(30), p["rate"]))
        return (jax.random.uniform(key, (1000, 1)) > below).sum(1)

    model = ss.Model(
        {"rate": dist.Uniform(1, 6)},
        poisson,
        lambda y: {"mean": y.mean(), "median": ss.stats.quantile(y, 0.5)},
    )
    y, fit = np.random.default_rng(0).poisson(3.2, 1000), ss.SMM().fit(model, progress=False)
    by_formula = ss.stats.panel_moments(
        pd.DataFrame({"y": y}), means={"mean": "y"}, medians={"median": "y"}
    )
    for covariance in (ss.stats.bootstrap_covariance(model, y, progress=False), by_formula[1]):
        with pytest.warns(ss.InferenceWarning, match="'median' hardly varies.*left out"):
            result = fit.infer(y, covariance=covariance, progress=False)
        assert_close(result, y.mean(), y.std() / 1000**0.5)
    lone = by_formula[1].copy()  # as for a cell with one observation
    lone.loc["median"] = lone["median"] = np.nan
    lone.attrs.pop("stuck")
    assert_close(quietly(fit.infer, y, covariance=lone), y.mean(), y.std() / 1000**0.5)
    with pytest.raises(ss.DataError, match="'median' no variance"):
        fit.infer(y, covariance=np.diag([0.003, 0]))
