"""Observed data and statistics in the forms that users have them."""

from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import observe, observed_covariance
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.model.observed import Observed

PRIOR = {"a": dist.Uniform(0, 1)}
SERIES = ss.Model(
    PRIOR,
    lambda key, p: p["a"] + jax.random.normal(key, (4,)),
    lambda y: {"mean": y.mean(), "ends": y[::3], "log_sd": jnp.log(y.std())},
)
COLUMNS = ss.Model(
    PRIOR,
    lambda key, p: {"wage": jnp.ones(4), "hours": jnp.arange(4)},
    lambda d: {"means": jnp.stack([column.mean() for column in d.values()])},
)
Y, DATES = [1, 4, 2, 9], pd.date_range("2020-01-01", periods=4)
STATISTICS = [4, 1, 9, np.log(np.std(Y))]


@pytest.mark.parametrize(
    "data",
    [
        Y,
        tuple(map(Decimal, Y)),
        np.array(Y)[:, None],
        jnp.float32(np.array(Y)),
        list(jnp.array(Y)),
        pd.Series(Y, DATES, "Int64"),
        pd.DataFrame({"y": Y}, dtype="Float64"),
        pd.DataFrame({"date": DATES, "y": Y}),
        pd.DataFrame({"date": DATES.astype(str), "y": Y}),
    ],
)
def test_twins_of_a_vector_give_its_statistics(data):
    assert_allclose(observe(SERIES, data, None), STATISTICS)


@given(st.permutations(["date", "hours", "note", "wage"]))
def test_columns_are_matched_by_name(order):
    frame = pd.DataFrame({"date": DATES, "hours": [1.0, 1, 3, 3], "note": "x", "wage": Y})[order]
    assert_allclose(observe(COLUMNS, frame, None), [4, 2])
    assert_allclose(observe(COLUMNS, frame.to_dict("list"), None), [4, 2])


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (SERIES, [1, 2, np.nan, np.inf], "NaN in row 2, unlike the model"),
        (SERIES, pd.Series([1, None, 2, 3], DATES, "Int64", "y"), r"'y' is NaN in row 1 \(2020"),
        (SERIES, [1, 2, np.inf, np.inf], r"inf in row 2 \(2 such"),
        (SERIES, np.ma.masked_equal(Y, 9), "NaN in row 3"),
        (SERIES, [5, 5, 5, 5], "'log_sd' of the data is NaN or infinite"),
        (SERIES, Y * 25, r"\(100,\).*\(4,\).*rebuild.*n=100"),
        (SERIES, [], r"\(0,\).*\(4,\)"),
        (SERIES, pd.DataFrame({"x": Y, "y": Y}), "columns 'x', 'y'"),
        (SERIES, pd.DataFrame({"y": ["1", "1,23", "2", "3"]}), "'y'.*'1,23' in row 1"),
        (SERIES, np.array(Y) + 1j, "not numeric"),
        (SERIES, pd.Series(DATES), "not numeric"),
        (SERIES, "returns.csv", "not numeric.*returns.csv"),
        (COLUMNS, {"wage": [1, np.inf, 2, 3], "hours": Y}, "'wage' is inf in row 1"),
        (COLUMNS, {"wage": [1, 2, "n/a", 3], "hours": Y}, "'wage'.*'n/a' in row 2"),
        (COLUMNS, {"Wages": Y, "hours": Y}, r"no column 'wage' \(is it 'Wages'\?\)"),
        (COLUMNS, {"wage": Y, "hours": [1.5, 2, 3, 4]}, "'hours' holds 1.5.*int64"),
        (COLUMNS, pd.DataFrame(np.ones((4, 3)), None, ["wage", "wage", "hours"]), "more than once"),
        (COLUMNS, pd.DataFrame({"wage;hours": ["1;2"]}), "sep=';'"),
        (COLUMNS, pd.DataFrame({"wage": [*Y, 16], "hours": 1}), "one row more.*totals"),
        (COLUMNS, np.ones((4, 2)), "named columns 'wage', 'hours'"),
    ],
)
def test_bad_data_is_pointed_at(model, data, message):
    with pytest.raises(ss.DataError, match=message):
        observe(model, data, None)


