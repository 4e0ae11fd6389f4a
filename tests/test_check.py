from dataclasses import replace

import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pytest
from known import ESTIMATORS, quietly

import sbi_struct as ss
from sbi_struct.diagnostics.check import _advice

MODEL = known.normal(20)
BOX = ss.BlackBoxModel(MODEL.prior, lambda rng, p: rng.normal(*p.values(), 20), lambda y: {"y": y})
FROZEN = replace(MODEL, simulate=lambda key, p: MODEL.simulate(key, p) + np.random.normal(size=20))


def changed(function):
    return replace(MODEL, simulate=lambda key, p: function(MODEL.simulate(key, p), key, p))


def in_a_loop(y, key, p):
    keys = jax.random.split(jax.random.PRNGKey(1), len(y))
    return jax.lax.scan(lambda _, x: (None, x[0] + jax.random.normal(x[1])), None, (y, keys))[1]


@pytest.mark.parametrize("model", [MODEL, BOX])
def test_a_sound_model_passes_and_gets_advice(model):
    found = quietly(ss.check, model, 200)
    assert found.ok and found.estimator == "NNE" and 0 < found.seconds < np.inf
    assert ("finite differences" in repr(found)) == (model is BOX)
    assert found.table.loc["key", "status"] == "ok"


@pytest.mark.parametrize(
    ("model", "check", "status", "words"),
    [
        (changed(lambda y, key, p: y if p["mu"] > 0 else -y), "code", "error", "BlackBoxModel"),
        (changed(lambda y, key, p: y * jnp.nan), "failures", "error", "At mu="),
        (changed(lambda y, key, p: y + 0 * jnp.log(p["mu"])), "failures", "warning", "mu <"),
        (FROZEN, "determinism", "error", "unseeded"),
        (
            replace(BOX, simulate=lambda _, p: np.random.default_rng().normal(size=2)),
            *("determinism", "error", "unseeded"),
        ),
        (
            replace(MODEL, simulate=lambda _, p: MODEL.simulate(jax.random.key(0), p)),
            *("key", "warning", "ignores its key"),
        ),
        (changed(lambda y, key, p: y + jax.random.normal(key, (20,))), "key", "warning", "twice"),
        (
            changed(lambda y, *_: y + jax.random.normal(jax.random.key(0))),
            "key",
            "note",
            "constant key",
        ),
        (changed(in_a_loop), "key", "note", "constant key"),
        (
            replace(MODEL, summarize=lambda y: {"one": 1, "m": y.mean(), "2m": 2 * y.mean()}),
            *("statistics", "warning", "'one' is constant.*'2m' is redundant.*fewer usable"),
        ),
        (replace(MODEL, prior=MODEL.prior | {"x": dist.Normal()}), "parameters", "warning", "'x'"),
        (changed(lambda y, key, p: jnp.round(y)), "derivatives", "note", "jumps"),
    ],
)
def test_each_fault_is_named(model, check, status, words):
    table = quietly(ss.check, model, 300).table
    assert table.loc[check, "status"] == status and table["finding"].str.contains(words)[check]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_no_estimator_accepts_shocks_that_tracing_has_frozen(name):
    with pytest.raises(ss.ModelError, match="unseeded"):
        getattr(ss, name)().fit(FROZEN, progress=False)


def test_slower_simulators_get_smaller_budgets_and_then_a_gp():
    advised = [_advice(BOX, seconds, True)[:2] for seconds in (0.01, 1, 30)]
    assert advised == [("NNE", 10_000), ("NNE", 3600), ("GPSurrogate", 960)]
    one = ss.BlackBoxModel({"a": MODEL.prior["mu"]}, BOX.simulate, BOX.summarize)
    assert [_advice(one, seconds, True)[0] for seconds in (1.8, 2)] == ["NNE", "GPSurrogate"]
