"""`ss.estimate`, and the verification that `infer` shares with it."""

import gc
import weakref
from dataclasses import replace

import exact
import hard
import jax
import jax.numpy as jnp
import known
import new_keynesian
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from codes import codes, warning
from hypothesis import given, settings
from hypothesis import strategies as st
from known import assert_close, gaps, mentions, quietly
from numpy.testing import assert_allclose
from stored import FOLDER, MODEL

import sbi_struct as ss
from sbi_struct.inference.local.likelihood import Method, Neighbourhood
from sbi_struct.inference.local.sample import Sample
from sbi_struct.inference.warnings import prior_warnings
from sbi_struct.results.answer import Answer

Y = np.array([0.45, -0.1, 0.2, 1.0])
QUICK = "vague", "two_modes"


def linear_posterior(y, covariance):
    """Of `known.linear`, whose bounds are far from it."""
    weighted = np.linalg.solve(covariance, known.LOADINGS)
    variance = np.linalg.inv(known.LOADINGS.T @ weighted + np.diag([0, 1]))
    return variance @ weighted.T @ y, np.sqrt(np.diag(variance))


def counted(calls):
    def simulate(rng, p):
        calls.append(p["a"])
        return p["a"] + 0.1 * rng.standard_normal(2)

    return ss.BlackBoxModel({"a": dist.Normal(0, 10)}, simulate, lambda y: {"y": y}, workers=0)


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in exact.PROBLEMS]
)
def test_the_default_gives_the_exact_posterior_and_knows_its_error(name):
    problem = exact.PROBLEMS[name]()
    result = quietly(ss.estimate, problem.model, y := problem.data())
    assert_close(result, *(posterior := problem.posterior(y)))
    assert np.mean(np.abs(gaps(result, *posterior)[0]) > 3 * result.error) <= 0.05
    assert result.error.max() < 0.1
    assert result.simulations <= 20_000 or name not in exact.PAPER_SIZED


@pytest.mark.parametrize("case", [hard.wild_statistics, hard.failing_count, hard.ordered_and_idle])
@pytest.mark.slow
def test_wild_statistics_failures_counts_and_constraints(case):
    model, posteriors = case()
    for y, mean, sd in posteriors:
        assert_close(quietly(ss.estimate, model, y), mean, sd)


@pytest.mark.parametrize("count", [0, 2])
def test_a_rare_count_has_its_exact_likelihood(count):
    model = ss.Model(
        {"p": dist.Uniform(0, 1)},
        lambda key, p: jax.random.bernoulli(key, p["p"], (50,)) * 1.0,
        lambda y: {"count": y.sum()},
    )
    beta = scipy.stats.beta(1 + count, 51 - count)
    assert_close(quietly(ss.estimate, model, np.arange(50) < count), beta.mean(), beta.std())


@pytest.mark.slow
def test_a_discrete_parameter_has_its_probabilities():
    model = ss.Model(
        {"firms": dist.DiscreteUniform(1, 6), "cost": dist.Normal(0, 0.1)},
        lambda key, p: (
            jnp.stack([1 / p["firms"] + p["cost"], p["cost"]]) + 0.05 * jax.random.normal(key, (2,))
        ),
        lambda y: {"y": y},
    )
    y, noise = np.array([0.3, 0.02]), 0.0025 * np.eye(2) + 0.01
    odds = np.array(
        [scipy.stats.multivariate_normal.pdf(y, [1 / k, 0], noise) for k in range(1, 7)]
    )
    assert_allclose(
        quietly(ss.estimate, model, y).probabilities("firms"), odds / odds.sum(), atol=0.04
    )


def test_statistics_with_a_covariance_need_no_noise_in_the_simulator():
    covariance = np.diag([0.04, 0.01, 0.02, 0.09])
    noiseless = replace(known.linear(), simulate=lambda key, p: known.linear_mean(p))
    for model in known.linear(), noiseless:
        result = ss.estimate(model, statistics={"y": Y}, covariance=covariance, progress=False)
        assert_close(result, *linear_posterior(Y, covariance))
    with pytest.raises(ss.ModelError, match="ignores its key"):
        ss.estimate(noiseless, Y)


