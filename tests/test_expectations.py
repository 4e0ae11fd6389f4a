from itertools import combinations

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import factorial2

from sbi_struct.solvers import indicator, positive_part
from sbi_struct.solvers.neural import euler
from sbi_struct.solvers.problems import expectations as rules
from sbi_struct.solvers.problems.smoothing import temperature


def normal_moment(powers):
    return np.prod([0 if p % 2 else factorial2(p - 1) if p else 1 for p in powers])


@given(st.integers(1, 8), st.integers(1, 3))
def test_gauss_hermite_is_exact_for_polynomials(nodes, shocks):
    rule, power = rules.gauss_hermite(shocks, nodes), 2 * nodes - 2
    expected = normal_moment([power] * shocks)
    assert rule.weights @ (rule.points**power).prod(1) == pytest.approx(expected)


@given(st.integers(4, 30), st.lists(st.integers(0, 3), max_size=3))
def test_the_monomial_and_checking_rules_are_exact_to_degree_three(shocks, factors):
    powers = np.bincount(factors, minlength=shocks)
    for rule in (rules.monomial(shocks), rules.checking_rule(shocks, 5, np.random.default_rng(0))):
        found = rule.weights @ (rule.points**powers).prod(1)
        assert found == pytest.approx(normal_moment(powers), abs=1e-12)


@given(st.lists(st.floats(-10, 10), min_size=2, max_size=9))
def test_the_corrected_square_is_the_mean_product_of_pairs(values):
    found = euler.bias_corrected_square(np.array(values))
    assert found == pytest.approx(np.mean([a * b for a, b in combinations(values, 2)]), abs=1e-10)


@pytest.mark.parametrize(("draws", "antithetic"), [(2, False), (8, False), (2, True)])
def test_the_loss_and_its_gradient_are_unbiased_where_the_plain_square_is_not(draws, antithetic):
    rule, n = rules.MonteCarlo(2, draws, antithetic), 200_000

    def losses(sigma, key):
        values = jax.numpy.exp(sigma * rule.shocks(key).sum(1)) - 1
        return jax.numpy.stack([euler.squared_expectation(rule, values), rule.mean(values) ** 2])

    keys = np.random.default_rng(0).integers(0, 2**32, (n, 2), np.uint32)
    found = jax.jit(jax.vmap(lambda key: jax.jvp(lambda s: losses(s, key), (0.3,), (1.0,))))(keys)
    mean = np.exp(0.3**2) - 1
    for sample, truth in zip(found, [mean**2, 2 * mean * 0.6 * (mean + 1)], strict=True):
        corrected, plain = (np.mean(sample, 0) - truth) / np.std(sample, 0) * np.sqrt(n)
        assert abs(corrected) < 4 < 20 < plain


def test_draws_follow_the_variance_formula():
    noise = np.random.default_rng(0).standard_normal((32, 20_000, 1))
    spread = np.random.default_rng(1).standard_normal((20_000, 1))

    def variance(size, draws):  # of a U-statistic with normal means of sd `size`, and unit noise
        return 2 * size**4 + 4 * size**2 / draws + 2 / (draws * (draws - 1))

    for size, best in ((3.0, 2), (0.5, 4), (0.25, 16), (0.0, 32)):
        values, options = size * spread + noise, 2 ** np.arange(1, 6)
        found = [euler.loss_variance(values, draws) for draws in options]
        assert_allclose(found, variance(size, options), rtol=0.1)
        assert options[np.argmin(options * variance(size, options))] == best
        assert euler.best_draws(values) == best


def test_stand_ins_are_smooth_in_training_and_exact_outside_even_under_jit():
    both = jax.jit(lambda x: indicator(x) + positive_part(x))
    assert_allclose(both(np.array([-0.01, 0, 0.01])), [0, 0, 1.01])
    with temperature(0.01):
        assert_allclose(both(np.array([-1.0, 0, 1])), [0, 0.5 + 0.01 * np.log(2), 2], atol=1e-12)
        assert jax.grad(both)(0.0) == pytest.approx(25.5)
    assert both(0.0) == 0
