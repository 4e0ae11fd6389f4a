import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sbi_struct.numerics.linear_algebra import normal_log_density, solve_lower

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
@pytest.mark.threads
def test_a_simulator_with_heavy_linear_algebra_finishes():
    run = subprocess.run([sys.executable, "-c", HEAVY], capture_output=True, text=True, timeout=600)
    assert run.stdout.split() == ["5000"] * 3, run.stderr


@pytest.mark.parametrize("size", [1, 4, 11])
def test_forward_substitution(size):
    rng = np.random.default_rng(0)
    matrices, vector = np.tril(rng.uniform(1, 2, (3, size, size))), rng.normal(size=size)
    assert_allclose(solve_lower(matrices, vector), np.linalg.solve(matrices, vector))


@given(st.sampled_from([1, 3, 12]), st.integers(0, 1000))
def test_the_normal_density_by_conditioning(size, seed):
    rng = np.random.default_rng(seed)
    gap, root = rng.normal(size=size), rng.normal(size=(size, size + 2))
    exact = scipy.stats.multivariate_normal(cov=root @ root.T).logpdf(gap)
    found = jax.jit(normal_log_density)(gap, root @ root.T)
    assert_allclose(found, exact + size * np.log(2 * np.pi) / 2)