@settings(max_examples=5)
@given(st.floats(-6, 6), st.integers(0, 100))
def test_units_and_seeds_do_not_matter(log_unit, seed):
    unit = 10.0**log_unit
    model = ss.BlackBoxModel(
        {"a": dist.Normal(0, 50 * unit)},
        lambda rng, p: p["a"] / unit + rng.standard_normal(2),
        lambda y: {"y": y / unit},
        workers=0,
    )
    result = quietly(ss.estimate, model, [20.0, 21.0], simulations=3000, seed=seed)
    assert_close(result, 20.5 * unit / 1.0002, unit * 0.5**0.5)


@pytest.mark.parametrize("budget", [200, 1000])
def test_a_budget_is_kept_and_what_it_leaves_is_in_the_intervals(budget):
    model, errors = counted(calls := []), []
    for seed in range(12):
        calls.clear()
        result = quietly(ss.estimate, model, [3.0, 3.1], simulations=budget, seed=seed)
        assert result.simulations <= len(calls) <= min(budget, result.simulations + 4)
        errors.append(gaps(result, 3.05, 0.005**0.5)[0] / result.error)
    assert result.error.item() > 1 / budget**0.5 and np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.mark.slow
def test_a_large_error_widens_the_intervals_and_says_so():
    problem = exact.logit()
    result = quietly(ss.estimate, problem.model, y := problem.data(), simulations=800)
    mean, _ = problem.posterior(y)
    table = result.summary()
    assert "numerical-error" in codes(result)
    assert np.mean((table["lower"] < mean) & (mean < table["upper"])) >= 0.9


def test_a_search_that_runs_out_far_from_the_posterior_is_refused():
    problem = exact.earnings()  # where the emulator of 200 simulations is 25 to 50 sds off
    with pytest.raises(ss.DataError, match="ran out before"):
        ss.estimate(problem.model, problem.data(), simulations=200, progress=False)


@pytest.mark.slow
def test_a_black_box_with_five_parameters_needs_2000_calls():
    problem = exact.black_box()
    result = ss.estimate(problem.model, y := problem.data(), simulations=2000, progress=False)
    assert np.abs(gaps(result, *problem.posterior(y))[0]).max() < 0.25


def test_a_store_repeats_an_estimate_without_simulating(tmp_path):
    model, calls = counted(calls := []), calls
    first = quietly(ss.estimate, model, [3.0, 3.1], simulations=1500, store=tmp_path / "store")
    calls.clear()
    again = quietly(ss.estimate, model, [3.0, 3.1], simulations=1500, store=tmp_path / "store")
    assert again.summary().equals(first.summary()) and again.simulations == first.simulations
    assert len(calls) < 60  # trials, and 32 rows made again, which show that it is the same model


