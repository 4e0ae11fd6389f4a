import io
import json
import signal
import subprocess
import sys
import tracemalloc
import zipfile
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from codes import codes, warns
from hypothesis import given
from hypothesis import strategies as st
from known import ESTIMATORS, assert_close, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.core import codec
from sbi_struct.model import priors

FILE, Y = FOLDER / "fit-1-NNE.zip", [0.2, 0.4]
# The estimate, sd and interval that each file has always given for Y.
ANSWERS = {
    "GPSurrogate": (0.3165219, 0.1034712, 0.1130055, 0.5171775),
    "MomentNetworks": (0.3087066, 0.1030943, 0.1066456, 0.5107677),
    "NNE": (0.31631, 0.1136978, 0.0935999, 0.5297732),
    "NPE-flow": (0.3054982, 0.1157114, 0.077232, 0.5236175),
    "NPE": (0.3154943, 0.1058068, 0.110604, 0.5284016),
    "NeuralMSM": (0.3003505, 0.1035695, 0.0964312, 0.5009825),  # with no fresh simulations
    "SMM": (0.3173132, 0.1047466, 0.1120137, 0.5226127),
}


@pytest.mark.parametrize("name", [*ESTIMATORS, "NPE-flow"])
def test_stored_fits_open_and_give_the_same_answers(name):
    fit = ss.load(FOLDER / f"fit-1-{name}.zip", MODEL)
    assert isinstance(fit.estimator, getattr(ss, name.removesuffix("-flow")))
    assert_close(fit.infer(Y, progress=False), 0.3, 0.1, rough=True)
    result = fit.infer(Y, verify=False, progress=False)
    # Another processor's rounding can change a chain's path, which is worth 0.1 sd in a quantile.
    chains = "r_hat" in result.summary()
    assert list(result.summary().iloc[0, :4]) == pytest.approx(
        ANSWERS[name], abs=0.012 if chains else 2e-4
    )


@pytest.mark.parametrize("name", ["NNE", "NPE"])
def test_a_fit_infers_from_statistics_without_its_model_and_can_be_passed_on(name, tmp_path):
    file = FOLDER / f"fit-1-{name}.zip"
    ss.load(file).save(tmp_path / "again")
    expected = ss.load(tmp_path / "again", MODEL).infer(Y, verify=False).summary()
    for fit in (ss.load(file), ss.load(tmp_path / "again", ss.Model(MODEL.prior))):
        assert_frame_equal(fit.infer(statistics={"y": Y}).summary(), expected)
    with pytest.raises(ss.ModelError, match="runs the simulator in infer"):
        ss.load(FOLDER / "fit-1-SMM.zip")


def test_code_in_a_constraint_or_a_drop_rule_is_asked_for_or_warned_of(tmp_path):
    model = replace(MODEL, constraint=lambda p: p["a"] > -0.5)
    options = ss.NNE(hidden=(4,), steps=40, ensemble=1, drop=lambda table: table["y[0]"] > 1)
    quietly(options.fit, model, 2500).save(tmp_path / "fit")
    with pytest.raises(ss.ModelError, match="constraint that is code"):
        ss.load(tmp_path / "fit")
    with warns("drop-rule"):
        fit = ss.load(tmp_path / "fit", ss.Model(model.prior, constraint=model.constraint))
    result = quietly(fit.infer, statistics={"y": [-0.5, -0.5]})
    assert result.draws["a"].min() > -0.5 and "drop-rule" in codes(result)


def shifted(change):
    return replace(MODEL, simulate=lambda key, p: MODEL.simulate(key, p) + change(p["a"]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (replace(MODEL, prior={"b": dist.Uniform(-1, 1)}, simulate=None, summarize=None), "'b'"),
        (replace(MODEL, prior={"a": dist.Uniform(-1, 1.01)}), "prior of 'a' differs"),
        (replace(MODEL, constraint=lambda p: p["a"] < 0.9), "constraint differs"),
        (replace(MODEL, summarize=lambda y: {"x": y}), "its statistics are"),
        (replace(MODEL, summarize=lambda y: {"y": y[::-1]}), "gives another"),
        (shifted(lambda a: 0.02), "gives another"),
        (shifted(lambda a: jnp.where(a > 0.7, jnp.nan, 0)), "gives another"),
    ],
)
def test_a_file_for_another_model_is_refused(model, message):
    with pytest.raises(ss.ModelError, match=f"another model.*{message}"):
        ss.load(FILE, model)


def test_rounding_does_not_make_another_model():
    assert_close(ss.load(FILE, shifted(lambda a: 1e-5 * a)).infer(Y), 0.3, 0.1)


