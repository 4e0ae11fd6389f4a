"""A fit, a refinement or a study that is cut short loses none of its finished work."""

import shutil
from collections import deque
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from known import quietly
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.core import archive

ESTIMATORS = {
    "NNE": ss.NNE(hidden=(8,), steps=40, ensemble=1),
    "GPSurrogate": ss.GPSurrogate(points=12, replicates=8, infer_points=3, rounds=1, draws=50),
}
COMPARING = (
    3 + 12 + 20 + 4
)  # calls: probes, 5% of the rows of two kinds or 12, and the test of its noise


class Counted:
    """A black box that counts its calls, and can be interrupted at one."""

    def __init__(self):
        self.calls, self.stop = 0, deque([None], 1)  # whose contents a model does not watch
        prior, summarize = {"a": dist.Uniform(0, 1)}, lambda y: {"y": y}
        self.model = ss.BlackBoxModel(prior, self.simulate, summarize, workers=0)

    def simulate(self, rng, p):
        self.calls += 1
        if self.calls in self.stop:
            raise KeyboardInterrupt
        return p["a"] + 0.03 * rng.normal()

    def cost(self, function, *arguments, stop=None, **options):
        self.calls = 0
        self.stop.append(stop)
        if stop is None:
            return quietly(function, *arguments, **options), self.calls
        with pytest.raises(KeyboardInterrupt):
            quietly(function, *arguments, **options)


def answer(fit):
    return quietly(fit.infer, 0.5).summary()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_fit_and_refine_resume_to_the_same_answer(name, tmp_path):
    box, count = Counted(), 200 if name == "NNE" else None
    step = ESTIMATORS[name].fit, box.model, count
    for _ in ("fit", "refine"):
        whole, calls = box.cost(*step)
        box.cost(*step, store=tmp_path, stop=calls - 10)
        resumed, rest = box.cost(*step, store=tmp_path)
        assert rest < 20 + 2 * COMPARING  # which the interrupted call spent too
        assert answer(resumed).equals(answer(whole))
        assert box.cost(*step, store=tmp_path)[1] <= COMPARING
        step = resumed.refine, 0.5, count


def test_fit_shares_a_store_with_simulate_and_takes_other_seeds(tmp_path):
    box = Counted()
    quietly(ss.simulate, box.model, 200, store=tmp_path)
    assert box.cost(ESTIMATORS["NNE"].fit, box.model, 200, store=tmp_path)[1] <= COMPARING
    other, calls = box.cost(ESTIMATORS["NNE"].fit, box.model, 200, 1, store=tmp_path)
    assert calls >= 200
    assert answer(other).equals(answer(quietly(ESTIMATORS["NNE"].fit, box.model, 200, 1)))
    with pytest.raises(ss.ModelError, match="another model"):
        ss.SMM().fit(MODEL, store=tmp_path)


def test_a_study_resumes_and_never_takes_the_answers_of_another_fit(tmp_path, monkeypatch):
    fit, other = (quietly(ESTIMATORS["NNE"].fit, MODEL, 2000, seed) for seed in (0, 1))
    whole, asked, answered = quietly(ss.coverage, fit, {"a": 0.3}, 60), [], type(fit).answered

    def interrupted_once(self, batch):
        asked.append(len(batch.seeds))
        if len(asked) == 3:
            raise KeyboardInterrupt
        return answered(self, batch)

    monkeypatch.setattr(type(fit), "answered", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        quietly(ss.coverage, fit, {"a": 0.3}, 60, store=tmp_path / "store")
    fit.save(tmp_path / "fit.zip")
    loaded = ss.load(tmp_path / "fit.zip", MODEL)
    resumed = quietly(ss.coverage, loaded, {"a": 0.3}, 60, store=tmp_path / "store")
    assert asked == [16, 16, 16, 16, 12] and resumed.table.equals(whole.table)
    for changed, truth in ((other, 0.3), (fit, 0.6)):
        kept = quietly(ss.coverage, changed, {"a": truth}, 60, store=tmp_path / "store")
        assert kept.table.equals(quietly(ss.coverage, changed, {"a": truth}, 60).table)


def test_a_store_does_not_hide_a_simulator_that_cannot_repeat_itself(tmp_path):
    model = replace(Counted().model, simulate=lambda *_: np.random.default_rng().normal())
    with pytest.raises(ss.ModelError, match="does not repeat itself"):
        ss.SMM().fit(model, store=tmp_path)


def test_the_stored_study_opens_and_is_not_run_again(tmp_path, monkeypatch):
    store = shutil.copytree(FOLDER / "study-1", tmp_path / "store")
    fit = quietly(lambda progress: ss.load(FOLDER / "fit-1-NNE.zip", MODEL))
    fresh = quietly(ss.coverage, fit, {"a": 0.3}, 20, verify=False)
    monkeypatch.setattr(archive, "write", None)
    kept = quietly(ss.coverage, fit, {"a": 0.3}, 20, verify=False, store=store)
    np.testing.assert_allclose(kept.estimates, fresh.estimates, atol=1e-3)
