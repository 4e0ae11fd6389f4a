import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from sbi_struct.numerics import least_squares


def solve(residuals, jacobian, start, low, high, admits=None, hybrid=False):
    rows = (np.array([part], float) for part in (start, low, high))

    def evaluate(x, _):
        return np.array([residuals(x[0])]), np.array([jacobian(x[0])])

    ends = least_squares.minimize_rows(evaluate, *rows, np.array([1e-12]), admits, hybrid)
    return [part[0] for part in ends]


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_bounded_linear_problems_agree_with_scipy(seed, size, hybrid):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(size + 2, size)) * 10 ** rng.uniform(-1, 2, size)
    b, low, high = 10 * rng.normal(size=size + 2), -np.ones(size), np.ones(size)
    x, cost, done = solve(lambda x: a @ x - b, lambda _: a, 0 * low, low, high, None, hybrid)
    reference = optimize.lsq_linear(a, b, (low, high), method="bvls")
    assert done and cost == pytest.approx(2 * reference.cost, rel=1e-8)
    assert_allclose(x, reference.x, atol=1e-3)


@pytest.mark.parametrize(("top", "expected"), [(2, [1, 1]), (0.5, [0.5, 0.25])])
def test_a_curved_valley_inside_and_on_a_bound(top, expected):
    jacobian = jax.jit(jax.jacfwd(rosenbrock))
    x, _, done = solve(jax.jit(rosenbrock), jacobian, [-1.2, 1], [-2, -2], [top, 2])
    assert done
    assert_allclose(x, expected, atol=1e-5)


def test_the_search_slides_along_a_constraint():
    def inside(x):
        return (x**2).sum(-1) < 1

    aim = np.array([2.0, 0])
    x = solve(lambda x: x - aim, lambda _: np.eye(2), [0, 0.9], [-3, -3], [3, 3], inside)[0]
    assert inside(x)
    assert_allclose(x, [1, 0], atol=0.05)


def test_single_steps_follow_the_valley_and_stay_put_at_its_bottom():
    def residuals(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def jacobian(x):
        return np.array([[-20 * x[0], 10], [-1, 0]])

    x, damping, ratios = np.array([-1.2, 1]), 1e-3, []
    while 1 not in ratios and len(ratios) < 50:
        x, damping, ratio = least_squares.step(x, damping, residuals, jacobian)
        ratios.append(ratio)
    assert_allclose(x, 1, atol=1e-12)
    assert max(ratios[:-1]) < 1 == ratios[-1]


def test_a_hybrid_search_is_quick_where_the_residuals_stay_large():
    """Brown and Dennis's function, whose least sum of squares is 85822.2."""
    t, calls = np.arange(1, 21) / 5, []

    def residuals(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    def jacobian(x):
        calls.append(x)
        return jax.jacfwd(residuals)(x)

    problem = residuals, jacobian, [25, 5, -5, -1], [-100] * 4, [100] * 4
    _, cost, done = solve(*problem, hybrid=True)
    assert done and cost == pytest.approx(85822.2, abs=0.05)
    hybrid = len(calls)
    solve(*problem)
    assert hybrid < 0.6 * (len(calls) - hybrid), (hybrid, len(calls))
