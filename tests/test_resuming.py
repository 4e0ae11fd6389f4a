"""A fit, a refinement or a study that is cut short loses none of its finished work."""

import shutil
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import numpyro.distributions as dist
import pytest
from analytic import Linear
from known import quietly
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.core import archive
from sbi_struct.diagnostics import replications

ESTIMATORS = {
    "exact": Linear(loadings=np.eye(1), covariance=0.03**2 * np.eye(1)),
    "NNE": ss.NNE(hidden=(8,), steps=40, ensemble=1),
    "GPSurrogate": ss.GPSurrogate(points=12, replicates=8, infer_points=3, rounds=1, draws=50),
}
# Calls: probes, 5% of the rows of two kinds or 12, and the test of its noise.
COMPARING = 3 + 12 + 20 + 4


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
    return quietly(fit.infer, 0.5, verify=False).summary()


@pytest.mark.parametrize(
    "name", ["exact", *(pytest.param(k, marks=pytest.mark.slow) for k in ("NNE", "GPSurrogate"))]
)
def test_fit_and_refine_resume_to_the_same_answer(name, tmp_path):
    box, count = Counted(), None if name == "GPSurrogate" else 200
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
    box, fit = Counted(), ESTIMATORS["exact"].fit
    quietly(ss.simulate, box.model, 200, store=tmp_path)
    assert box.cost(fit, box.model, 200, store=tmp_path)[1] <= COMPARING
    other, calls = box.cost(fit, box.model, 200, 1, store=tmp_path)
    assert calls >= 200 and other.backend.trained.equals(
        quietly(fit, box.model, 200, 1).backend.trained
    )
    with pytest.raises(ss.ModelError, match="another model"):
        ss.SMM().fit(MODEL, store=tmp_path)


@dataclass(frozen=True, kw_only=True)
class Shifted(Linear):
    """Its answers depend on what it has learned, as a net's do."""

    def train(self, model, simulations, rng):
        return rng.normal(0, 0.01)

    def estimate(self, model, trained, observed, rng):
        return super().estimate(model, trained, observed + trained, rng)


@pytest.mark.parametrize("verify", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_study_resumes_and_never_takes_the_answers_of_another_fit(verify, tmp_path, monkeypatch):
    def study(fit, truth=0.3, **options):
        return quietly(ss.coverage, fit, {"a": truth}, 60, verify=verify, **options).table

    estimator = Shifted(loadings=np.ones((2, 1)), covariance=0.02 * np.eye(2))
    fit, other = (estimator.of(MODEL, 2000, seed) for seed in (0, 1))
    whole, asked, infer, store = study(fit), [], replications._infer, tmp_path / "store"

    def interrupted_once(*arguments):
        asked.append(len(arguments[-1]))
        if len(asked) == 3:
            raise KeyboardInterrupt
        return infer(*arguments)

    monkeypatch.setattr(replications, "_infer", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        study(fit, store=store)
    fit.save(tmp_path / "fit.zip")
    resumed = study(ss.load(tmp_path / "fit.zip", MODEL, estimator=Shifted), store=store)
    assert asked == [16, 16, 16, 16, 12] and resumed.equals(whole)
    for changed, truth in ((other, 0.3), (fit, 0.6)):
        assert study(changed, truth, store=store).equals(study(changed, truth))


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
