"""The departures of SMM and MomentNetworks. Those that they share are tried on SMM."""

import hard_points as hard
import jax
import known
import numpy as np
from known import quietly

import sbi_struct as ss
from departures import Departure
from sbi_struct.inference.matching import departures as shared
from sbi_struct.inference.matching.moment_map import Stage
from sbi_struct.inference.matching.profile import Curve
from sbi_struct.inference.matching.smoothness import Roughness
from sbi_struct.networks.heads import Baseline
from sbi_struct.numerics.warp import fit_warp, off_trend

SHARED, SMM, NETS = (
    f"{folder}.departures"
    for folder in ("inference.matching", "estimators.smm", "estimators.moment_networks")
)
ROUGH = "estimators.moment_networks.rough"
OWN = "test_point_departures.py::test_"


def all_resolved(*arguments, usual=shared.resolved_directions):
    sizes, axes, resolved = usual(*arguments)
    return sizes, axes, np.ones_like(resolved)


def no_regression(x, m):
    parts = np.zeros((x.shape[1], m.shape[1])), m.mean(0), m.std(0)
    return Baseline(*(part.astype(np.float32) for part in parts))


def own_scale(x, m, conditions):
    return fit_warp(m, off_trend(x), np.ones_like(conditions))


DEPARTURES = {
    "iterated_weights": Departure(
        "SMM",
        f"{OWN}the_standard_error_is_that_of_the_estimate_and_not_of_the_first_step",
        {f"{SHARED}.ROUNDS": (Stage.ESTIMATING,)},
    ),
    "near_starts": Departure(
        "SMM",
        f"{OWN}the_search_finds_the_best_of_ten_basins",
        {f"{SHARED}.starts": lambda pilots, distances, count: pilots[:count]},
    ),
    "straight_bounds": Departure(
        "SMM",
        "test_smm.py::test_an_estimate_on_a_single_bound_keeps_its_standard_error",
        {"inference.matching.coordinates.straightened": lambda b: np.zeros(b.shape[1], bool)},
    ),
    "lopsided_weights": Departure(
        "SMM",
        "test_smm.py::test_identity_weights_in_mixed_units_find_the_minimum[1]",
        {"inference.matching.weighting._MOST_RATIO": np.inf},
    ),
    "inverse_bias": Departure(
        "SMM",
        f"{OWN}the_j_test_is_centred_with_many_statistics_and_few_simulations",
        {"inference.gmm.inverse_bias": lambda count, size: 1.0},
    ),
    "few_clusters": Departure(
        "SMM",
        "test_measured_covariance.py::test_intervals_cover_and_the_j_test_keeps_its_size[optimal]",
        {"inference.measured.Measured.widening": 1.0},
    ),
    "noise_margin": Departure(
        "SMM",
        "test_robust_points.py::test_the_models_own_noise_gets_a_margin_once_the_model_is_rejected",
        {"inference.matching.standard_errors.COMMON_VARIANCE": 0.0},
    ),
    "unresolved_directions": Departure(
        "SMM",
        "test_identification.py::test_a_square_and_a_product_are_flagged[estimator0]",
        {f"{SHARED}.resolved_directions": all_resolved},
    ),
    "j_at_bounds": Departure(
        "SMM",
        "test_smm.py::test_a_black_box_works_and_is_never_run_outside_its_bounds",
        {f"{SHARED}.off_bounds": lambda position, low, high: True},
    ),
    "followed_dips": Departure(
        "SMM",
        f"{OWN}a_minimum_between_the_points_of_the_grid_is_found",
        {
            "inference.matching.profile.ProfileCriterion.follow_dips": (
                lambda self, j, grid, coarse: Curve(grid, coarse.cost)
            )
        },
    ),
    "least_rise": Departure(
        "SMM",
        f"{OWN}shrinking_again_and_again_keeps_five_standard_errors",
        {f"{SHARED}.LEAST_RISE": 0.01},
    ),
    "surviving_datasets": Departure(
        "SMM",
        "test_smm.py::test_failures_at_the_estimate_are_counted",
        {f"{SMM}.survivors": lambda statistics: np.ones_like(statistics[..., :1], bool)},
    ),
    "secants": Departure(
        "SMM",
        "test_smm.py::test_step_moments_take_the_path_without_derivatives[0.1]",
        {"inference.matching.smoothness.roughness": lambda *_: Roughness(None)},
    ),
    "secant_datasets": Departure(
        "SMM",
        f"{OWN}few_replicates_of_a_share_give_steady_standard_errors",
        {f"{SMM}.secant_datasets": lambda replicates, _: replicates},
    ),
    "even_scale": Departure(
        "MomentNetworks",
        "test_surrogate_matching.py::"
        "test_nets_cope_with_nine_orders_of_magnitude_and_flag_an_idle_parameter",
        {f"{NETS}.even_scale": own_scale},
    ),
    "linear_part": Departure(
        "MomentNetworks",
        f"{OWN}nets_alone_resolve_a_precise_linear_moment",
        {f"{NETS}.linear_part": no_regression},
    ),
    "joint_loss": Departure(
        "MomentNetworks",
        f"{OWN}noisy_moments_do_not_drown_a_precise_one",
        {f"{NETS}.joint_loss": lambda losses: losses.mean()},
    ),
    "level_error": Departure(
        "MomentNetworks",
        f"{OWN}simulations_at_the_estimate_correct_rough_nets",
        {f"{NETS}.level_error": lambda mean, predicted: 0 * mean},
    ),
    "fold_error": Departure(
        "MomentNetworks",
        f"{OWN}without_those_simulations_the_folds_widen_the_intervals",
        {f"{NETS}.fold_error": lambda predicted: 0.0},
    ),
    "held_out_error": Departure(
        "MomentNetworks",
        f"{OWN}ripples_that_no_net_learns_count_as_noise",
        {f"{ROUGH}.held_out_error": lambda *_: 0.0},
    ),
    "least_side": Departure(
        "MomentNetworks",
        f"{OWN}with_the_nets_error_measured_each_bound_closes_in",
        {f"{ROUGH}._LEAST_SIDE": 0.0},
    ),
    "wide_secants": Departure(
        "MomentNetworks",
        f"{OWN}ripples_that_the_nets_do_learn_leave_the_standard_error_alone",
        {f"{ROUGH}._SECANT_REACH": 0.01},
    ),
    "rise_under_misfit": Departure(
        "MomentNetworks",
        f"{OWN}under_misfit_the_bounds_close_in_on_the_pseudo_true_value",
        {f"{ROUGH}.discounted_rise": lambda noise: shared.LEAST_RISE},
    ),
    "jacobian_error": Departure(
        "MomentNetworks",
        "test_surrogate_matching.py::"
        "test_nearly_collinear_statistics_do_not_turn_the_nets_error_into_information",
        {f"{NETS}.jacobian_error": lambda S, jacobians: (0.0, 0.0)},
    ),
    "disputed_directions": Departure(
        "MomentNetworks",
        "test_identification.py::test_a_square_and_a_product_are_flagged[estimator1]",
        {"inference.matching.moment_map.MomentMap.fold_margin": 0.0},
    ),
    "feasible_region": Departure(
        "MomentNetworks",
        f"{OWN}nets_give_no_estimate_from_where_they_saw_no_simulation",
        {f"{NETS}.searched_region": lambda *_: None},
    ),
}


