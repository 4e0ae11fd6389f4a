"""All six estimators on one black box: hard data, studies, refining, saving and loading."""

import subprocess
import sys
import textwrap

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import warning
from known import ESTIMATORS, assert_close, quietly
from pandas.testing import assert_frame_equal

import sbi_struct as ss

pytestmark = pytest.mark.slow

SOURCE = """
import numpyro.distributions as dist, sbi_struct as ss
model = ss.BlackBoxModel(
    {"<b>_x&%": dist.Uniform(-10, 10)},
    lambda rng, p: {"y": p["<b>_x&%"] + 2 * rng.normal(size=4)},
    lambda d: {"k/y": d["y"][:2].mean(), "last": d["y"][2:].mean()},
)
"""
exec(SOURCE, namespace := {"__name__": "__main__"})  # as a notebook defines it
MODEL, NAME = namespace["model"], "<b>_x&%"
DATA = {"y": np.array([1.0, 4, 2, 5])}  # the posterior is N(3, 1)
SMALL = {"hidden": (16, 16), "steps": 600}
OPTIONS = {
    "NNE": (ss.NNE(ensemble=1, **SMALL), 4000),
    "NPE": (ss.NPE(ensemble=1, **SMALL), 4000),
    "NeuralMSM": (ss.NeuralMSM(**SMALL), 4000),
    "GPSurrogate": (ss.GPSurrogate(points=20, infer_points=12, rounds=1), None),
    "SMM": (ss.SMM(starts=2, weighting={"last": 1, "k/y": 1}), None),
    "MomentNetworks": (ss.MomentNetworks(folds=2, starts=4, **SMALL), 2000),
}


@pytest.fixture(scope="module")
def fits():
    return {name: quietly(options.fit, MODEL, n) for name, (options, n) in OPTIONS.items()}


@pytest.fixture(params=ESTIMATORS)
def fit(request, fits):
    return fits[request.param]


def test_twins_of_the_data_give_one_right_answer_whatever_came_between(fit):
    result = fit.infer(DATA, progress=False)
    assert_close(result, 3, 1, rough=True)
    with pytest.raises(ss.DataError, match=r"'k/y' is 502.5, simulated from"):
        quietly(fit.infer, {"y": DATA["y"] + 500})
    assert "upper edge" in warning(quietly(fit.infer, {"y": DATA["y"] + 8}), "prior-edge")
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=4), "y": [1, 4, 2, 5]})
    for twin in ({"data": frame.convert_dtypes()}, {"statistics": {"last": 3.5, "k/y": 2.5}}):
        assert_frame_equal(fit.infer(**twin, progress=False).summary(), result.summary())


def test_a_second_infer_compiles_nothing(fit, caplog):
    fit.infer(DATA, progress=False)
    with jax.log_compiles():
        fit.infer({"y": DATA["y"] - 2}, seed=1, progress=False)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text


def test_bad_data_options_and_budgets_are_refused(fit):
    for data, message in [
        ({"y": [1, np.nan, 2, 3]}, "'y' is NaN in row 1"),
        ({"y": np.ones(40)}, r"\(40,\).*\(4,\)"),
        ({"y1": np.ones(4)}, "is it 'y1'"),
        ({"y": [1, 2, "n/a", 3]}, "'y'.*'n/a'"),
    ]:
        with pytest.raises(ss.DataError, match=message):
            fit.infer(data)
    with pytest.raises(TypeError, match="sede"):
        fit.infer(DATA, sede=1)
    with pytest.raises(ValueError, match="The limit here is"):
        fit.estimator.fit(MODEL, 10**13)


def test_a_refined_fit_can_be_saved_and_studied(fit, tmp_path):
    budget = OPTIONS[type(fit.estimator).__name__][1]
    quietly(fit.refine, DATA, budget).save(tmp_path / "fit")
    refined = ss.load(tmp_path / "fit", MODEL)
    assert quietly(ss.simulate, refined.model, 200).parameters[NAME].min() > -8
    study = quietly(ss.coverage, refined, {NAME: 3.0}, 4)
    assert study.failed == 0
    gaps = study.estimates[NAME] - study.statistics.mean(axis=1)
    assert gaps.abs().max() < 0.4


def test_loaded_fits_give_the_same_answers_in_a_new_process(fits, tmp_path):
    fits = fits | {"point": fits["GPSurrogate"].to_smm(weighting=np.eye(2))}
    for name, fit in fits.items():
        fit.save(tmp_path / name)
    script = SOURCE + textwrap.dedent(f"""
        for name in {list(fits)}:
            fit = ss.load(name, model)
            result = fit.infer({{"y": [1, 4, 2, 5]}}, seed=1)
            result.summary().to_csv(name + ".csv")
            with open(name + ".txt", "w") as file:
                print(repr(fit.estimator), result, *fit.diagnostics.values(), file=file)
    """)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name, fit in fits.items():
        result = fit.infer(DATA, seed=1, progress=False)
        assert (tmp_path / f"{name}.csv").read_text() == result.summary().to_csv()
        shown = " ".join(map(str, [repr(fit.estimator), result, *fit.diagnostics.values()]))
        assert (tmp_path / f"{name}.txt").read_text() == shown + "\n"


@pytest.mark.parametrize("name", ["NeuralMSM", "SMM"])
def test_results_go_to_netcdf(name, fits, tmp_path):
    from sbi_struct.results.inference_data import arviz

    result = fits[name].infer(DATA, progress=False)
    result.to_netcdf(tmp_path / "result.nc")
    opened = arviz().from_netcdf(tmp_path / "result.nc")
    assert opened["constant_data"]["sd"].sel(parameter=NAME) == result.summary().loc[NAME, "sd"]
    assert opened["observed_data"]["k\N{DIVISION SLASH}y"] == 2.5
    if name == "NeuralMSM":
        assert np.array_equal(opened["posterior"][NAME], result.draws[NAME])


def test_runs_made_elsewhere_need_no_simulator(fits):
    runs, bare = quietly(ss.simulate, MODEL, 4000), ss.Model({NAME: dist.Uniform(-10, 10)})
    given = ss.Simulations.from_frames(runs.parameters, runs.statistics)
    observed = {"k/y": 2.5, "last": 3.5}
    fit = quietly(OPTIONS["NNE"][0].fit, bare, given)
    alone = fit.infer(statistics=observed, verify=False), fits["NNE"].infer(DATA, verify=False)
    assert_frame_equal(*(one.summary() for one in alone))
    for estimator, covariance in [
        (ss.NeuralMSM(check_simulations=0, **SMALL), None),
        (ss.GPSurrogate(points=100, infer_points=0), 2 * np.eye(2)),
        (ss.MomentNetworks(check_simulations=0, folds=2, starts=4, **SMALL), 2 * np.eye(2)),
    ]:
        other = quietly(estimator.fit, bare, given)
        assert_close(quietly(other.infer, statistics=observed, covariance=covariance), 3, 1)
    for name in "GPSurrogate", "MomentNetworks":
        with pytest.raises(ss.ModelError, match=r"runs the simulator in infer.*=0"):
            getattr(ss, name)().fit(bare, given)
    for attempt in (lambda: ss.NNE().fit(bare), lambda: ss.coverage(fit, {NAME: 0})):
        with pytest.raises(ss.ModelError, match="no simulator"):
            attempt()
    with pytest.raises(ss.DataError, match="Pass statistics="):
        fit.infer(DATA)
