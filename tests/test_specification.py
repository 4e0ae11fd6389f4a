"""The test of a model's fit that every posterior carries."""

import hard
import misfits
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import codes
from hypothesis import given
from hypothesis import strategies as st
from known import LOADINGS, NOISE, gls, mentions, quietly
from scipy import stats
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.inference.local.likelihood import Method, Neighbourhood
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.misfit.specification import Tangent, specification_test

SPACE = ss.Model({"z": dist.Normal(np.zeros(2), 1)}).space
ROOT = np.linalg.cholesky(NOISE)


def linear(z, rng):
    return z @ LOADINGS.T + rng.normal(size=(len(z), 4)) @ ROOT.T


def curved(z, rng):
    """Curved means, with noise that is skewed, has heavy tails, and grows with a parameter."""
    a, b = z.T
    noise = np.c_[rng.exponential(size=(len(z), 2)) - 1, rng.standard_t(3, (len(z), 3))]
    means = np.c_[a, b, a * b, np.sin(a) + b, np.exp(a / 2)]
    return means + 0.05 * np.exp(b / 2)[:, None] * noise


def built(simulate, n=20_000, centre=(0, 0), width=1.0):
    """The test, from simulations in one region."""
    rng = np.random.default_rng(0)
    z = rng.normal(centre, width, (n, 2))
    near = Neighbourhood(SPACE, Sample(z, simulate(z, rng)), np.ones(n, bool), Method(), False)
    return lambda y, given=None: specification_test(near, y, Tangent.of(near, y, z), given)


@pytest.fixture(scope="module")
def on_linear():
    return built(linear)


def test_in_a_linear_normal_model_it_is_the_j_test(on_linear):
    rng = np.random.default_rng(1)
    rows = linear(rng.normal(size=(100, 2)), rng)
    exact = stats.chi2.sf([gls(y, NOISE)[2] for y in rows], 2)
    ours = np.array([on_linear(y).p_value for y in rows])
    assert np.abs(ours - exact).mean() < 0.04


@pytest.mark.parametrize("n", [600, 20_000])
@pytest.mark.parametrize("truth", [(0.0, 0.0), (1.5, -1.0)])
def test_it_keeps_its_size_far_from_normality(n, truth):
    test, rng = built(curved, n, truth, 0.2), np.random.default_rng(2)
    p = np.array([test(y).p_value for y in curved(np.tile(truth, (300, 1)), rng)])
    assert np.mean(p <= 0.005) <= 0.02 and np.mean(p <= 0.1) <= 0.17


@pytest.mark.parametrize("faulty", range(5))
def test_it_names_the_faulty_statistic_and_its_right_value(faulty):
    y = curved(np.array([[0.8, 0.6]]), np.random.default_rng(3))[0]
    verdict = built(curved, 5000, (0.8, 0.6), 0.5)(y + 1.5 * np.eye(5)[faulty])
    assert verdict.p_value <= 0.005 and faulty in verdict.blamed
    assert verdict.expected[faulty] == pytest.approx(y[faulty], abs=0.6)


def test_it_implies_no_value_that_the_model_never_gives():
    def positive(z, rng):
        return np.exp(curved(z, rng) / 2)

    test, rng = built(positive), np.random.default_rng(5)
    rows = positive(rng.normal(size=(100, 2)), rng) * rng.lognormal(0, 0.5, (100, 5))
    expected = np.array([test(y).expected for y in rows])
    assert np.isfinite(expected).mean() > 0.5 and np.nanmin(expected) > 0


@given(st.floats(-8, 8), st.integers(0, 3))
def test_units_do_not_matter(log_unit, which):
    units = np.where(np.arange(4) == which, 10.0**log_unit, 1)
    y = np.array([0.3, 0.1, 0.2, 0.9])
    rescaled = built(lambda z, rng: units * linear(z, rng), 500)(units * y)
    assert rescaled.p_value == pytest.approx(built(linear, 500)(y).p_value, abs=0.003)


def test_data_that_is_noisier_than_the_model_passes_with_its_covariance(on_linear):
    rows = np.random.default_rng(4).normal(size=(50, 4)) @ (5 * ROOT.T)
    assert np.mean([on_linear(y).p_value <= 0.005 for y in rows]) > 0.5
    assert np.mean([on_linear(y, 25 * NOISE).p_value <= 0.005 for y in rows]) <= 0.04


def test_a_statistic_far_outside_the_simulations_is_blamed(on_linear):
    verdict = on_linear(np.array([0, 0, 1e6, 0]))
    assert verdict.p_value < 0.002 and list(verdict.blamed) == [2]


@pytest.fixture(scope="module")
def moving_average():
    case = misfits.moving_average()
    return case, quietly(ss.NNE(ensemble=1, steps=400, robust=False).fit, case.model, 5000)


def test_infer_warns_of_a_misfit_that_lies_within_the_simulated_range(moving_average):
    case, fit = moving_average
    result = quietly(fit.infer, statistics=case.population)
    assert mentions(result.warnings, "not fit", "'variance' is 1.3", "robust=False")
    assert result.p_value <= 0.005 and "p <= 0.00" in repr(result)
    assert result.diagnostics["specification"].loc["variance", "expected"] == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.slow
def test_that_misfit_is_found_in_nearly_every_sample(moving_average):
    case, fit = moving_average
    results = quietly(fit.infer_many, case.datasets(40))
    assert np.mean(["misfit" in codes(one) for one in results]) >= 0.95


def test_a_model_that_fits_prints_its_p_value_and_no_warning(moving_average):
    result = moving_average[1].infer(statistics={"variance": 1.26, "autocovariance": 0.5})
    assert result.p_value > 0.1 and f"p = {result.p_value:.3f}" in repr(result)


def test_a_fit_that_is_loaded_without_its_model_still_tests(moving_average, tmp_path):
    case, fit = moving_average
    fit.save(tmp_path / "fit.zip")
    loaded = quietly(ss.load(tmp_path / "fit.zip").infer, statistics=case.population)
    assert loaded.p_value <= 0.005 and mentions(loaded.warnings, "does not fit", "'variance'")


def test_an_old_file_is_tested_by_its_model_or_by_the_statistics_that_it_kept():
    fits, strays = [0.2, 0.4], [-0.5, 0.5]
    for fit in ss.load(FOLDER / "fit-1-NNE.zip", MODEL), ss.load(FOLDER / "calibrated-1-NNE.zip"):
        assert fit.infer(statistics={"y": fits}).p_value == pytest.approx(0.317, abs=0.06)
        assert quietly(fit.infer, statistics={"y": strays}).p_value < 0.005
    result = ss.load(FOLDER / "fit-1-NNE.zip").infer(statistics={"y": fits})
    assert np.isnan(result.p_value) and mentions(result.notes(), "saved without", "fit again")


def test_with_no_statistic_to_spare_there_is_no_test():
    result = ss.estimate(hard.located(), 0.3, progress=False)
    assert np.isnan(result.p_value) and mentions(result.notes(), "no statistic is left over")
