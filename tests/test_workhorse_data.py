"""The tables that the models of buses and of the life cycle take."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators
from simulators._bus_data import read_fleet, read_outcomes
from simulators._life_cycle_profile import read_profile, smooth_profile

# One bus has its engine replaced. The other is seen later, for less time, and with a gap.
BUSES = pd.DataFrame(
    {
        "bus": list("aaaaabbb"),
        "month": [0, 1, 2, 3, 4, 7, 8, 10],
        "mileage_bin": [0, 2, 3, 0, 0, 40, 41, 44],
        "replaced": [0, 0, 1, 0, 0, 0, 0, 0],
    }
)
DATES = pd.Timestamp("1979-11-30") + BUSES["month"].map(lambda n: pd.DateOffset(months=n))
PROFILE = pd.DataFrame({"age": range(25, 91)} | smooth_profile())[:-1]


@pytest.mark.parametrize(
    "frame",
    [
        BUSES,
        BUSES.sample(frac=1, random_state=0).convert_dtypes(),
        BUSES.assign(month=pd.to_datetime(DATES), replaced=BUSES["replaced"] == 1),
        BUSES.assign(month=pd.to_datetime(DATES).dt.strftime("%Y%m").astype(int)),
    ],
)
def test_a_fleet_in_any_order_with_unequal_lengths(frame):
    fleet = read_fleet(frame)
    assert_allclose(fleet.rises, [0.2, 0.6, 0.2])  # the restart counts as a rise of 1
    assert fleet.seen.tolist() == [[1, 1, 1, 1, 1], [1, 1, 0, 1, 0]]
    assert_allclose(
        read_outcomes(frame, fleet)["mileage_bin"], [[0, 2, 3, 0, 0], [40, 41, 0, 44, 0]]
    )
    assert_allclose(fleet.first_bins, [0, 40])


def test_restarts_that_are_recorded_with_their_rise_count_as_they_are():
    frame = BUSES.assign(mileage_bin=[0, 2, 3, 2, 2, 40, 41, 44])
    assert_allclose(read_fleet(frame).rises, [0.2, 0.4, 0.4])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (BUSES.drop(columns="replaced"), "one column 'replaced'"),
        (BUSES.assign(mileage_bin=5000 * BUSES["mileage_bin"]), "holds 10000 in row 1"),
        (BUSES.assign(replaced=[0, 0, 0, 1, 0, 0, 0, 0]), "bus 'a' goes from bin 3 to 0"),
        (BUSES.assign(replaced=["no"] * 8), "not numeric"),
        (BUSES.assign(month=[0, 1, 2, 3, 4, 7, 8, np.nan]), "missing or infinite in row 7"),
        (BUSES.assign(month=2 * BUSES["month"]), "Number the months"),
        (pd.concat([BUSES, BUSES[:1]]), "two rows for month 0"),
        (BUSES[:-1], "differ from those that the model was built on"),
    ],
)
def test_faulty_fleets_are_explained(frame, message):
    with pytest.raises(ss.DataError, match=message):
        read_outcomes(frame, read_fleet(BUSES))


def test_a_profile_is_read_by_age():
    found = read_profile(PROFILE.sample(frac=1, random_state=0))
    for name, values in smooth_profile().items():
        assert_allclose(found[name][:-1], values[:-1])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PROFILE.drop(index=5), "has 0 for age 30"),
        (pd.concat([PROFILE, PROFILE[:1]]), "has 2 for age 25"),
        (PROFILE.assign(growth=PROFILE["growth"] - 1), "not rates or percentages"),
        (PROFILE.drop(columns="survival"), "one column 'survival'"),
    ],
)
def test_faulty_profiles_are_explained(frame, message):
    with pytest.raises(ss.DataError, match=message):
        read_profile(frame)


def test_the_buses_statistics_are_a_logit_of_replacement_on_mileage():
    model = simulators.bus_replacement()
    rng = np.random.default_rng(0)
    x = rng.integers(90, size=(40, 120))
    replaced = rng.random(x.shape) < x / 200 + 0.1
    found = model.summarize({"mileage_bin": x, "replaced": replaced})
    theirs = sm.Logit(replaced.ravel(), np.vander(x.ravel() / 90 - 0.5, 3, True)).fit(disp=0)
    assert_allclose(found["logit"], theirs.params, atol=0.005)
    assert found["replacements"] == pytest.approx(replaced.mean())
    assert np.isfinite(model.summarize({"mileage_bin": x, "replaced": 0 * x})["logit"]).all()
