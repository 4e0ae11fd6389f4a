"""What goes wrong without each of the solvers' departures from their papers."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from codes import warns
from departures import solvers as on
from jax.flatten_util import ravel_pytree
from known import quietly
from numpy.testing import assert_allclose
from stored import BELLMAN, FOLDER

import sbi_struct as ss
from sbi_struct.networks.training import train_on_fresh_data
from sbi_struct.solvers import BellmanProblem, EulerSolver, GridSolver
from sbi_struct.solvers.neural import training
from sbi_struct.solvers.neural.departures import finish
from sbi_struct.solvers.neural.euler import squared_expectation
from sbi_struct.solvers.neural.least_squares import LeastSquares

slow = pytest.mark.slow
UNFINISHED = replace(on.SMALL_EULER, finish_steps=0)


def worst(solver, problem, error):
    return max(error(quietly(solver.solve, problem, seed)) for seed in range(3))


@slow
def test_the_stable_root_is_found_though_the_explosive_one_is_nearer():
    assert on.root_error(quietly(UNFINISHED.solve, on.TWO_ROOTS)) < 0.05


@slow
def test_a_price_over_seven_orders_of_magnitude_is_right_up_to_the_edges():
    assert worst(on.SMALL_EULER, on.TREE, lambda policy: on.tree_error(policy, 8)) < 3e-3


@slow
def test_a_finish_on_too_few_points_does_no_harm():
    solver = replace(on.SMALL_EULER, finish_points=4)
    assert worst(solver, on.GROWTH, on.growth_error) <= worst(
        UNFINISHED, on.GROWTH, on.growth_error
    )


@pytest.mark.parametrize(("tolerance", "steps"), [(1e3, 31), (1e-12, 50)])
def test_slow_progress_ends_the_finish_only_for_an_accurate_policy(monkeypatch, tolerance, steps):
    taken = []

    def on_a_plateau(self, weights, target, damping, *_):
        taken.append(weights)
        return weights, damping, 0.999

    monkeypatch.setattr(LeastSquares, "step", on_a_plateau)
    quietly(replace(on.SMALL_EULER, finish_steps=50, tolerance=tolerance).solve, on.TWO_ROOTS)
    assert len(taken) == steps


def test_one_point_on_its_bound_does_not_hold_up_the_finish():
    def residuals(weights, target, point):
        """Raising the first weight to 1 lifts a point off its bound, unless the second follows."""
        lift = weights[0] - weights[1]
        return jnp.stack([weights[0] - 1, jnp.where(lift > 0, 2 + lift, 0)])

    start, at = jnp.zeros(2), np.zeros((1, 1))
    found = finish(LeastSquares(residuals, start), start, at, 30, False, lambda _: False)
    assert np.abs(residuals(found, None, None)).max() < 1e-6


@slow
def test_nets_that_train_on_take_shorter_steps():
    first, solver = quietly(UNFINISHED.solve, on.TWO_ROOTS), replace(UNFINISHED, steps=40)
    solver = replace(solver, learning_rate=1e-4)
    onward = solver.solve_within(on.TWO_ROOTS, {}, first, 1, False)
    moves = ravel_pytree(onward.solution)[0] - ravel_pytree(first.solution)[0]
    # Adam moves a weight by about the rate in a step, and the schedule's mean rate is half its top.
    assert 0 < np.abs(moves).max() < 0.4 * 40 * 1e-4 / 2


def test_paired_draws_leave_no_noise_that_is_linear_in_the_shocks():
    rule = EulerSolver(draws=2).rule(on.CLAIM)
    f = 0.1 + rule.shocks(np.array([1, 2], np.uint32))[:, 0]
    assert squared_expectation(rule, f) == pytest.approx(0.1**2)


@slow
def test_a_claim_is_priced_by_monte_carlo():
    assert worst(on.SMALL_CARLO, on.CLAIM, on.claim_error) < 6.5e-3


@slow
def test_a_patient_planners_small_slopes_are_learned():
    assert on.growth_error(quietly(on.SMALL_BELLMAN.solve, on.BELLMAN_GROWTH)) < 7e-3


@slow
def test_vast_stakes_in_a_corner_do_not_decide_the_policy_elsewhere():
    assert worst(replace(on.SMALL_BELLMAN, simulated=0), on.STAKES, on.stakes_error) < 0.15


def test_only_part_of_the_gradient_reaches_next_periods_value():
    problem, rng = on.TWO_PEAKS, np.random.default_rng(0)
    nets, rule = on.SMALL_BELLMAN.new_nets(problem, rng), problem.quadrature(1)

    def residual(nets):
        return nets.samples(problem, nets, rule, np.array([0, 0.5]), np.zeros(2)).sum()

    # V(s) - 0.5 V(s) at the place 0.5, where the second V gets 0.8 of the gradient.
    slope = jax.jit(jax.grad(residual))(nets).slopes.output.bias[...]
    assert slope == pytest.approx(0.5 * (1 - 0.8 * 0.5), rel=0.01)


@slow
def test_the_policy_waits_for_the_value(monkeypatch):
    seen = []  # the share done, and the weights of the policy and of the value's shape

    def keep(nets, done):
        seen.append((done, *(ravel_pytree(one)[0] for one in (nets.policy, nets.shape))))
        return nets

    def train(*given, **options):
        return train_on_fresh_data(*given, **options | {"revise": keep})

    monkeypatch.setattr(training, "train_on_fresh_data", train)
    quietly(on.SMALL_BELLMAN.solve, on.TWO_PEAKS)
    (_, policy, shape), *later = seen
    early = later[0]
    assert early[0] <= 0.1 and np.abs(early[2] - shape).max() > 1e-3
    assert_allclose(early[1], policy, rtol=1e-3)
    assert np.abs(later[-1][1] - policy).max() > 0.1


def test_a_value_net_keeps_its_slope_far_beyond_the_region():
    policy = ss.load(FOLDER / "policy-1-bellman.zip", BELLMAN)
    log_y = np.array([[-4.0, -5], [-30, -31], [3, 2], [31, 30]])  # the region is from -4 to 2
    with warns("outside-region"):
        slopes = -np.diff(policy.value({"log_y": log_y, "mood": 0}, {"beta": 0.8}))
    assert_allclose(slopes, 1 / (1 - 0.4 * 0.8), rtol=0.01)
    assert_allclose(slopes[1::2], slopes[::2], rtol=1e-5)


@slow
def test_a_cake_that_leaves_the_grid_is_not_eaten_up():
    policy = quietly(GridSolver(points=41, nodes=3).solve, on.CAKE, {"beta": 0.877})
    assert on.cake_error(policy, [0.877]) < 1e-3


def test_a_local_search_crosses_the_valley_to_a_higher_peak():
    assert on.peak_error(choices=101, zoom=0, local=True) < 1e-9


def test_the_best_choice_is_found_between_those_of_the_grid():
    assert on.peak_error(choices=11, zoom=8, local=False) < 1e-3


def test_an_evaluation_survives_a_breakdown_of_bicgstab():
    # All nine states lead to the first. The first residual r is (4, 1, ..., 1), so r'Ar = 0.
    problem = BellmanProblem(
        parameters={},
        states={"s": (0, 8)},
        controls={"x": (0, 1)},
        transition=lambda s, c, e, p: {"s": 0.0},
        reward=lambda s, c, p: jnp.where(s["s"] < 0.5, 4.5, 1.5) - c["x"],
        discount=0.5,
    )
    policy = GridSolver(points=9, choices=2, zoom=0).solve_traced(problem, {})
    assert_allclose(policy.value({"s": np.arange(9)}), [9] + [6] * 8)
