import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sbi_struct.numerics.linear_algebra import solve_lower

# Large batches of these calls from several threads leave jaxlib waiting on itself for ever.
HEAVY = """
import jax, jax.numpy as jnp, numpyro.distributions as dist, sbi_struct as ss

def summarize(a):
    return {"inverse": jnp.linalg.inv(a).sum(), "least": jnp.linalg.eigvalsh(a @ a.mT).min()}

for shape, batch_size in [((12, 12), None), ((12, 12), 256), ((8, 12, 12), None)]:
    simulate = lambda key, p: p["a"] * jax.random.normal(key, shape)
    model = ss.Model({"a": dist.Uniform(1, 2)}, simulate, summarize)
    print(len(ss.simulate(model, 5000, batch_size=batch_size, progress=False)))
"""


@pytest.mark.slow
def test_a_simulator_with_heavy_linear_algebra_finishes():
    run = subprocess.run([sys.executable, "-c", HEAVY], capture_output=True, text=True, timeout=600)
    assert run.stdout.split() == ["5000"] * 3, run.stderr


@pytest.mark.parametrize("size", [1, 4, 11])
def test_forward_substitution(size):
    rng = np.random.default_rng(0)
    matrices, vector = np.tril(rng.uniform(1, 2, (3, size, size))), rng.normal(size=size)
    assert_allclose(solve_lower(matrices, vector), np.linalg.solve(matrices, vector))
