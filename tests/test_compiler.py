"""jaxlib's faulty fusion is off everywhere, and another fault like it would be caught."""

import ast
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from known import mentions, quietly
from numpy.testing import assert_allclose
from stored import MODEL, SQUARES, X, expected_square

import sbi_struct as ss
from sbi_struct.core.compilation import computed_once

# JAX has run before the import, so XLA_FLAGS would come too late.
LATE = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
x = np.random.default_rng(0).normal(size=(30_000, 3))
squares = jax.jit(lambda a: jax.vmap(lambda row: jnp.sum((a @ row) ** 2))(x))
squares(np.eye(3) + 1)
import sbi_struct
exact = ((x @ (np.eye(3) + 1)) ** 2).sum(1)
np.testing.assert_allclose(squares(np.eye(3) + 1), exact)
_, looped = jax.lax.scan(lambda a, _: (a, squares(a)), np.eye(3) + 1, length=2)
np.testing.assert_allclose(looped[1], exact)
"""


def test_simulations_and_direct_calls_give_numpys_numbers():
    runs = quietly(ss.simulate, SQUARES, 20)
    assert_allclose(runs.statistics["square"], expected_square(runs.parameters["a"]), atol=0.05)
    direct = jax.jit(SQUARES.simulate)(jax.random.key(0), {"a": 1.5})
    assert direct == pytest.approx(expected_square(1.5), abs=0.05)
    assert not runs.warnings


def test_it_is_off_though_jax_ran_before_the_import():
    subprocess.run([sys.executable, "-c", LATE], check=True)


def test_it_is_off_in_a_worker_whose_code_uses_only_jax():
    x = X.copy()

    def simulate(rng, p):
        squares = jax.jit(jax.vmap(lambda row, a: jnp.sum((a @ row) ** 2), (0, None)))
        return np.mean(squares(x, p["a"] * np.eye(3)))

    model = ss.BlackBoxModel(SQUARES.prior, simulate, lambda y: {"square": y}, workers=1)
    runs = quietly(ss.simulate, model, 3)
    assert_allclose(runs.statistics["square"], expected_square(runs.parameters["a"]))


def test_the_package_compiles_in_one_module():
    for file in Path(ss.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_text()))
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert file.name == "compilation.py" or not used & {"jit", "pmap", "filter_jit"}, file


def wrong_in_batches(spoil):
    """A model whose batches differ from its single simulations, as a miscompiled one's would."""

    @jax.custom_batching.custom_vmap
    def step(y):
        return y

    step.def_vmap(lambda size, batched, y: (spoil(y), True))
    return replace(MODEL, simulate=lambda key, p: step(MODEL.simulate(key, p)))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: y + 0.03,  # a fifth of the noise
        lambda y: y.at[-1].set(jnp.nan),
        lambda y: y.at[-1].add(5 * jnp.sin(1e6 * y[-1])),  # in one place, and of either sign
    ],
)
def test_a_batch_that_is_wrong_is_caught_and_named(spoil):
    with pytest.raises(ss.ModelError, match=r"compiled simulator gives another 'y\["):
        ss.simulate(wrong_in_batches(spoil), 10, progress=False)


def test_a_model_that_was_caught_once_is_refused_every_time():
    model = wrong_in_batches(lambda y: y + 1)
    for _ in range(2):
        with pytest.raises(ss.ModelError, match="compiled simulator"):
            ss.NNE().fit(model, 300)


def test_check_finds_what_differs_from_python_itself():
    def simulate(key, p):
        return MODEL.simulate(key, p) + isinstance(p["a"], jax.core.Tracer)

    found = quietly(ss.check, replace(MODEL, simulate=simulate), 30)
    assert found.table.loc["compilation", "status"] == "error" and not found.ok
    assert mentions(found.table["finding"], "'y[0]'", "plain evaluation")


def logistic(start, growth=3.99):
    return jax.lax.scan(lambda x, _: (growth * x * (1 - x), x), start, length=300)[1]


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, a, ulp: logistic(0.3 + ulp, a),  # chaos without any shock
        lambda key, a, ulp: a + logistic(jax.random.uniform(key) + ulp),  # which a does not touch
        lambda key, a, ulp: 1 / (logistic(jax.random.uniform(key) + ulp, a) - 0.5),  # heavy tails
        lambda key, a, ulp: logistic(jax.random.uniform(key) + ulp, a) > 0.5,
    ],
)
def test_rounding_in_a_chaotic_or_discrete_model_is_no_fault(simulate):
    @jax.custom_batching.custom_vmap
    def rounding(a):
        return 0 * a

    rounding.def_vmap(lambda size, batched, a: (0 * a + 1e-15, True))
    model = ss.Model(
        {"a": dist.Uniform(3.9, 4)},
        lambda key, p: simulate(key, p["a"], rounding(p["a"])),
        lambda y: {"mean": y.mean(), "last": y[-10:]},
    )
    row = np.zeros((2, 2), np.uint32), np.zeros(2, np.uint32), np.full((2, 1), 3.95)
    together, alone = model.run_batch(*row)[0][0], model.run_plainly(*(one[0] for one in row))
    assert not np.allclose(together, alone, atol=0.01)
    assert not ss.simulate(model, 10, progress=False).warnings


def test_a_dataset_is_drawn_once_however_many_statistics_read_it():
    def draws_in_the_program(passes):
        def summarize(data):
            assert list(data) == ["y", "x"]
            scale = 1.0
            for _ in range(passes):
                scale = 1 + jnp.nanmean(jnp.tanh(data["y"] / scale) ** 2)
            return {"scale": scale}

        def simulate(key, p):
            return {"y": p["a"] + jax.random.normal(key, (300,)), "x": jnp.arange(300)}

        model = ss.Model({"a": dist.Uniform(0, 1)}, simulate, summarize)
        row = np.zeros(2, np.uint32), np.uint32(0), np.ones(1)
        return jax.jit(model.run_one).lower(*row).compile().as_text().count(" xor(")

    assert 0 < draws_in_the_program(6) <= draws_in_the_program(1)


def test_an_array_that_is_computed_once_keeps_its_values_and_slopes():
    x = np.array([0.1, -0.0, np.nan, np.inf, -1e300])
    assert jax.jit(computed_once)(x).tobytes() == jnp.asarray(x).tobytes()
    assert jax.grad(lambda x: jnp.nansum(computed_once(x)))(x[:3]).tolist() == [1, 1, 0]
