"""The solvers' departures, and problems with closed forms to try them on."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from cake_eating import PROBLEM as CAKE

from departures import Departure
from sbi_struct.solvers import BellmanProblem, BellmanSolver, EulerProblem, EulerSolver, GridSolver
from sbi_struct.solvers.neural.training import Training
from sbi_struct.solvers.points import uniform
from sbi_struct.solvers.problems.expectations import MonteCarlo
from simulators import _brock_mirman

NEURAL, GRID = "solvers.neural.departures.", "solvers.grid.departures."
OWN = "test_solver_departures.py::test_"


def same(x):
    return x


def unless(method, test, **off):
    prefix = GRID if method == "GridSolver" else NEURAL
    test = test if "::" in test else OWN + test
    return Departure(method, test, {prefix + name: value for name, value in off.items()})


def one_net(level, trend, shape, beta, scale):
    return (jax.lax.stop_gradient(level) + scale * shape) / (1 - beta)


def unpaired(shocks, draws, antithetic):
    return MonteCarlo(shocks, draws, False)


EULER, CARLO, BELLMAN_NETS = "EulerSolver", "EulerSolver by Monte Carlo", "BellmanSolver"
PRICE = "a_price_over_seven_orders_of_magnitude_is_right_up_to_the_edges"
LIVES = "test_life_cycles.py::test_"
LIMIT = LIVES + "a_net_stays_off_a_limit_at_which_marginal_utility_may_be_infinite"
DEPARTURES = {
    "time_iteration": unless(
        EULER, "the_stable_root_is_found_though_the_explosive_one_is_nearer", time_iteration=same
    ),
    "tempered_loss": unless(EULER, PRICE, tempered=same),
    "simulated_states": Departure(
        EULER,
        "test_solver_error.py::test_a_state_that_comes_to_rest_does_not_hide_the_errors_before_it",
        {"solvers.neural.solver.Training": lambda **given: Training(**given | {"simulated": 0})},
    ),
    "least_squares_finish": unless(EULER, PRICE, finish=lambda *given: given[1]),
    "chebyshev_points": unless(EULER, PRICE, chebyshev_points=uniform),
    "proven_finish": unless(
        EULER, "a_finish_on_too_few_points_does_no_harm", best_held_out=lambda *_: 0
    ),
    "off_bounds": unless(EULER, LIMIT, off_bounds=lambda problem, outputs: outputs),
    "complementarity": unless(
        EULER,
        LIVES + "a_net_learns_a_limit_beyond_which_the_equation_is_vast",
        complementarity=lambda rule, f, mu: f - mu,
    ),
    "crosses_kinks": unless(
        EULER, "one_point_on_its_bound_does_not_hold_up_the_finish", crosses_kinks=lambda _: False
    ),
    "starts_anew": unless(
        EULER,
        LIVES + "an_age_that_is_wholly_unlike_the_next_gets_new_nets",
        starts_anew=lambda cost: False,
    ),
    "onward_rate": unless("solve_within", "nets_that_train_on_take_shorter_steps", ONWARD_RATE=1.0),
    "antithetic_draws": Departure(
        CARLO,
        OWN + "paired_draws_leave_no_noise_that_is_linear_in_the_shocks",
        {"solvers.neural.solver.MonteCarlo": unpaired},
    ),
    "muon": unless(CARLO, "a_claim_is_priced_by_monte_carlo", muon=lambda _: False),
    "split_value": unless(
        BELLMAN_NETS, "a_patient_planners_small_slopes_are_learned", split_value=one_net
    ),
    "extended_value_net": unless(
        BELLMAN_NETS,
        "a_value_net_keeps_its_slope_far_beyond_the_region",
        extended=lambda net, at: net(at),
    ),
    "damped_next_value": unless(
        BELLMAN_NETS, "only_part_of_the_gradient_reaches_next_periods_value", damped=same
    ),
    "policy_warm_up": unless(BELLMAN_NETS, "the_policy_waits_for_the_value", WARM_UP=0.0),
    "tempered_gains": unless(
        BELLMAN_NETS,
        "vast_stakes_in_a_corner_do_not_decide_the_policy_elsewhere",
        tempered_gains=same,
    ),
    "extended_grid": unless(
        "GridSolver", "a_cake_that_leaves_the_grid_is_not_eaten_up", EXTEND_VALUES=False
    ),
    "long_strides": unless(
        "GridSolver",
        "a_local_search_crosses_the_valley_to_a_higher_peak",
        long_strides=lambda steps, n: np.zeros((len(steps), n)),
    ),
    "zoom": unless(
        "GridSolver",
        "the_best_choice_is_found_between_those_of_the_grid",
        zoomed=lambda shares, *_: shares[:, None],
    ),
    "safe_step": unless(
        "GridSolver",
        "an_evaluation_survives_a_breakdown_of_bicgstab",
        safe_step=lambda _, step, gap: step,
    ),
    "tempered_conditions": unless(
        "GridSolver", LIVES + "a_root_far_up_a_steep_equation_is_found", tempered_conditions=same
    ),
    "beyond_bounds": unless(
        "GridSolver", LIVES + "a_kink_between_grid_points_is_found", beyond_bounds=lambda c, _: c
    ),
}

GROWTH = _brock_mirman.problem(1.0)
BELLMAN_GROWTH = replace(
    _brock_mirman.bellman_problem(1.0), parameters={"beta": (0.92, 0.98), "rho": (0.5, 0.9)}
)
# k'' = 1.6 k' - 0.55 k has the roots 0.5 and 1.1, and a new net starts at 1.
TWO_ROOTS = EulerProblem(
    parameters={},
    states={"k": (-1, 1)},
    controls={"change": (-np.inf, np.inf)},
    transition=lambda s, c, e, p: {"k": s["k"] + c["change"]},
    residual=lambda s, c, s1, c1, p: c1["change"] - 0.6 * s1["k"] + 0.55 * s["k"],
)
# A Lucas tree with log utility, priced in levels. Its dividend spans seven orders of magnitude.
TREE = EulerProblem(
    parameters={"beta": (0.4, 0.6)},
    states={"log_d": (-8, 8)},
    controls={"price": (0, np.inf)},
    shocks=["e"],
    transition=lambda s, c, e, p: {"log_d": 0.5 * s["log_d"] + 0.5 * e["e"]},
    residual=lambda s, c, s1, c1, p: (
        1 - p["beta"] * jnp.exp(s["log_d"]) * (c1["price"] / jnp.exp(s1["log_d"]) + 1) / c["price"]
    ),
)
# A claim on a lognormal payoff. Its residual stays noisy at the solution, unlike those above.
CLAIM = EulerProblem(
    parameters={"rho": (0.2, 0.8)},
    states={"log_d": (-2, 2)},
    controls={"price": (0, np.inf)},
    shocks=["e"],
    transition=lambda s, c, e, p: {"log_d": p["rho"] * s["log_d"] + 0.2 * e["e"]},
    residual=lambda s, c, s1, c1, p: 1 - jnp.exp(s1["log_d"]) / c["price"],
)
# The best choice is 0.2 if `bonus` is negative, and otherwise 0.47, with a valley between.
TWO_PEAKS = BellmanProblem(
    parameters={"bonus": (-0.01, 0.01)},
    states={"s": (0, 1)},
    controls={"x": (0, 1)},
    transition=lambda s, c, e, p: s,
    reward=lambda s, c, p: jnp.maximum(-((c["x"] - 0.2) ** 2), p["bonus"] - (c["x"] - 0.47) ** 2),
    discount=0.5,
)
# The best choice is 0.5 + 0.2 sin(4 s), and what is at stake varies a millionfold.
STAKES = BellmanProblem(
    parameters={},
    states={"s": (-1, 1)},
    controls={"x": (0, 1)},
    transition=lambda s, c, e, p: s,
    reward=lambda s, c, p: (
        s["s"]
        - (1 + 1e6 * jnp.maximum(s["s"] - 0.8, 0)) * (c["x"] - 0.5 - 0.2 * jnp.sin(4 * s["s"])) ** 2
    ),
    discount=0.5,
)
SMALL_EULER = EulerSolver(hidden=(12,), nodes=3, steps=1000, finish_steps=30, finish_points=400)
SMALL_CARLO = EulerSolver(hidden=(12,), expectation="monte_carlo", steps=1500, batch_size=16)
SMALL_BELLMAN = BellmanSolver(hidden=(12,), nodes=3, steps=2500, finish_steps=0)


def growth_error(policy, betas=(0.92, 0.98)):
    """The largest relative error in the savings rate, which is 0.36 beta, near the steady state."""
    beta, log_z = np.array(betas)[:, None], np.linspace(-0.1, 0.1, 5)
    s = {"log_z": log_z, "log_k": (np.log(0.36 * beta) + log_z) / 0.64}
    return np.abs(policy(s, {"beta": beta, "rho": 0.8})["kept"] / (0.36 * beta) - 1).max()


def root_error(policy):
    k = np.array([-0.5, 0.5])
    return np.abs(1 + policy({"k": k}, {})["change"] / k - 0.5).max()


def tree_error(policy, reach=2):
    """The largest error in the log of the price, which is d beta / (1 - beta)."""
    log_d, beta = np.linspace(-reach, reach, 9), np.array([[0.4], [0.5], [0.6]])
    price = policy({"log_d": log_d}, {"beta": beta})["price"]
    return np.abs(np.log(price * (1 - beta) / beta) - log_d).max()


def claim_error(policy):
    """The mean error in the log of the price, which is rho log d + 0.02."""
    log_d, rho = np.linspace(-1, 1, 9), np.linspace(0.2, 0.8, 5)[:, None]
    price = policy({"log_d": log_d}, {"rho": rho})["price"]
    return np.abs(np.log(price) - rho * log_d - 0.02).mean()


def peak_error(choices, zoom, local):
    """The error in the best choice; if `local`, from a start at the other peak."""
    solver = GridSolver(points=2, choices=choices, zoom=zoom)
    start = solver.solve_traced(TWO_PEAKS, {"bonus": -0.01}) if local else None
    return abs(solver.solve_traced(TWO_PEAKS, {"bonus": 0.01}, start=start)({"s": 0.5})["x"] - 0.47)


def stakes_error(policy):
    s = np.linspace(-1, 0.5, 16)
    return np.abs(policy({"s": s}, {})["x"] - 0.5 - 0.2 * np.sin(4 * s)).mean()


def cake_error(policy, betas=(0.86, 0.9, 0.95)):
    """The largest relative error in the share eaten, which is 1 - beta."""
    beta = np.array(betas)[:, None]
    eaten = policy({"log_cake": np.linspace(-8, 0, 5)}, {"beta": beta})["eaten"]
    return np.abs(eaten / (1 - beta) - 1).max()


def over_seeds(solve, *errors):
    """The least and the largest error of three seeds."""
    try:
        policies = [solve(seed) for seed in range(3)]
    except ValueError:
        return ["diverged"] * len(errors)
    found = [[error(policy) for policy in policies] for error in errors]
    return [f"{min(one):.1e} to {max(one):.1e}" for one in found]


def nets(solver, problem, *errors):
    return over_seeds(lambda seed: solver.solve(problem, seed, progress=False), *errors)


def trained_on(seed):
    solver, near = replace(SMALL_EULER, finish_steps=0), {"beta": (0.94, 0.95), "rho": (0.75, 0.85)}
    first = solver.solve(GROWTH, seed, progress=False)
    return solver.solve_within(GROWTH, near, first, seed + 3, False)


def trials(method):
    if method == EULER:
        cases = ["Brock-Mirman", "Two roots", "Lucas tree", "Its edges"]
        errors = nets(SMALL_EULER, GROWTH, growth_error)
        errors += nets(replace(SMALL_EULER, finish_steps=0), TWO_ROOTS, root_error)
        errors += nets(SMALL_EULER, TREE, tree_error, lambda one: tree_error(one, 8))
    elif method == CARLO:
        cases, errors = ["Lognormal claim"], nets(SMALL_CARLO, CLAIM, claim_error)
    elif method == "solve_within":
        cases = ["Brock-Mirman within the bounds", "Beyond them"]
        errors = over_seeds(trained_on, lambda one: growth_error(one, (0.94, 0.95)), growth_error)
    elif method == BELLMAN_NETS:
        cases = ["Brock-Mirman", "Cake eating"]
        errors = nets(SMALL_BELLMAN, BELLMAN_GROWTH, growth_error)
        errors += nets(replace(SMALL_BELLMAN, simulated=0), CAKE, cake_error)
    else:
        cases = ["Cake eating", "Two peaks, from the lower"]
        cake = GridSolver(points=41, nodes=3).solve(CAKE, {"beta": 0.877}, progress=False)
        errors = [f"{one:.1e}" for one in (cake_error(cake, [0.877]), peak_error(101, 0, True))]
    return dict(zip(cases, errors, strict=True))
