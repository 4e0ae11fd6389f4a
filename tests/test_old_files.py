"""The files of earlier releases open, and say so if their numbers may not be the model's."""

import shutil

import numpy as np
import pytest
from codes import codes, warning, warns
from known import assert_close, quietly
from numpy.testing import assert_allclose
from stored import EULER, FOLDER, MODEL, MOVED, SQUARES, expected_square, saving, shifted

import sbi_struct as ss
from sbi_struct.core import archive
from sbi_struct.simulation.migration import as_it_was, spoiled_statistics

UNSOLVED = saving(lambda s, p: {"kept": 0.5 * p["beta"]})


@pytest.fixture(scope="module")
def faulty_processor():
    if not spoiled_statistics(as_it_was(SQUARES), None):
        pytest.skip("jaxlib's fault does not show on this processor, so it cannot be reproduced")


def test_a_spoiled_store_is_simulated_again_and_keeps_its_files(tmp_path, faulty_processor):
    store = shutil.copytree(FOLDER / "spoiled-store-1", tmp_path / "store")
    before = {file: file.read_bytes() for file in store.iterdir()}
    for _ in range(2):
        with warns("compiler-fault", "'square'"):
            runs = ss.simulate(SQUARES, 300, store=store, progress=False)
        errors = runs.statistics["square"] - expected_square(runs.parameters["a"])
        assert abs(errors.mean()) < 0.002  # the file's are 0.06 too low
    assert all(file.read_bytes() == content for file, content in before.items())


def test_a_spoiled_fit_opens_with_a_warning_that_stays(tmp_path, faulty_processor):
    with warns("compiler-fault", "'square'"):
        ss.load(FOLDER / "spoiled-fit-1.zip", SQUARES).save(tmp_path / "fit")
    for model in (None, SQUARES):
        with warns("compiler-fault"):
            fit = ss.load(tmp_path / "fit", model)
        result = quietly(fit.infer, statistics={"square": 30}, verify=False)
        assert codes(result).count("compiler-fault") == 1


def test_an_old_fit_without_its_model_says_that_it_is_unchecked(tmp_path):
    def printed(file):
        return " ".join(repr(ss.load(file).infer(statistics={"y": [0.2, 0.4]})).split())

    assert "Load this fit once with its model" in printed(FOLDER / "fit-1-NNE.zip")
    ss.load(FOLDER / "fit-1-NNE.zip", MODEL).save(tmp_path / "checked")
    assert "Load this fit" not in printed(tmp_path / "checked")


@pytest.fixture(scope="module")
def same():
    return saving(ss.load(FOLDER / "policy-1-euler.zip", EULER))


@pytest.fixture(scope="module")
def solved_again():
    return saving(shifted(0.02))


@pytest.mark.filterwarnings("ignore::sbi_struct.InferenceWarning")
@pytest.mark.parametrize("name", ["solved-1-NNE.zip", "solved-1b-NNE.zip"])
def test_an_old_fit_opens_though_its_policy_cannot_be_trained_again(
    name, same, solved_again, tmp_path
):
    before = ss.load(FOLDER / name, same).infer(0.3, verify=False)
    assert "earlier-solution" not in codes(before)
    with warns("earlier-solution", "'rate'"):
        ss.load(FOLDER / name, solved_again).save(tmp_path / "copy")
    after = ss.load(tmp_path / "copy", solved_again).infer(0.3, verify=False)
    assert codes(after).count("earlier-solution") == 1 and after.summary().equals(before.summary())
    with pytest.raises(ss.ModelError, match="another model"):
        ss.load(FOLDER / name, UNSOLVED)


def test_a_stored_fit_of_format_3_runs_with_its_own_policy(same, solved_again):
    fits = [ss.load(FOLDER / "format-3" / "solved.zip", model) for model in (same, solved_again)]
    first, second = (quietly(ss.simulate, fit.model, 50).statistics for fit in fits)
    assert_allclose(first, second)
    assert "earlier-solution" not in codes(fits[1])


@pytest.mark.parametrize("name", ["solved-store-1", "solved-store-1b"])
def test_so_does_an_old_store(name, same, solved_again, tmp_path):
    store = shutil.copytree(FOLDER / name, tmp_path / "old")
    runs = quietly(ss.simulate, solved_again, 300, store=store)
    assert_allclose(runs.statistics, quietly(ss.simulate, same, 300).statistics)
    assert codes(runs).count("earlier-solution") == 1
    assert not quietly(ss.simulate, same, 300, store=store).warnings
    with pytest.raises(ss.ModelError, match="another model"):
        ss.simulate(UNSOLVED, 300, store=store)


def test_a_model_that_is_solved_in_each_simulation_has_no_such_excuse():
    class Wrong(ss.solvers.TracedSolver):
        def tables(self, problem, p, start):
            return 0.5 * p["beta"], True

        def controls(self, tables, s, p):
            return {"kept": tables}

    model = saving(lambda s, p: Wrong().solve_traced(EULER, p)(s, p))
    with pytest.raises(ss.ModelError, match="another model"):
        ss.load(FOLDER / "solved-1b-NNE.zip", model)


def test_an_old_policy_whose_errors_are_understated_gets_the_right_ones(tmp_path):
    header, arrays = archive.read(FOLDER / "policy-1-euler.zip")
    bias = "policy.trunk.output.bias"
    archive.write(tmp_path / "policy", header, arrays | {bias: arrays[bias] + 0.1})
    with warns("compiler-fault"):
        policy = ss.load(tmp_path / "policy", EULER)
    # With a constant savings rate k, the residual is 1 - 0.4 beta / k.
    beta = np.linspace(0.6, 0.9, 31)
    kept = policy({"log_y": -1.0, "mood": 0}, {"beta": beta})["kept"]
    exact = float(np.mean(1 - 0.4 * beta / kept))
    assert policy.errors.loc["simulated", "mean"] == pytest.approx(exact, rel=0.05)
    assert "its file says" in warning(policy, "compiler-fault")


def test_nets_that_were_trained_without_a_priors_bounds_keep_their_scale():
    fit = ss.load(FOLDER / "moved-1-MomentNetworks.zip", MOVED)
    assert_allclose(fit.moments({"a": 0.7})["y"], [0.70188, 0.70588], atol=1e-4)  # as it gave then
    assert_close(fit.infer([0.2, 0.4], progress=False), 0.3, 0.1, rough=True)


def test_nets_for_rough_moments_keep_their_held_out_errors():
    """They are one simulation's noise here, which doubles the variance of 0.01."""
    fit = ss.load(FOLDER / "rough-1-MomentNetworks.zip", MODEL)
    result = fit.infer(statistics={"y": [0.2, 0.4]}, covariance=0.02 * np.eye(2), progress=False)
    assert_close(result, 0.3, 0.02**0.5)