def cases(method):
    """Each model, its data, and the estimate and sds that it should give."""
    y = np.array([0.45, -0.1, 0.2, 1.0])
    theta, covariance, _ = known.gls(y, known.NOISE)
    yield "linear", known.linear(), y, theta, np.sqrt(np.diag(covariance))
    y = np.random.default_rng(0).normal(0.5, 1, 100)
    yield "normal", known.normal(), y, *known.normal_posterior(y)
    y = np.asarray(known.ar1().simulate(jax.random.key(0), {"rho": 0.7, "sigma": 1.0}))
    yield "AR(1)", known.ar1(), y, *known.ar1_posterior(y)
    yield "fanning noise", hard.FANNING, [0.5, 0.0], 0, 0.002
    if method == "SMM":
        yield "share", hard.SHARE, hard.SHARE_DATA, hard.SHARE_A, hard.SHARE_SD
        y = hard.waves(0.3) + np.array([2e5, 0, 0, 0])
        yield "ten basins", hard.WAVES, y, 0.3, hard.waves_sd(0.3)


def trials(method):
    """The largest error in an estimate, in true sds, and the largest in an sd."""
    estimator = (
        ss.SMM() if method == "SMM" else ss.MomentNetworks(hidden=(32, 32), folds=3, starts=4)
    )
    errors = {}
    for name, model, data, estimate, sd in cases(method):
        result = quietly(quietly(estimator.fit, model, 4000).infer, data)
        shift, stretch = known.gaps(result, estimate, sd)
        errors[name] = f"{np.abs(shift).max():.2f}, {stretch[np.abs(stretch).argmax()]:+.0%}"
    return errors
