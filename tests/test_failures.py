"""The model of where simulations fail."""

import numpy as np
import pytest
import scipy.stats
from codes import warns
from known import assert_close, quietly
from scipy import special
from stored import FAILING, FOLDER

import sbi_struct as ss
from sbi_struct.numerics.feasible import feasible_region

CHANCES = {
    "a bound": lambda u: u[:, 0] < 0.7,
    "both tails": lambda u: abs(u[:, 0] - 0.5) < 0.4,
    "a sum": lambda u: u[:, 0] + u[:, 1] < 1.3,
    "three bounds": lambda u: (u[:, 0] < 0.9) & (u[:, 1] > 0.15) & (u[:, 2] < 0.85),
    "a smooth chance": lambda u: special.expit(3 * special.ndtri(u[:, 0]) + 1),
}


@pytest.mark.parametrize("name", CHANCES)
def test_the_chance_of_working_is_recovered(name):
    rng = np.random.default_rng(1)
    z, new = rng.standard_normal((2, 8000, 3))
    region = feasible_region(z, rng.random(len(z)) < CHANCES[name](special.ndtr(z)))
    assert np.abs(np.exp(region.log_chance(new)) - CHANCES[name](special.ndtr(new))).mean() < 0.02


def test_failures_that_are_absent_or_at_random_give_no_region():
    rng = np.random.default_rng(1)
    z = rng.standard_normal((8000, 3))
    assert feasible_region(z, np.ones(len(z), bool)) is None
    assert feasible_region(z, rng.random(len(z)) < 0.9) is None


# The mean and sd that each file gave with the model of failures that it was written with. For
# NeuralMSM they are those of commit 8472eb6 with no fresh simulations, averaged over eight seeds.
@pytest.mark.parametrize(
    ("name", "mean", "sd"),
    [
        ("NeuralMSM", 0.4108, 0.0585),
        ("GPSurrogate", 0.4031, 0.0696),
        ("MomentNetworks", 0.4570, 0.1016),
    ],
)
@pytest.mark.slow
def test_files_with_an_older_model_of_failures_give_the_same_answers(name, mean, sd, tmp_path):
    with warns("stored"):
        ss.load(FOLDER / f"failing-1-{name}.zip", FAILING).save(tmp_path / "again")
        fit = ss.load(tmp_path / "again", FAILING)
    result = quietly(fit.infer, [0.4, 0.5], verify=False)
    assert list(result.summary().iloc[0, :2]) == pytest.approx([mean, sd], abs=0.1 * sd)
    if name == "GPSurrogate":
        exact = scipy.stats.truncnorm(-np.inf, 0.5, 0.45, 0.1)
        assert_close(result, exact.mean(), exact.std())
