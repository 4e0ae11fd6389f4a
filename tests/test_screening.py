"""Finding the redundant statistics among many."""

import jax
import numpy as np
import numpyro.distributions as dist
from hypothesis import given, settings
from hypothesis import strategies as st
from known import mentions

import sbi_struct as ss
from sbi_struct.inference.screening import screen

MODEL = ss.Model(
    {"a": dist.Normal()}, lambda key, p: p["a"] + jax.random.normal(key, (40,)), lambda y: {"y": y}
)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.sampled_from([1, 1e-3]))
def test_only_planted_relations_are_found_in_any_units(seed, noise):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((400, 1))
    x = z + noise * rng.standard_normal((400, 40))
    first, second, source, total, mirror = np.sort(rng.choice(40, 5, replace=False))
    x[:, total] = 3 + 2 * x[:, first] - x[:, second]
    x[:, mirror] = np.exp(-x[:, source])
    found = screen(MODEL, z, x * 10 ** rng.uniform(-6, 6, 40), [])
    assert set(range(40)) - set(found.kept) == {total, mirror}
    assert mentions(found.warnings, f"'y[{total}]' is redundant", f"'y[{first}]', 'y[{second}]'.")
    assert mentions(found.warnings, f"'y[{mirror}]' is redundant", f"from 'y[{source}]'.")
