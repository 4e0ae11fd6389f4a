"""Fits of every kind open in this release, and answer as they did in the one that wrote them."""

import json
import warnings

import pytest
from codes import codes
from known import quietly
from released_fits import FITS, MODEL, SIZED, Y
from stored import FOLDER

import sbi_struct as ss

pytestmark = pytest.mark.filterwarnings("ignore::sbi_struct.InferenceWarning")
FOLDERS = ["released", "format-3"]


@pytest.mark.parametrize("folder", FOLDERS)
@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_gives_its_own_answer_also_once_it_is_saved_again(folder, name, tmp_path):
    then, model = json.loads((FOLDER / folder / "answers.json").read_text())[name], FITS[name][0]
    fit = ss.load(FOLDER / folder / f"{name}.zip", model)
    fit.save(tmp_path / "fit")
    again = ss.load(tmp_path / "fit", model)
    assert (again.warnings, again.origin) == (fit.warnings, fit.origin)
    assert list(again.diagnostics) == list(fit.diagnostics)
    result = quietly(again.infer, Y, verify=False)
    # A chain's path, and the design points that follow from one, differ between releases.
    tolerance = 0.012 if name in ("raw-moments", "gp-points") else 2e-4
    assert list(result.summary().iloc[0, :4]) == pytest.approx(then["row"], abs=tolerance)
    assert result.method == then["method"]


def test_how_a_released_fit_was_made_is_kept():
    fit = ss.load(FOLDER / "released" / "refined-calibrated.zip", MODEL)
    steps = quietly(fit.infer, Y, verify=False).origin.steps
    assert steps["fit"] == steps["refine 1"] == "seed 0, 1,500 simulations"
    assert steps["calibrated"] == "seed 0, 6,000 simulations"
    assert "calibrated_coverage" in fit.diagnostics and set(codes(fit)) == {"stored"}
    with pytest.raises(ss.DataError, match="outside the range of 2 to 4"):
        ss.load(FOLDER / "released" / "one-size.zip").infer(
            statistics={"first": 0.2, "rest": 0.4, "sample_size": 5}
        )
    assert ss.load(FOLDER / "released" / "sizes.zip", SIZED).at(3).model.size == 3


def test_a_released_fit_loses_the_text_of_an_exception():
    with warnings.catch_warnings(record=True):
        fit = ss.load(FOLDER / "released" / "black-box.zip")
    assert any("RuntimeError" in one for one in fit.warnings)
    assert not any("secret" in one for one in fit.warnings + fit.screen.warnings)
