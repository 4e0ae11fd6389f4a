"""The departures of NNE, NPE, NeuralMSM and GPSurrogate, and of the nets and sampler they share."""

import pkgutil
from functools import cache

import hard
import jax
import jax.numpy as jnp
import known
import numpy as np
from known import quietly

import sbi_struct as ss
from departures import Departure
from sbi_struct.networks.heads import Baseline
from sbi_struct.numerics.skew import Skew
from sbi_struct.numerics.warp import Warp

NNE, NPE = "estimators.nne.departures.", "estimators.npe.departures."
MSM, GP = "estimators.neural_msm.", "estimators.gp.departures."
HARD, OWN = "test_hard_models.py::test_", "test_posterior_departures.py::test_"
ROBUST = "test_robust_posteriors.py::test_"
WILD = HARD + "nine_orders_of_magnitude_and_cauchy_tails"


def standardized(x):
    return Warp(x.mean(0), 1e6 * x.std(0), 0 * x[0], 0 * x[0] + 1e-6)


def only_standardized(x):
    from sbi_struct.networks.scaling import fit_scaler

    usual = fit_scaler(x)
    slopes = np.eye(1, usual.slopes.shape[1]).repeat(x.shape[1], 0)
    return usual._replace(
        warp=standardized(x), slopes=slopes, mean=0 * x[0], whitening=np.eye(x.shape[1])
    )


def no_baseline(x, y):
    parts = np.zeros((x.shape[1], y.shape[1])), y.mean(0), y.std(0)
    return Baseline(*map(np.float32, parts))


def no_skew(location, log_scale, lean, tail):
    return Skew(location, log_scale, 0 * lean, 1 + 0 * tail)


def without_own_variance(observed, mean, sampling, own):
    return jax.scipy.stats.multivariate_normal.logpdf(observed, mean, sampling)


def prior_candidates(space, particles, count, rng):
    return space.reference[rng.integers(len(space.reference), size=count)]