def test_statistics_are_matched_by_name_whole_or_by_element():
    whole = {"log_sd": 0.5, "ends": [1, 9], "unused": 3, "mean": 4}
    apart = pd.Series({"ends[1]": 9, "log_sd": 0.5, "mean": 4, "ends[0]": 1})
    for statistics in (whole, apart, apart.to_frame(), apart.to_frame().T):
        assert_allclose(observe(SERIES, None, statistics), [4, 1, 9, 0.5])
    for statistics, message in [
        (apart.rename({"mean": "maen"}), "'mean' .is it 'maen'"),
        (whole | {"ends": [1, 2, 3]}, r"shape \(3,\)"),
        (whole | {"mean": np.inf}, "'mean' in statistics is inf"),
        ([4, 1, 9, 0.5], "dict or Series"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            observe(SERIES, None, statistics)
    with pytest.raises(ss.DataError, match="not both"):
        observe(SERIES, Y, whole)


def test_a_covariance_is_matched_by_name_and_never_guessed():
    layout = SERIES.signature.statistics
    statistics, matrix = pd.Series(STATISTICS, layout.labels), np.diag([1.0, 2, 3, 4])
    labelled = pd.DataFrame(matrix, layout.labels, layout.labels).iloc[::-1, [1, 0, 3, 2]]
    assert_allclose(observed_covariance(SERIES, labelled, statistics[::-1]), matrix)
    assert_allclose(observed_covariance(SERIES, matrix, statistics), matrix)
    for covariance, order, message in [
        (matrix, statistics[::-1], "order is unclear"),
        (matrix[:3, :3], statistics, "4 statistics"),
        (-matrix, statistics, "positive semi-definite"),
        (np.tril(matrix + 1), statistics, "not symmetric"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            observed_covariance(SERIES, covariance, order)


SHARES = ss.Model(
    {"p": dist.Uniform(np.zeros(3), 1)}, lambda key, p: p["p"], lambda shares: {"share": shares}
)
CHOICES = pd.Series([2] * 5 + [0] * 3 + [1] * 2)
COUNTED = CHOICES.value_counts(normalize=True)


@given(st.permutations(range(3)))
def test_a_labelled_vector_is_read_by_label(order):
    shares = pd.Series([0.3, 0.2, 0.5]).iloc[order]
    for given_ in (shares, shares.rename(float), shares.rename("share[{}]".format)):
        assert_allclose(observe(SHARES, None, {"share": given_}), [0.3, 0.2, 0.5])


def test_counts_are_read_by_category_wherever_they_enter():
    assert_allclose(observe(SHARES, COUNTED, None), [0.3, 0.2, 0.5])
    assert_allclose(
        ss.Model(PRIOR | SHARES.prior, SHARES.simulate, dict).fix(p=COUNTED).simulate(0, {"a": 0}),
        [0.3, 0.2, 0.5],
    )
    box = ss.BlackBoxModel(
        PRIOR, lambda *_: CHOICES, lambda y: {"share": y.value_counts(normalize=True)}, workers=0
    )
    assert_allclose(observe(box, CHOICES, None), [0.3, 0.2, 0.5])
    table = ss.Model(PRIOR, lambda *_: jnp.ones((2, 2)), lambda y: {"table": y})
    crossed = pd.DataFrame([[1, 2], [3, 4]]).iloc[::-1, ::-1]
    assert_allclose(observe(table, None, {"table": crossed}), [1, 2, 3, 4])


def test_labels_that_the_model_does_not_know_must_number_its_elements():
    assert_allclose(
        observe(SHARES, None, {"share": COUNTED.rename(lambda k: k + 1)}), [0.3, 0.2, 0.5]
    )
    for labels in ({2: 9}, {0: "bus", 1: "car", 2: "train"}):
        for shares in (COUNTED.rename(labels), COUNTED.rename(labels).sort_index()):
            with pytest.raises(ss.DataError, match=r"has the labels.*reindex"):
                observe(SHARES, None, {"share": shares})
    with pytest.raises(ss.DataError, match="order is unclear"):
        observed_covariance(SHARES, np.eye(3), {"share": COUNTED})


def test_data_with_other_covariates_than_the_models_is_refused():
    x = np.random.default_rng(0).lognormal(size=50)

    def simulate(key, p):
        z, e = jax.random.normal(key, (2, 50))
        return {"y": p["a"] * x + z + e, "x": x, "log_x": jnp.log(x), "z": z}

    model = ss.Model(
        PRIOR, simulate, lambda d: {"slope": ss.stats.ols(d["y"], d["x"]).coefficients}
    )
    own = pd.DataFrame(simulate(jax.random.key(0), {"a": 0.5}))
    for same in (own, own.round(2), own.sample(frac=1, random_state=0)):
        assert not Observed.of(model, same, None).warnings
    with pytest.raises(ss.DataError, match="same values of 'x', 'log_x', and"):
        observe(model, own.assign(x=1.1 * x, log_x=0.0))
