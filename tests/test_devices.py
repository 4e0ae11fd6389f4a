"""What can be checked of the GPU's path without one."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import lowering
import pytest
import small_fits
from known import quietly
from numpy.testing import assert_allclose
from stored import MODEL

import sbi_struct as ss
from sbi_struct import device_check
from sbi_struct.model.model import Model
from sbi_struct.simulation import rows


def printed(*arguments, **environment):
    plain = {k: v for k, v in os.environ.items() if not k.startswith("XLA_PYTHON")}
    command = [sys.executable, *arguments]
    run = subprocess.run(command, env=plain | environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.fixture
def card(monkeypatch):
    """Pretend to have a GPU with 16 GB."""
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 16 * 2**30})
    fake = SimpleNamespace(default_backend=lambda: "gpu", local_devices=lambda: [device])
    monkeypatch.setattr("sbi_struct.core.devices.jax", fake)


@pytest.mark.slow
def test_every_estimator_and_solver_lowers_for_cuda_with_whole_float32_products():
    names = [*small_fits.OPTIONS, *small_fits.SOLVERS]
    found = json.loads(printed(lowering.__file__, *names).splitlines()[-1])
    assert list(found) == names and found["NNE"]["products"] and found["EulerSolver"]["products"]
    for one in found.values():
        assert one["programs"] and not one["rounded"] and not one["cpu_calls"], found


def test_a_rounded_product_would_be_seen():
    square = jax.jit(lambda x: jnp.matmul(x, x, precision="default"))
    assert lowering.findings([lowering.for_cuda(square, [jnp.eye(3, dtype="f4")])])["rounded"] == 1


def test_import_shares_the_card_and_keeps_precision_unless_the_user_has_chosen():
    script = (
        "import os, jax, sbi_struct;"
        "print(os.getenv('XLA_PYTHON_CLIENT_PREALLOCATE'), jax.config.jax_default_matmul_precision)"
    )
    assert printed("-c", script).split() == ["false", "highest"]
    own = {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".4", "JAX_DEFAULT_MATMUL_PRECISION": "tensorfloat32"}
    assert printed("-c", script, **own).split() == ["None", "tensorfloat32"]


def test_a_card_gets_batches_that_fill_it_and_run_side_by_side(card):
    def model(n):
        def simulate(key, p):
            return p["a"] + jnp.fft.fft(jax.random.normal(key, (n,))).real

        return replace(MODEL, simulate=simulate, summarize=lambda y: {"y": y.mean()})

    small, large = model(100), model(2**20)
    assert (small.signature.batch_size, small.signature.largest_shared) == (256, 0)
    assert rows.batch_of(small, None) == 8192 <= rows.largest_shared(small)
    assert rows.batch_of(large, None) == 16  # of 16 MB each
    assert rows.batch_of(small, 100) == 100


def test_a_cards_batches_give_the_same_estimate(request):
    def estimate():
        fit = quietly(ss.SMM(starts=2).fit, replace(MODEL), 300)
        return quietly(fit.infer, [0.2, 0.4]).summary()[["estimate", "sd"]]

    on_the_cpu = estimate()
    request.getfixturevalue("card")
    assert_allclose(estimate(), on_the_cpu, rtol=1e-6)


def test_fit_takes_a_batch_size_and_keeps_it(monkeypatch):
    sizes, run = set(), Model.run_batch
    monkeypatch.setattr(Model, "run_batch", lambda *a: sizes.add(len(a[1])) or run(*a))
    fit = quietly(ss.SMM(starts=2).fit, MODEL, 300, batch_size=24)
    quietly(ss.coverage, fit, {"a": 0.3}, 3)
    assert sizes == {24}
    with pytest.raises(ValueError, match="batch_size"):
        ss.SMM().fit(MODEL, batch_size=0)


def test_the_device_check_passes_here_and_fails_on_a_wrong_answer(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["check", "--tasks", "Product", "SMM", "GridSolver"])
    device_check.main()
    assert "Every error is within" in capsys.readouterr().out
    monkeypatch.setattr(sys, "argv", ["check", "--tasks", "Product"])
    monkeypatch.setitem(device_check.TASKS, "Product", (None, 1e-12))
    with pytest.raises(SystemExit, match="Wrong or unfinished: Product"):
        device_check.main()
