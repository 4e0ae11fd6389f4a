"""Simulations and data always go through the same code, and a key serves one draw."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import warning
from jax import random
from known import assert_close, mentions, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.core.errors import Notice
from sbi_struct.inference.noise import reuses_key
from sbi_struct.model.flags import Fault, flag
from sbi_struct.model.references import References

PRIOR = {"a": dist.Uniform(0, 1)}
TINY = ss.NNE(hidden=(8,), steps=40, ensemble=1)
SCALE = 1.0


def traced(simulate, **options):
    return ss.Model(PRIOR, simulate, lambda y: {"mean": y.mean()}, **options)


def box(simulate, **options):
    return ss.BlackBoxModel(PRIOR, simulate, lambda y: {"y": y}, **{"workers": 0} | options)


def scanned(step, first):
    return jax.lax.scan(step, first, length=5)[1]


@pytest.mark.parametrize(
    "draw",
    [
        lambda k: random.normal(k, (9,)) + random.normal(k, (9,)),
        lambda k: random.uniform(k, (9,)) + random.gamma(k, 2.0, (9,)),
        lambda k: random.normal(random.split(k)[0]) + random.normal(random.split(k, 3)[0]),
        lambda k: random.normal(random.fold_in(k, 1)) + dist.Normal().sample(random.fold_in(k, 1)),
        lambda k: scanned(lambda x, _: (x, random.normal(k)), 0.0),
        lambda k: scanned(lambda key, _: (key, random.normal(random.split(key)[0])), k),
        lambda k: sum(jax.lax.map(f, random.split(k, 4)) for f in (random.normal, random.uniform)),
        lambda k: random.normal(random.fold_in(k, 1)) + sum(map(random.normal, random.split(k))),
        lambda k: (
            random.normal(random.split(k)[0])
            + jax.lax.map(lambda t: random.normal(random.fold_in(k, t)), np.arange(4))
        ),
        lambda k: random.normal(random.fold_in(k, 3)) + jax.vmap(random.normal)(random.split(k, 4)),
    ],
)
def test_a_key_that_is_used_twice_is_refused_unless_that_is_meant(draw):
    model = traced(lambda key, p: p["a"] + draw(key))
    for call in (TINY.fit, ss.SMM().fit, ss.GPSurrogate().fit):
        with pytest.raises(ss.ModelError, match=r"one key twice.*reuses_key=True"):
            call(model)
    assert not reuses_key(replace(model, reuses_key=True).fix())


@pytest.mark.parametrize(
    "draw",
    [
        lambda k: random.normal(k) + random.normal(random.fold_in(k, 1)),
        lambda k: sum(map(random.normal, random.split(k, 3))),
        lambda k: random.normal(random.fold_in(k, 1)) + random.normal(random.split(k)[0]),
        lambda k: random.normal(random.fold_in(k, 4)) + jax.vmap(random.normal)(random.split(k, 4)),
        lambda k: random.poisson(k, 3.0) + random.binomial(random.fold_in(k, 1), 5, 0.5),
        lambda k: dist.Binomial(50, 0.3).sample(k, (3,)) * 1.0,
        lambda k: random.t(k, 3.0) + random.normal(random.key(0)) + random.normal(random.key(0)),
        lambda k: scanned(
            lambda key, _: (random.split(key)[0], random.normal(random.split(key)[1])), k
        ),
        lambda k: jax.lax.fori_loop(
            0, 5, lambda i, x: x + random.normal(random.fold_in(k, i)), 0.0
        ),
        lambda k: jax.lax.cond(
            random.bernoulli(random.fold_in(k, 1)), random.normal, random.uniform, k
        ),
    ],
)
def test_keys_that_are_used_once_raise_no_alarm(draw):
    assert not reuses_key(traced(lambda key, p: p["a"] + draw(key)))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_refit_runs_todays_code_and_the_old_fit_refuses(wrap):
    x = np.full(100, 2.0)
    model = traced(wrap(lambda key, p: p["a"] * x + 0.1 * random.normal(key, (100,))))
    first, y = quietly(ss.SMM(starts=1).fit, model, 200), np.full(100, 0.8)
    assert_close(quietly(first.infer, y), 0.4, 0.005, rough=True)
    x = np.full(100, 2.0)  # another array with the same numbers is no change
    assert model.today() is model
    x /= 2
    assert_close(quietly(quietly(ss.SMM(starts=1).fit, model, 200).infer, y), 0.8, 0.01, rough=True)
    for call in (partial(first.infer, y), partial(ss.coverage, first, {"a": 0.5}, 20)):
        with pytest.raises(ss.ModelError, match=r"has changed.*x in simulate.*Fit again"):
            call()


def scaled(y):
    return {"y": SCALE * y}


def test_a_global_of_summarize_cannot_change_between_fit_and_infer(monkeypatch):
    model = ss.Model(PRIOR, lambda key, p: p["a"] + 0.1 * random.normal(key), scaled)
    runs = quietly(ss.simulate, model, 300)
    fit = quietly(TINY.fit, model, runs)
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    with pytest.raises(ss.ModelError, match="SCALE in summarize"):
        fit.infer(0.5, verify=False)
    with pytest.raises(ss.ModelError, match="These runs were made with another model"):
        TINY.fit(model, runs)
    monkeypatch.undo()
    assert quietly(fit.infer, 0.5, verify=False).statistics["y"] == 0.5


def test_workers_get_todays_code_or_the_model_is_refused(monkeypatch):
    settings = {"shift": 0.0}
    model = box(lambda rng, p: p["a"] + settings["shift"], workers=1)
    for settings["shift"] in (0.0, 1.0):
        runs = quietly(ss.simulate, model, 5)
        assert_allclose(runs.statistics["y"] - runs.parameters["a"], settings["shift"])


def test_a_modules_global_that_workers_would_miss_is_refused(tmp_path, monkeypatch):
    code = "SCALE = 1\ndef simulate(rng, p):\n    return SCALE * p['a'] + rng.normal()\n"
    (tmp_path / "own_model.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    model = box((module := __import__("own_model")).simulate, workers=1)
    quietly(ss.simulate, model, 5)
    module.SCALE = 2
    with pytest.raises(ss.ModelError, match="imports your modules afresh"):
        ss.simulate(model, 5)


def test_what_a_simulator_changes_itself_is_no_change():
    calls, rare = [], []

    def simulate(rng, p):
        calls.append(p)
        rare.extend([p] * (p["a"] > 0.99))
        return p["a"] + 0.1 * rng.normal()

    fit = quietly(TINY.fit, box(simulate), 600)
    calls.clear()
    assert rare and quietly(fit.infer, 0.5, verify=False) and not calls


@pytest.mark.parametrize("mended", [(0.8, 1), (0, 0.05), (0.3, 0.4)])
def test_a_store_is_refused_once_the_simulator_is_mended_anywhere(mended, tmp_path):
    def simulate(wrong, rng, p):
        return p["a"] + wrong * (mended[0] < p["a"] < mended[1]) + 0.01 * rng.normal()

    quietly(ss.simulate, box(partial(simulate, 0.07)), 600, store=tmp_path)
    assert len(quietly(ss.simulate, box(partial(simulate, 0.07)), 700, store=tmp_path)) == 700
    with pytest.raises(ss.ModelError, match="made with another model"):
        TINY.fit(box(partial(simulate, 0)), 600, store=tmp_path)


def test_calls_that_failed_are_tried_again(tmp_path):
    def simulate(limit, rng, p):
        if p["a"] > limit:
            raise RuntimeError("solver --password hunter2")
        return p["a"] + 0.01 * rng.normal()

    with pytest.raises(ss.ModelError, match=r"calls raised an exception.*return NaN"):
        TINY.fit(box(partial(simulate, 0.5)), 300, store=tmp_path / "store")
    fit = quietly(TINY.fit, box(partial(simulate, 0.9)), 300, store=tmp_path / "store")
    fit.save(tmp_path / "fit")
    assert mentions(fit.warnings, "RuntimeError")
    assert (
        not mentions(fit.warnings, "hunter2") and b"hunter2" not in (tmp_path / "fit").read_bytes()
    )
    runs = quietly(ss.simulate, box(partial(simulate, 0.9)), 50)
    assert "hunter2" in runs.failures["cause"].iloc[0]
    assert "hunter2" not in warning(runs, "failed-calls")
    mended = box(partial(simulate, 1))
    runs = ss.simulate(mended, 300, store=tmp_path / "store", progress=False)
    assert runs.statistics.equals(quietly(ss.simulate, mended, 300).statistics)


@pytest.mark.slow
def test_a_timeout_is_tried_again_and_many_are_refused(tmp_path):
    def simulate(always, rng, p):
        if p["a"] > 0.9 and (always or not (mark := tmp_path / str(p["a"])).exists()):
            always or mark.touch()
            time.sleep(60)
        return p["a"] + rng.normal()

    assert quietly(
        ss.simulate, box(partial(simulate, False), workers=2, timeout=0.5), 60
    ).failures.empty
    with pytest.raises(ss.ModelError, match=r"past their timeout twice.*Raise timeout"):
        TINY.fit(box(partial(simulate, True), workers=2, timeout=0.5), 60)


@pytest.mark.parametrize(("correlation", "sd"), [(0.8, 1), (0.2, 1), (0, 1.2), (0, 0.85)])
def test_runs_from_another_prior_are_refused(correlation, sd):
    model = ss.Model({"a": dist.Normal(), "b": dist.Normal()})

    def runs(correlation, sd):
        covariance = sd**2 * np.array([[1, correlation], [correlation, 1]])
        values = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 3000)
        tables = pd.DataFrame(values, columns=["a", "b"]), pd.DataFrame({"y": values.sum(1)})
        return ss.Simulations.from_frames(*tables)

    runs(0, 1).arrays(runs(0, 1).described(model))
    with pytest.raises(ss.DataError, match="do not follow the model's prior"):
        TINY.fit(model, runs(correlation, sd))


@pytest.mark.slow
def test_a_fit_for_one_of_many_sizes_keeps_that_size_in_files_and_stores(tmp_path):
    def build(n):
        return traced(lambda key, p: p["a"] + random.normal(key, (n,)))

    model, y = ss.over_sizes(build, 100, 400), np.full(130, 0.5)
    fit = quietly(TINY.fit, model, 3000, store=tmp_path / "store")
    own = {"store": tmp_path / "store"}
    for made in (quietly(fit.at(130).calibrated, 3000, **own), quietly(fit.refine, y, 2000, **own)):
        made.save(tmp_path / "fit")
        loaded = quietly(lambda progress: ss.load(tmp_path / "fit", model))
        assert quietly(loaded.infer, y, **own).summary().equals(quietly(made.infer, y).summary())
        with pytest.raises(ss.DataError, match="for a sample_size of 130; got 400"):
            quietly(
                lambda progress: ss.load(tmp_path / "fit").infer(
                    statistics={"mean": 0.5, "sample_size": 400}
                )
            )
    sds = [
        quietly(ss.coverage, fit.at(n), {"a": 0.5}, 200, verify=False, **own)
        .statistics["mean"]
        .std()
        for n in (100, 400)
    ]
    assert_allclose(sds, [0.1, 0.05], rtol=0.15)


def test_a_flag_keeps_its_code_and_a_fault_is_an_error_unless_it_is_rare():
    def flagged(message, share):
        def simulate(key, p):
            flag(message, p["a"] > 1 - share)
            return p["a"] + random.normal(key, (1,))

        return quietly(ss.simulate, traced(simulate), 2000)

    assert "all with a > 0.5" in warning(flagged(Notice("own", "Look."), 0.5), "own")
    assert "Look." in warning(flagged(Fault("Look."), 0.01), "rare-fault")
    with pytest.raises(ss.ModelError, match="of 2,000 simulations"):
        flagged(Fault("Look."), 0.5)


def test_warnings_from_a_users_jit_a_black_box_and_a_store_reach_the_result(tmp_path):
    @jax.jit
    def simulate(key, p):
        flag("It had not converged.", p["a"] > 0.5)
        return p["a"] + 0.1 * random.normal(key)

    def in_numpy(rng, p):
        flag("It had not converged.", p["a"] > 0.5)
        return p["a"] + 0.1 * rng.normal()

    for model in (traced(simulate), box(in_numpy)):
        assert mentions(quietly(quietly(TINY.fit, model, 300).infer, 0.4).warnings, "not converged")
    quietly(ss.simulate, model, 300, store=tmp_path)
    next(tmp_path.glob("rows-*")).write_bytes(b"cut")
    fit = quietly(TINY.fit, model, 300, store=tmp_path)
    assert mentions(quietly(fit.infer, 0.4).warnings, "damaged")


@pytest.mark.slow
def test_a_worker_avoids_the_faulty_compiler_and_hands_no_flags_to_a_program():
    def simulate(rng, p):
        import jax

        code = "import os; print(len(os.environ.get('XLA_FLAGS', '')))"
        flags = int(subprocess.check_output([sys.executable, "-c", code]))
        return np.array([flags, hasattr(jax._src.compiler.get_compile_options, "__wrapped__")])

    model = box(simulate, workers=1)
    found = quietly(ss.simulate, model, 1).statistics.iloc[0]
    assert list(found) == [len(os.environ.get("XLA_FLAGS", "")), 1]


@pytest.mark.parametrize("folder", ["own", "elsewhere/site-packages", "target"])
def test_a_library_is_not_watched_wherever_it_is_installed(folder, tmp_path, monkeypatch):
    name, place = f"counting_{folder[:3]}", tmp_path / folder
    (place / name).mkdir(parents=True)
    (place / name / "__init__.py").write_text("calls = 0\ndef noise():\n    return calls\n")
    (tmp_path / "target" / f"{name}-1.0.dist-info").mkdir(parents=True)
    monkeypatch.syspath_prepend(place)
    library = __import__(name)
    references = References({"simulate": lambda: library.noise()})
    library.calls += 1
    assert bool(references.changed()) == (folder == "own")