DEPARTURES = {
    "normal_scores": Departure(
        "NNE", WILD + "[NNE]", {"inference.screening.fit_scaler": only_standardized}
    ),
    "linear_baseline": Departure(
        "NNE",
        OWN + "a_precise_linear_relation_needs_no_large_net",
        {"inference.amortized.fit_baseline": no_baseline},
    ),
    "skew": Departure(
        "NNE",
        OWN + "a_posterior_against_a_bound_has_the_right_quantiles",
        {"numerics.skew.Skew.from_outputs": no_skew},
    ),
    "capped_loss": Departure(
        "NNE",
        OWN + "a_posterior_without_a_variance_spoils_no_other",
        {NNE + "capped": lambda error, sd: error},
    ),
    "matched_draws": Departure(
        "NNE", OWN + "draws_are_matched_to_the_predicted_mean_and_sd", {NNE + "_MATCHING_ROUNDS": 0}
    ),
    "unmatched_tails": Departure(
        "NNE",
        OWN + "draws_with_cauchy_tails_keep_their_quartiles",
        {NNE + "_MOST_KURTOSIS": np.inf},
    ),
    "shape_near_bounds": Departure(
        "NPE",
        OWN + "few_simulations_give_the_density_of_many_bounded_parameters",
        {
            "networks.mixture.Mixture.shape_near_bounds": lambda net, location: jnp.zeros(
                (*location.shape[:-1], 4, net.size), location.dtype
            )
        },
    ),
    "warm_up": Departure(
        "NPE",
        OWN + "few_simulations_give_the_density_of_many_bounded_parameters",
        {NPE + "warm_up_loss": None},
    ),
    "light_decay": Departure(
        "NPE",
        OWN + "few_simulations_give_a_sharp_posterior_that_is_far_from_linear",
        {"inference.amortized._FAR_FROM_LINEAR": np.inf},
    ),
    "kept_weights": Departure(
        "NPE",
        "test_npe.py::test_a_component_keeps_its_weight_when_the_constraint_cuts_it",
        {NPE + "with_kept_weights": lambda net, *_: net},
    ),
    "plain_scaling": Departure(
        "NPE",
        "test_npe.py::test_many_statistics_are_also_tried_plainly_scaled",
        {NPE + "with_plain_scaling": lambda usual, *_, **__: usual},
    ),
    "learned_likelihood": Departure(
        "NPE",
        "test_learned_likelihood.py::test_few_simulations_give_a_posterior_with_two_modes",
        {"estimators.npe.likelihood._LEAST_GAIN": np.inf},
    ),
    "even_variances": Departure(
        "NeuralMSM",
        OWN + "cue_leans_less_toward_noisy_moments",
        {MSM + "emulator._EVENNESS": 0.0},
    ),
    "bounded_moments": Departure(
        "NeuralMSM",
        OWN + "one_freak_simulation_does_not_swamp_the_emulators_targets",
        {MSM + "departures._FARTHEST": np.inf, MSM + "departures._WIDEST": np.inf},
    ),
    "added_noise": Departure(
        "NeuralMSM",
        OWN + "a_nets_small_errors_do_not_identify_an_idle_parameter",
        {MSM + "departures._ADDED_NOISE": 0.0},
    ),
    "rounding_noise": Departure(
        "NeuralMSM",
        OWN + "a_count_that_does_not_vary_near_the_posterior_still_gives_one",
        {MSM + "departures.rounding_sd": lambda step: 0 * step},
    ),
    "fence": Departure(
        "NeuralMSM",
        OWN + "a_remote_corner_with_noisy_moments_does_not_outweigh_the_mode",
        {MSM + "departures._FENCE": np.inf},
    ),
    "chance_of_working": Departure(
        "NeuralMSM",
        HARD + "failures_remove_their_region_and_a_count_works[NeuralMSM]",
        {MSM + "estimator.feasible_region": lambda *_: None},
    ),
    "independent_moves": Departure(
        "NeuralMSM",
        "test_sampler.py::test_modes_get_their_weights_and_dead_regions_are_avoided_or_reported",
        {"numerics.mcmc._INDEPENDENT_SHARES": (0.0, 0.0)},
    ),
    "jitter": Departure(
        "NNE",
        ROBUST + "a_refined_net_does_not_read_a_solvers_error_as_information",
        {"inference.misfit.jitter._SHARE": 0.0},
    ),
    "least_error": Departure(
        "NNE",
        ROBUST + "a_doubted_model_does_not_lean_on_a_near_exact_relation",
        {"inference.misfit.method.LEAST_ERROR": 0.0},
    ),
    "least_variance": Departure(
        "NNE",
        ROBUST + "under_widespread_misfit_no_statistic_counts_as_almost_exact",
        {"inference.misfit.method.least_variance": lambda *_: 0.0},
    ),
    "doubt": Departure(
        "NNE",
        ROBUST + "where_the_model_fits_the_answer_is_the_plain_one",
        {"inference.misfit.method.weight_on_errors": lambda p_value: 1.0},
    ),
    "even_noise": Departure(
        "GPSurrogate",
        WILD + "[GPSurrogate]",
        {
            GP + "even_noise": lambda design, screen: standardized(
                design.statistics[design.ok][:, screen.kept]
            )
        },
    ),
    "compression": Departure(
        "GPSurrogate",
        OWN + "many_statistics_do_not_make_the_gps_posterior_too_narrow",
        {"estimators.gp.compression.compressed": lambda *_: None},
    ),
    "kept_modes": Departure(
        "GPSurrogate",
        OWN + "compression_is_given_up_where_it_would_blur_two_modes",
        {"estimators.gp.compression._LEAST_TRACKED": 0.0},
    ),
    "own_variance": Departure(
        "GPSurrogate",
        "test_gp.py::test_the_gps_own_uncertainty_widens_the_posterior_and_is_reported",
        {GP + "log_likelihood": without_own_variance},
    ),
    "variance_above_zero": Departure(
        "GPSurrogate",
        OWN + "a_count_that_does_not_vary_at_some_points_keeps_its_variance",
        {GP + "above_zero": lambda variances: variances + 1e-300},
    ),
    "heavy_tail_factor": Departure(
        "GPSurrogate",
        OWN + "the_modelled_variance_is_right_under_heavy_tails",
        {GP + "heavy_tail_factor": lambda variances, *_: np.ones(variances.shape[1])},
    ),
    "local_correlation": Departure(
        "GPSurrogate",
        OWN + "the_noise_correlation_is_that_near_the_posterior",
        {GP + "_POOLED_DEGREES": np.inf},
    ),
    "correlation_floor": Departure(
        "GPSurrogate",
        OWN + "small_errors_of_two_collinear_processes_do_not_pass_for_information",
        {GP + "_RESOLUTION": 0},
    ),
    "posterior_candidates": Departure(
        "GPSurrogate",
        "test_gp.py::test_a_black_box_is_called_sparingly_and_near_the_posterior",
        {GP + "candidates": prior_candidates},
    ),
    "as_if_simulated": Departure(
        "GPSurrogate",
        OWN + "the_points_of_one_round_go_to_different_gaps",
        {GP + "as_if_simulated": lambda joint, *_: 0 * joint[:, 0]},
    ),
    "kernel_prior": Departure(
        "GPSurrogate",
        OWN + "processes_on_a_small_design_know_their_own_errors",
        {"numerics.gaussian_process._PRIOR_SDS": (1e9, 1e9, 1e9)},
    ),
}
# These act in `infer` alone, so their trials share the usual fits.
IN_INFER = """matched_draws unmatched_tails fence independent_moves
own_variance local_correlation correlation_floor posterior_candidates
jitter least_error least_variance doubt"""
_fits = {}


def from_the_prior(name):
    model, exact = getattr(known, name)(), getattr(known, f"{name}_posterior")
    truths = model.space.values_of(model.space.draw(3, 1, "trials"))
    data = [
        np.asarray(model.simulate(jax.random.key(i), model.space.layout.split(p)))
        for i, p in enumerate(truths)
    ]
    return hard.Case(model, [(y, *exact(y)) for y in data])


@cache
def cases():
    return {
        "Normal": from_the_prior("normal"),
        "AR(1)": from_the_prior("ar1"),
        "Wild": hard.wild_statistics(),
        "Failing": hard.failing_count(),
        "Idle": hard.ordered_and_idle(),
        "Sum": hard.only_a_sum(),
    }


def trials(method):
    """The worst error in a posterior mean, in sds, and in a posterior sd."""
    off = {
        name
        for name, one in DEPARTURES.items()
        if all(pkgutil.resolve_name(f"sbi_struct.{k}") is value for k, value in one.off.items())
    }
    fits, errors = _fits.setdefault(method, {}) if off <= set(IN_INFER.split()) else {}, {}
    budget = 5000 if method == "NPE" else known.SMALL_BUDGETS[method]  # few, for the warm-up
    options = {"steps": 1000, "ensemble": 1} if method == "NPE" else {}
    for case, (model, posteriors) in cases().items():
        if case not in fits:
            fits[case] = quietly(getattr(ss, method)(**options).fit, model, budget)
        gaps = [
            known.gaps(quietly(fits[case].infer, y, verify=False), *exact)
            for y, *exact in posteriors
        ]
        shift, stretch = np.abs(gaps).max((0, 2))
        errors[case] = f"{shift:.2f}, {stretch:.0%}"
    return errors