def test_a_point_estimator_just_runs_and_states_its_error():
    result = ss.estimate(known.linear(), Y, ss.SMM(replicates=24), progress=False)
    assert result.summary().equals(
        quietly(quietly(ss.SMM(replicates=24).fit, known.linear()).infer, Y).summary()
    )
    assert_allclose(result.error, 0.2, rtol=0.01)  # the root of 1 / (1 + replicates)
    assert result.simulations > 4096
    with pytest.raises(ValueError, match="needs more than the 496 simulations"):
        ss.estimate(known.linear(), Y, ss.SMM(), simulations=500, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", known.POSTERIORS)
def test_each_method_is_trained_near_the_data(name):
    problem = exact.vague()
    result = quietly(ss.estimate, problem.model, y := problem.data(), getattr(ss, name)())
    assert_close(result, *problem.posterior(y))
    assert result.method.startswith(name)
    assert result.diagnostics["verification"]["shift"].abs().max() < 0.5  # the method's own


def test_bad_requests_name_their_remedy():
    for options, error, words in [
        ({"estimator": ss.NNE}, TypeError, "Call it first"),
        ({"estimator": ss.NNE(), "robust": False}, ValueError, r"NNE\(robust=...\)"),
        ({"simulations": 10}, ValueError, "simulations"),
        ({"simulations": quietly(ss.simulate, MODEL, 60)}, ValueError, "must be a count"),
    ]:
        with pytest.raises(error, match=words):
            ss.estimate(MODEL, [0.2, 0.4], **options)
    with pytest.raises(ss.ModelError, match="no simulator"):
        ss.estimate(ss.Model(MODEL.prior), statistics={"y": [0.2, 0.4]})


def test_a_result_has_a_density_and_keeps_no_simulations_alive(monkeypatch):
    made, plain = [], Neighbourhood.__post_init__
    monkeypatch.setattr(
        Neighbourhood, "__post_init__", lambda near: made.append(weakref.ref(near)) or plain(near)
    )
    gc.disable()
    try:
        result = ss.estimate(MODEL, [0.2, 0.4], progress=False)
        assert made and not any(one() for one in made)
    finally:
        gc.enable()
    a = np.array([0.2, 0.3, 0.45])
    assert_allclose(result.log_prob({"a": a}), scipy.stats.norm.logpdf(a, 0.3, 0.1), atol=0.08)


@pytest.fixture(scope="module")
def over_a_vague_prior():
    problem = exact.vague()
    fit = quietly(ss.NNE(ensemble=1, steps=1000).fit, problem.model, 20_000)
    return fit, (y := problem.data()), problem.posterior(y)


def test_infer_goes_on_where_the_net_is_off(over_a_vague_prior):
    fit, y, posterior = over_a_vague_prior
    alone, verified = quietly(fit.infer, y, verify=False), fit.infer(y, progress=False)
    assert gaps(alone, *posterior)[1].max() > 5 and alone.error.isna().all()
    assert alone.simulations == 20_000 < verified.simulations <= 40_000
    assert_close(verified, *posterior)
    assert mentions(verified.notes(), "the fit alone missed")


def test_without_a_simulator_an_unsupported_answer_is_refused(over_a_vague_prior, tmp_path):
    fit, y, _ = over_a_vague_prior
    fit.save(tmp_path / "fit")
    statistics = quietly(fit.infer, y, verify=False).statistics
    with pytest.raises(ss.DataError, match=r"cannot support an answer.*with its simulator"):
        ss.load(tmp_path / "fit").infer(statistics=statistics)


@pytest.mark.slow
def test_a_net_that_is_right_keeps_its_own_draws():
    fit = quietly(ss.NNE(ensemble=1).fit, hard.located(), 60_000)
    kept = 0
    for y in np.linspace(-0.5, 0.5, 5):
        result = fit.infer(y, progress=False)
        assert_close(result, y, 0.1)
        kept += np.array_equal(result.draws["a"], fit.infer(y, verify=False).draws["a"])
    assert kept >= 3


@pytest.mark.slow
def test_the_gap_between_two_modes_is_emptied():
    problem = exact.two_modes()
    fit = quietly(ss.NNE(ensemble=1, steps=1000).fit, problem.model, 20_000)
    alone, verified = (quietly(fit.infer, problem.data(), verify=v) for v in (False, True))
    assert (
        np.mean(abs(alone.draws["a"]) < 0.8) > 0.1 and np.mean(abs(verified.draws["a"]) < 0.8) == 0
    )


@pytest.mark.slow
def test_parameters_that_show_only_in_the_noise_get_a_net():
    def simulate(key, p):
        u, v = jax.random.normal(key, (2, 4))
        return p["s"] ** 2 * jnp.stack([u, jnp.tanh(p["r"]) * u + v / jnp.cosh(p["r"])], 1)

    prior = {"s": dist.Uniform(np.full(2, -3.0), 3), "r": dist.Uniform(-3, 3)}
    model = ss.Model(prior, simulate, lambda y: {"y": y})
    y = np.asarray(simulate(jax.random.key(0), {"s": np.array([1.0, 1.5]), "r": 1.0}))
    draws = np.random.default_rng(0).uniform(-3, 3, (1_000_000, 3))
    (u, mixed), r = y.T[:, None] / draws.T[:2, :, None] ** 2, draws[:, 2:]
    squares = u**2 + ((mixed - np.tanh(r) * u) * np.cosh(r)) ** 2
    weights = np.exp(-squares.sum(1) / 2) * (np.cosh(r[:, 0]) / draws[:, :2].prod(1) ** 2) ** 4
    mean = np.average(draws, 0, weights)
    fit = quietly(ss.NPE().fit, model, 12_000)
    alone, verified = (quietly(fit.infer, y, verify=v) for v in (False, True))
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    before, after = (np.abs(gaps(one, mean, sd)[0]) for one in (alone, verified))
    assert after.max() < before.max() / 2 and (after < 3 * verified.error).all()


def test_the_simulations_show_which_of_two_likelihoods_is_the_better():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((1000, 1)).repeat(2, 0)
    y = z + 0.3 * rng.standard_t(1, (2000, 13))  # in which no linear summary is of use
    space = ss.Model({"a": dist.Normal()}).space
    near = Neighbourhood(space, Sample(z, y), np.ones(2000, bool), Method(), False)
    assert near.is_beaten_by(lambda y, z: scipy.stats.cauchy.logpdf(y, z, 0.3).sum(1))
    assert not near.is_beaten_by(lambda y, z: scipy.stats.cauchy.logpdf(y, z + 1, 0.3).sum(1))


@pytest.mark.slow
def test_a_study_shares_its_simulations_and_agrees_with_infer(over_a_vague_prior, monkeypatch):
    fit, rows, plain = over_a_vague_prior[0], [], ss.Model.run_batch
    monkeypatch.setattr(
        ss.Model,
        "run_batch",
        lambda model, *batch: rows.append(len(batch[0])) or plain(model, *batch),
    )
    study = quietly(ss.coverage, fit, exact.vague().truth, 100)
    assert sum(rows) < 100 * 1500 and (study.table["verdict"] == "ok").all()
    again = quietly(fit.infer, statistics=study.statistics.loc[70], seed=study.seeds[70]).summary()
    assert_allclose((study.estimates.loc[70] - again["estimate"]) / again["sd"], 0, atol=0.15)


@pytest.mark.parametrize("name", ["NNE", "NeuralMSM"])
def test_a_file_of_format_2_verifies_by_the_simulations_that_it_kept(name):
    result = ss.load(FOLDER / f"fit-2-{name}.zip").infer(statistics={"y": [0.2, 0.4]})
    known.assert_close(result, 0.3, 0.1)
    assert result.error.item() < 0.2 and result.p_value == pytest.approx(0.317, abs=0.06)
    assert mentions(result.notes(), "kept simulations")


@pytest.mark.slow
def test_us_data_rejects_the_new_keynesian_model_and_its_own_data_does_not():
    model = new_keynesian.model()
    result = quietly(ss.estimate, model, new_keynesian.us_data())
    assert result.p_value < 0.002 and "misfit" in codes(result)
    own = model.simulate(jax.random.key(0), result.summary()["estimate"].to_dict())
    assert quietly(ss.estimate, model, own, simulations=8000).p_value > 0.02


def warnings_for(prior, draws):
    space = ss.Model({"a": prior}).space
    return prior_warnings(space, Answer.from_z(space, space.z_of_rows(draws[None, :, None])))


def test_messages_about_the_prior_are_true():
    rng = np.random.default_rng(0)
    assert not warnings_for(dist.Uniform(0, 1000), rng.normal(0.5, 0.01, 4000))
    (far,) = warnings_for(dist.Gamma(16, 8), rng.normal(4.5, 0.2, 4000))
    assert "far in the upper tail" in far and "edge" not in far
    for share, as_wide in (0.1, False), (0.99, True):
        found = warnings_for(dist.Uniform(0, 1), rng.uniform(0, share, 4000))
        assert ("not-identified" in codes(found)) == as_wide
    piled = warnings_for(dist.Uniform(0, 1), rng.exponential(0.02, 4000))
    assert "lower edge of its prior" in warning(piled, "prior-edge")


@pytest.mark.slow
def test_a_refined_fit_refuses_a_posterior_that_its_region_cuts_off():
    model = ss.Model(
        {"a": dist.Uniform(-20, 20)},
        lambda key, p: p["a"] + jax.random.normal(key),
        lambda y: {"y": y},
    )
    refined = quietly(quietly(ss.NNE(steps=300).fit, model, 2000).refine, 0.0)
    assert quietly(refined.infer, 1.0).summary().loc["a", "estimate"] == pytest.approx(1, abs=0.15)
    with pytest.raises(ss.DataError, match="'a' reaches the edge of the region"):
        quietly(refined.infer, 4.5)


def test_a_search_that_stops_short_has_the_step_that_is_left_in_its_interval(monkeypatch):
    model = ss.BlackBoxModel(
        {"a": dist.Uniform(-4, 4)},
        lambda rng, p: p["a"] + p["a"] ** 3 + 1e-6 * rng.normal(),
        lambda y: {"y": y},
        workers=0,
    )
    monkeypatch.setattr("sbi_struct.numerics.least_squares._MOST_STEPS", 0)
    result = quietly(quietly(ss.SMM(starts=1).fit, model).infer, 2.0)  # which a = 1 gives
    row = result.summary().loc["a"]
    assert abs(row["estimate"] - 1) > 1e-4 and row["lower"] < 1 < row["upper"]
    assert "not-converged" in codes(result) and result.error["a"] > 0.9