def test_damaged_newer_and_foreign_files_are_refused(tmp_path):
    file = tmp_path / "fit"
    file.write_bytes(FILE.read_bytes()[:-100])
    with pytest.raises(ss.DataError, match="cut short"):
        ss.load(file, MODEL)
    for change, message in [
        ({"format": 4}, "Upgrade"),
        ({"estimator": {"record": "Popen", "fields": {}}}, "damaged"),
    ]:
        with zipfile.ZipFile(FILE) as old, zipfile.ZipFile(file, "w") as new:
            for name in old.namelist():
                assert name.endswith((".npy", ".json"))
                content = old.read(name)
                new.writestr(
                    name, content if ".npy" in name else json.dumps(json.loads(content) | change)
                )
        with pytest.raises(ss.DataError, match=message):
            ss.load(file, MODEL)
    for path in (FOLDER / "store-1", FOLDER / "store-1" / "store.zip"):
        with pytest.raises(ss.DataError, match="store of simulations"):
            ss.load(path, MODEL)


def false_shape():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def edited(old, new):
    with zipfile.ZipFile(FILE) as archive:
        text = archive.read("sbi_struct.json").decode()
    assert old in text
    return {"sbi_struct.json": text.replace(old, new, 1)}


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (lambda: {"packed.npy": bytes(50_000_000)}, "compressed members"),
        (lambda: {"extra.npy": false_shape()}, r"shape \(1000000000000,\), and the limit"),
        (lambda: edited('"kind"', f'"deep": {"[" * 700}{"]" * 700}, "kind"'), "limit of 64"),
        (lambda: edited('"kind"', f'"deep": {"[" * 99_999}{"]" * 99_999}, "kind"'), "limit of 64"),
        (lambda: edited('"sizes": [', '"sizes": [90000, 90000, '), "damaged"),
        (lambda: edited('["y", {"tuple": [2]}]', '["y", {"tuple": [2000000000]}]'), "damaged"),
    ],
)
def test_a_file_that_would_exhaust_memory_is_refused_first(members, message, tmp_path):
    with zipfile.ZipFile(FILE) as old, zipfile.ZipFile(tmp_path / "fit", "w") as new:
        for name, content in (
            {name: old.read(name) for name in old.namelist()} | members()
        ).items():
            new.writestr(name, content, zipfile.ZIP_DEFLATED if "packed" in name else None)
    tracemalloc.start()
    try:
        with pytest.raises(ss.DataError, match=message):
            ss.load(tmp_path / "fit", MODEL)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_save_that_is_killed_leaves_the_earlier_file(tmp_path):
    script = (
        "import os, sys, numpy, sbi_struct as ss; fit = ss.load(sys.argv[1]);"
        "numpy.lib.format.write_array = lambda *_, **__: os.kill(os.getpid(), 9);"
        "fit.save(sys.argv[1])"
    )
    (file := tmp_path / "fit").write_bytes(FILE.read_bytes())
    assert subprocess.run([sys.executable, "-c", script, file]).returncode == -signal.SIGKILL
    assert file.read_bytes() == FILE.read_bytes()


PLAIN = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


def nested(inner):
    return st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(PLAIN, inner, max_size=3)


def through_json(value):
    arrays = {}
    text = json.dumps(codec.encode(value, arrays, "value"), allow_nan=False)
    return codec.decode(json.loads(text), arrays)


@given(st.recursive(PLAIN, nested, max_leaves=8))
def test_plain_values_come_back(value):
    assert repr(through_json(value)) == repr(value)


def test_tables_and_priors_come_back():
    columns = {"x": [0.1, np.nan], "n": [1, 2], "kept": [True, False], "note": ["a", "b"]}
    table = pd.DataFrame(columns, pd.Index(["start", "start"], name="stage"))
    assert_frame_equal(through_json(table), table)
    prior = {
        "gamma": dist.Gamma(2, 3),
        "log": dist.LogNormal(np.zeros(2), 1).to_event(1),
        "many": dist.Beta(2, 5).expand([2]),
        "cut": dist.TruncatedNormal(0, 1, low=-0.5, high=2),
        "joint": dist.MultivariateNormal(np.ones(2), np.array([[2, 1], [1, 1.0]])),
        "shares": dist.Dirichlet(np.array([1.0, 2, 3])),
    }
    again = priors.prior_from(through_json(priors.spelled_out(prior)))

    def densities(prior):
        return jax.jit(lambda: [e.log_prob(jnp.full(e.shape(), 1 / 3)) for e in prior.values()])()

    for ours, theirs in zip(densities(again), densities(prior), strict=True):
        assert_allclose(ours, theirs, strict=True)
    odd = dist.TransformedDistribution(dist.Normal(), dist.transforms.SoftplusTransform())
    assert priors.spelled_out({"odd": odd}) is None
