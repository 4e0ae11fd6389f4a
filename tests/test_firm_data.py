import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from codes import warns
from numpy.testing import assert_allclose

import sbi_struct as ss
from simulators import firm_moments

ITEMS = ["cash", "debt", "income", "investment"]
PAPERS = {"winsorize": 0.01, "firm_effects": True, "investment_over": "assets"}


def table(firms=150, years=9):
    rng = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product(
        [range(firms), range(2000, 2000 + years)], names=["firm", "year"]
    )
    frame = frame.to_frame(index=False).assign(assets=rng.lognormal(3, 0.2, firms * years))
    for item in ITEMS:
        effect = np.repeat(rng.normal(0.2, 0.05, firms), years)
        frame[item] = frame["assets"] * (effect + 0.02 * rng.standard_t(3, len(frame)))
    return frame.sample(frac=0.8, random_state=0)  # shuffled, and with gaps


def by_hand(frame):
    """On a full table of firms by years, where a lag is a shift."""
    wide = frame.set_index(["year", "firm"]).unstack("firm").sort_index()
    lasting = wide["assets"].notna().rolling(4).sum().max() == 4
    wide = {name: wide[name].loc[:, lasting] for name in ["assets", *ITEMS]}
    wide |= {"saving": wide["cash"].diff(), "net": wide["debt"] - wide["cash"]}
    ratios = {name: one / wide["assets"] for name, one in wide.items() if name != "assets"}
    ratios = {
        k: v.clip(*(v.quantile(q, axis=1) for q in (0.01, 0.99)), axis=0) for k, v in ratios.items()
    }
    within = {f"{name}_w": one - one.mean() for name, one in ratios.items()}
    lags = {f"{name}_l": one.shift() for name, one in (ratios | within).items()}
    return pd.DataFrame({name: one.stack() for name, one in (ratios | within | lags).items()})


def test_the_moments_and_their_errors_are_those_of_pandas_and_statsmodels():
    (statistics, covariance), rows = firm_moments(table(), **PAPERS), by_hand(table())
    errors = pd.Series(np.sqrt(np.diag(covariance)), statistics.index)
    for item in ITEMS:
        assert statistics[f"{item}_sd"] == pytest.approx(rows[f"{item}_w"].std(ddof=0))
    for formula, names in {
        **{f"{item} ~ 1": [f"{item}_mean"] for item in ITEMS},
        "income_w ~ income_w_l": ["income_ar"],
        "saving ~ net_l + income_l": ["saving_on_net_debt", "saving_on_income"],
    }.items():
        used = rows.loc[smf.ols(formula, rows).data.row_labels]
        clusters = {"groups": used.index.get_level_values("firm"), "use_correction": False}
        fitted = smf.ols(formula, used).fit(cov_type="cluster", cov_kwds=clusters)
        assert_allclose(statistics[names], fitted.params[-len(names) :])
        assert_allclose(errors[names], fitted.bse[-len(names) :])
    plain = firm_moments(table(), least_years=1).statistics
    assert plain["debt_sd"] == pytest.approx((table()["debt"] / table()["assets"]).std(ddof=0))


def test_investment_may_be_taken_over_capital():
    frame = table().query("cash < assets")
    found = firm_moments(frame, winsorize=0, least_years=1, investment_over="capital").statistics
    rates = frame["investment"] / (frame["assets"] - frame["cash"])
    assert found["investment_mean"] == pytest.approx(rates.mean())
    with pytest.raises(ValueError, match="'assets' or 'capital'"):
        firm_moments(frame, investment_over="sales")


def test_any_layout_gives_the_same_and_incomplete_rows_are_gaps():
    frame, expected = table(), firm_moments(table()).statistics
    other = frame.assign(firm="gvkey " + frame["firm"].astype(str), note="x").convert_dtypes()
    assert_allclose(
        firm_moments(other.set_index(["year", "firm"]).iloc[::-1, ::-1]).statistics, expected
    )
    broken = frame.copy()
    broken.iloc[:5, broken.columns.get_loc("cash")] = np.nan
    broken.iloc[5:7, broken.columns.get_loc("assets")] = 0
    with warns("incomplete-rows", "7 of 1,080 rows"):
        assert_allclose(firm_moments(broken).statistics, firm_moments(frame[7:]).statistics)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.rename(columns={"assets": "asset"}), "is it 'asset'"),
        (lambda f: f.assign(debt=f["debt"].astype(object).mask(f["year"] == 2003, "n/a")), "'n/a'"),
        (lambda f: pd.concat([f, f[:1]]), "has two rows for year"),
        (lambda f: f.assign(year=2 * f["year"]), "No firm has 4 complete years"),
    ],
)
def test_bad_tables_are_explained(change, message):
    with pytest.raises(ss.DataError, match=message):
        firm_moments(change(table()))
