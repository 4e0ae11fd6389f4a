"""Awkward but valid models, for every backend. Each model has several awkward features."""

import hard
import pytest
from codes import codes, warning
from hard import located
from known import (
    POSTERIORS,
    SMALL_BUDGETS,
    assert_close,
    mentions,
    quietly,
    small_estimator,
    small_fit,
)
from numpy.testing import assert_allclose

import sbi_struct as ss

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", POSTERIORS)]


def test_one_parameter_and_one_statistic_in_any_units(name):
    plain = small_fit(name, located()).infer(0.3, progress=False)
    assert plain.covariance.shape == (1, 1) and plain.draws["a"].ndim == 2
    assert_close(plain, 0.3, 0.1)

    def summarize(y):
        return {"one": 1.0, "m": 1e6 * y, "2m": 2e6 * y, "cube": y**3}

    with pytest.warns(ss.InferenceWarning) as caught:
        fit = small_estimator(name).fit(located(1e6, summarize), SMALL_BUDGETS[name], 0, False)
    scaled = fit.infer(0.3, progress=False)
    assert [str(warning.message) for warning in caught] == scaled.warnings
    assert mentions(scaled.warnings, "'one'", "constant")
    assert mentions(scaled.warnings, "'2m' is redundant", "'m'")
    assert mentions(scaled.warnings, "'cube' is redundant", "'m'")
    assert_allclose(scaled.summary().iloc[0, :4] / 1e6, plain.summary().iloc[0, :4], atol=0.01)


def test_nine_orders_of_magnitude_and_cauchy_tails(name):
    model, posteriors = hard.wild_statistics()
    fit = small_fit(name, model)
    for y, mean, sd in posteriors:
        assert_close(fit.infer(y, progress=False), mean, sd, rough=name == "GPSurrogate")


def test_failures_remove_their_region_and_a_count_works(name):
    model, posteriors = hard.failing_count()
    fit = small_fit(name, model)
    assert "'count' is NaN" in warning(fit, "failed-simulations")
    for y, mean, sd in posteriors:
        result = quietly(fit.infer, y)
        assert result.warnings[0] == fit.warnings[0]
        assert_close(result, mean, sd, rough=name == "GPSurrogate")


def test_vector_and_unbounded_priors_a_constraint_and_an_idle_parameter(name):
    model, [(y, mean, sd)] = hard.ordered_and_idle()
    result = quietly(small_fit(name, model).infer, y)
    b, idle = result.draws["b"], result.draws["idle"]
    assert list(result.summary().index) == ["b[0]", "b[1]", "idle"]
    assert (b[..., 0] < b[..., 1]).all() and (idle > 0).all()
    assert "few-statistics" in codes(result)
    assert "leave 'idle' not identified" in warning(result, "not-identified")
    assert_close(result, mean, sd)


def test_only_a_sum_is_identified(name):
    model, [(y, mean, sd)] = hard.only_a_sum()
    result = quietly(small_fit(name, model).infer, y)
    assert "a combination of 'a', 'b'" in warning(result, "not-identified")
    assert_close(result, mean, sd)
    total = result.draws["a"] + result.draws["b"]
    assert total.std() == pytest.approx(hard.VARIANCE_OF_SUM**0.5, rel=0.2)
