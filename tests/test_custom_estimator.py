"""Estimators that a user writes, with public names only."""

import inspect
import zipfile
from dataclasses import dataclass, make_dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
from codes import codes, warning
from known import assert_close, quietly
from manual import ROOT, blocks
from pandas.testing import assert_frame_equal
from rejection_abc import RejectionABC
from stored import FOLDER, MODEL

import sbi_struct as ss

Y = [0.2, 0.4]  # the posterior is N(0.3, 0.1²)


@dataclass(frozen=True)
class Returns(ss.Estimator):
    """Gives `answer(observed)`."""

    answer: Any

    def train(self, model, simulations, rng):
        return None

    def estimate(self, model, trained, observed, rng):
        return self.answer(observed)


def returning(answer):
    return Returns(answer).fit(MODEL, 500, progress=False)


@pytest.fixture(scope="module")
def fit():
    return RejectionABC(accepted=400).fit(MODEL, 30_000, progress=False)


def test_the_manual_shows_the_example():
    page = (ROOT / "docs" / "extending.md").read_text("utf-8")
    assert blocks(page, "py")[0] == inspect.getsource(RejectionABC)


def test_rejection_abc_finds_the_posterior_and_can_be_refined(fit):
    assert_close(fit.infer(Y), 0.3, 0.1)
    assert_close(quietly(fit.refine, Y, 30_000).infer(Y), 0.3, 0.1)
    assert "outside-simulations" in codes(quietly(fit.infer, [1.7, 1.7]))
    with pytest.raises(ValueError, match=r"RejectionABC .* cannot use a covariance"):
        fit.infer(Y, covariance=np.eye(2))


def test_a_saved_fit_keeps_its_options_and_opens_only_with_its_class(fit, tmp_path):
    fit.save(file := tmp_path / "fit")
    loaded = ss.load(file, estimator=RejectionABC)
    assert loaded.estimator == RejectionABC(accepted=400)
    assert_frame_equal(loaded.infer(statistics={"y": Y}).summary(), fit.infer(Y).summary())
    for other in (None, Returns, ss.NNE, RejectionABC(), "RejectionABC"):
        with pytest.raises(ss.DataError, match="estimator=RejectionABC"):
            ss.load(file, MODEL, estimator=other)
    changed = make_dataclass("RejectionABC", [], bases=(Returns,), frozen=True)
    with pytest.raises(ss.DataError, match="option 'accepted', which RejectionABC no longer has"):
        ss.load(file, MODEL, estimator=changed)
    with pytest.raises(ss.DataError, match=r"fitted by NNE. Leave estimator out"):
        ss.load(FOLDER / "fit-1-NNE.zip", MODEL, estimator=RejectionABC)


def test_a_stored_fit_opens():
    fit = ss.load(FOLDER / "custom-1.zip", MODEL, estimator=RejectionABC)
    assert fit.estimator.accepted == 100
    assert_close(fit.infer(Y), 0.3, 0.1)


def test_a_file_cannot_name_a_class_of_the_users(tmp_path):
    with (
        zipfile.ZipFile(FOLDER / "custom-1.zip") as old,
        zipfile.ZipFile(tmp_path / "f", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"CustomEstimator"', b'"RejectionABC"'))
    with pytest.raises(ss.DataError, match="damaged"):
        ss.load(tmp_path / "f", MODEL, estimator=RejectionABC)


def test_what_a_file_cannot_hold_is_named_and_the_earlier_file_stays(tmp_path):
    (file := tmp_path / "fit").write_text("earlier")
    with pytest.raises(TypeError, match=r"cannot hold the function at 'estimator.options"):
        returning(lambda observed: None).save(file)
    assert file.read_text() == "earlier"


@pytest.mark.slow
def test_a_point_estimator_has_normal_intervals_that_cover(tmp_path):
    variance = pd.DataFrame(0.01, ["a"], ["a"])
    fit = returning(lambda observed: (pd.Series({"a": observed.mean()}), variance))
    result = fit.infer(Y)
    assert list(result.summary().loc["a"]) == pytest.approx([0.3, 0.1, 0.104, 0.496], abs=1e-3)
    study = quietly(ss.coverage, fit, {"a": 0.2})
    assert list(study.table["verdict"]) == ["ok"]
    ss.report([result, study], tmp_path / "report.html")
    assert "Coverage of Returns" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="needs posterior draws"):
        quietly(ss.calibration, fit, 20)
    with pytest.raises(ss.DataError, match="refine needs a posterior"):
        fit.refine(Y)


def test_no_estimate_and_draws_outside_the_prior_are_reported():
    fit = returning(
        lambda s: None if s.mean() > 0 else pd.DataFrame({"a": [-1.5, -0.5, -0.4, -0.3]})
    )
    assert "no-estimate" in codes(quietly(fit.infer, Y))
    assert "25.0% of the draws" in warning(quietly(fit.infer, [-0.5, -0.5]), "draws-outside-prior")
    study = quietly(ss.coverage, fit, {"a": 0.0}, 50)
    assert study.failed == (study.statistics.mean(axis=1) > 0).sum() > 0


@pytest.mark.parametrize(
    ("found", "message"),
    [
        (np.zeros((10, 1)), "is a ndarray. Return a DataFrame"),
        (pd.DataFrame({"A": [0.1, 0.2]}), r"no column 'a' \(is it 'A'"),
        (pd.DataFrame({"a": [0.1]}), "two or more"),
        (pd.DataFrame({"a": [0.1, np.nan]}), "Returns.estimate, 'a', is NaN in row 1"),
        (({"a": 0.1}, [[-1.0]]), "its covariance is not symmetric and positive"),
    ],
)
def test_an_answer_that_breaks_the_contract_is_refused(found, message):
    with pytest.raises((TypeError, ss.DataError), match=message):
        returning(lambda observed: found).infer(Y)


def test_an_option_that_is_no_field_is_refused():
    class Plain(RejectionABC):
        def __init__(self, bandwidth):
            self.bandwidth = bandwidth

    with pytest.raises(TypeError, match="keeps 'bandwidth' outside its fields"):
        Plain(0.1).fit(MODEL, 500)
