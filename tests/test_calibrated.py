"""Calibrated fits, against the exact confidence sets of small models."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import weak
from codes import codes, warning, warns
from known import mentions, normal, quietly
from numpy.testing import assert_allclose
from scipy import stats
from stored import FAILING, FOLDER, MODEL

import sbi_struct as ss

SMALL = {"hidden": (32, 32), "steps": 1000, "ensemble": 1}


def ends(result, level):
    return result.summary(level)[["lower", "upper"]].to_numpy(copy=True)


@pytest.fixture(scope="module")
def plain():
    return quietly(ss.NNE(**SMALL).fit, MODEL, 20_000)


@pytest.fixture(scope="module")
def bounded(plain):
    return plain.calibrated(40_000, progress=False)


@pytest.fixture(scope="module")
def small_sample():
    return quietly(ss.NNE(**SMALL).fit, normal(n=8), 30_000).calibrated(60_000, progress=False)


@pytest.mark.parametrize("mean", [-1.05, -0.9, 0.0, 0.4, 0.95])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_bounded_mean_has_the_usual_interval_cut_at_its_bounds(bounded, mean, level):
    exact = np.clip(stats.norm.interval(level, mean, 0.1), -1, 1)
    assert_allclose(ends(quietly(bounded.infer, [mean, mean]), level)[0], exact, atol=0.025)


@pytest.mark.slow
def test_on_a_bound_the_set_covers_where_the_posterior_never_does(plain, bounded):
    assert quietly(ss.coverage, plain, {"a": 1.0}, 100).table["coverage_90"].item() == 0
    table = quietly(
        ss.coverage, bounded, [{"a": 1.0}, {"a": -0.97}, {"a": 0.2}], 400, verify=False
    ).table
    assert (table["verdict"] == "ok").all()
    assert 0.864 < table["coverage_90"].iloc[2] < 0.932


def test_calibrating_changes_only_the_intervals_of_a_new_fit(plain, bounded):
    before, after = (fit.infer([0.2, 0.4]) for fit in (plain, bounded))
    assert np.array_equal(before.draws["a"], after.draws["a"])
    assert list(before.summary()) == ["estimate", "sd", "lower", "upper"] and not plain.warnings
    assert after.summary()["shape"].item() == "interval" and "calibrated" in repr(after)
    assert after.to_arviz()["constant_data"]["upper"].item() == ends(after, 0.95)[0, 1]
    with pytest.raises(ValueError, match=r"no test.*fit.calibrated\(\)"):
        before.test({"a": 0})


def test_a_p_value_is_the_normal_one_and_agrees_with_the_set(bounded):
    result = bounded.infer([0.2, 0.4])
    for z in (-2, -1, 0.5, 1.5):
        assert result.test({"a": 0.3 + 0.1 * z}) == pytest.approx(
            2 * stats.norm.sf(abs(z)), abs=0.04
        )
    assert [result.test({"a": end}) for end in ends(result, 0.9)[0]] == pytest.approx([0.1, 0.1])


def test_data_far_beyond_a_bound_leave_at_most_a_sliver_and_a_warning(bounded):
    result = quietly(bounded.infer, [1.3, 1.3])
    assert (result.confidence_set("a")["lower"] > 0.95).all()
    assert "probably misses the true value" in warning(result, "prior-edge")


def test_a_mean_with_an_unknown_sd_has_students_interval(small_sample):
    y = np.array([0.3, -0.8, 1.1, 0.2, -0.4, 0.9, 0.5, -1.0])
    found = ends(quietly(small_sample.infer, y), 0.9)
    student = stats.t.interval(0.9, 7, y.mean(), stats.sem(y))
    chi_square = np.sqrt(8 * y.var() / stats.chi2.ppf([0.95, 0.05], 7))
    for own, exact in zip(found, (student, chi_square), strict=True):
        assert_allclose(own, exact, atol=0.15 * np.ptp(exact))


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(0.0, 1.0), (1.95, 2.9), (-2.0, 0.25)])
def test_each_set_and_the_joint_region_cover(small_sample, truth):
    truth = dict(zip(["mu", "sigma"], truth, strict=True))
    study = quietly(ss.coverage, small_sample, truth, 300, verify=False)
    assert (study.table["verdict"] == "ok").all()
    results = quietly(small_sample.infer_many, statistics=study.statistics[:150], verify=False)
    held = sum(result.test(truth) > 0.2 for result in results)
    assert stats.binomtest(held, 150, 0.8).pvalue > 0.005


def test_a_region_holds_the_p_values_of_its_points(small_sample, tmp_path):
    result = quietly(small_sample.infer, statistics={"mean": 0.2, "sd": 0.7})
    region = result.region("sigma", "mu", points=9)
    assert_allclose(region, result.region("mu", "sigma", points=9).T, atol=1e-6)
    point = {"sigma": region.index[2], "mu": region.columns[4]}
    assert region.iloc[2, 4] == pytest.approx(result.test(point), abs=1e-6)
    axis = ss.plots.region(result, "mu", "sigma", levels=[0.9]).axes[0]
    (outline,) = axis.collections[0].get_paths()
    assert outline.contains_point((0.2, 0.75)) and not outline.contains_point((1.2, 0.6))
    ss.report(result, tmp_path / "report.html")
    assert "The p-value of each value" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_sign_that_is_not_identified_and_an_idle_parameter():
    model = ss.Model(
        {"a": dist.Uniform(-1, 1), "idle": dist.Normal(0, 1)},
        lambda key, p: jnp.abs(p["a"]) + 0.05 * jax.random.normal(key),
        lambda y: {"y": y},
    )
    fit = quietly(quietly(ss.NPE(**SMALL).fit, model, 20_000).calibrated, 40_000)
    result = quietly(fit.infer, 0.6)
    assert result.summary()["shape"].tolist() == ["disconnected", "whole range"]
    assert min(result.test({"a": a}) for a in (-0.65, -0.55, 0.55, 0.65)) > 0.05
    assert max(result.test({"a": a}) for a in (-0.9, -0.3, 0.3, 0.9)) < 0.05
    assert result.confidence_set("idle").to_numpy().tolist() == [[-np.inf, np.inf]]
    assert mentions(result.warnings, "'a' is disconnected") and mentions(result.warnings, "whole")
    assert len(ss.plots.p_values(result).axes) == len(ss.plots.posteriors(result).axes) == 2


def test_a_file_gives_the_same_sets_with_or_without_the_model(small_sample, tmp_path):
    small_sample.save(tmp_path / "fit")
    given = {"statistics": {"mean": 0.2, "sd": 0.7}, "verify": False}
    first = quietly(small_sample.infer, **given)
    for model in (small_sample.model, None):
        again = quietly(ss.load(tmp_path / "fit", model).infer, **given)
        pd.testing.assert_frame_equal(again.summary(), first.summary())
        assert again.test({"mu": 0, "sigma": 1}) == first.test({"mu": 0, "sigma": 1})


@pytest.mark.parametrize("name", ["NNE", "SMM"])
def test_the_stored_calibrated_fits_open(name, tmp_path):
    fit = ss.load(shutil.copy(FOLDER / f"calibrated-1-{name}.zip", tmp_path), MODEL)
    assert_allclose(ends(fit.infer([0.2, 0.4], progress=False), 0.95), [[0.104, 0.496]], atol=0.025)


def test_too_few_simulations_are_warned_of_in_every_result(plain):
    with warns("calibration-short", "rest on 1,000 simulations"):
        fit = plain.calibrated(1000, progress=False)
    assert "calibration-short" in codes(quietly(fit.infer, [0.2, 0.4]))


def test_bad_requests_name_their_remedy(plain, bounded):
    result = bounded.infer([0.2, 0.4])
    counted = ss.Model({"a": dist.DiscreteUniform(0, 1)}, MODEL.simulate, MODEL.summarize)
    calls = {
        "at least 1,?000": lambda: plain.calibrated(10),
        "test must be": lambda: plain.calibrated(test="wald"),
        "needs a moment criterion": lambda: plain.calibrated(test="S"),
        "another seed": lambda: plain.calibrated(quietly(ss.simulate, MODEL, 2000)),
        "tolerance or untargeted": ss.load(FOLDER / "robust-1-NNE.zip", MODEL).calibrated,
        "model.fix": quietly(
            ss.NNE(hidden=(4,), steps=40, ensemble=1).fit, counted, 200
        ).calibrated,
        "Pass fresh runs": ss.load(FOLDER / "fit-1-NNE.zip").calibrated,
        "S test takes one": lambda: bounded.infer([0, 0], covariance=np.eye(2)),
        "Choose from 'a'": lambda: result.test({"b": 0}),
        "from -1 to 1": lambda: result.test({"a": 1.5}),
        "got nan": lambda: result.test({"a": np.nan}),
        "one value each": lambda: result.test({}),
        "two different": lambda: result.region("a", "a"),
    }
    for words, call in calls.items():
        with pytest.raises((ValueError, ss.ModelError, ss.DataError), match=words):
            call()


def test_a_function_of_a_calibrated_result_says_that_it_is_not(bounded):
    with pytest.warns(ss.InferenceWarning, match="not calibrated"):
        ss.counterfactual(bounded.infer([0.2, 0.4]), lambda key, p: 2 * p["a"], 20)


@pytest.mark.slow
def test_the_map_finds_the_bounds_and_clears_the_calibrated_fit(plain, bounded, tmp_path):
    found = ss.coverage_map(plain, replications=2000, verify=False, progress=False)
    row, (low, high) = found.table.loc["a"], found.boxes.loc["a", "a"]
    assert row["verdict"] == "too low" and (low > 0.85 or high < -0.85)
    # The exact posterior is a truncated normal, whose coverage in that region is simulated here.
    rng, edge = np.random.default_rng(0), min(abs(low), abs(high))
    y = (a := rng.uniform(edge, 1, 20_000)) + 0.1 * rng.standard_normal(20_000)
    exact = np.mean(np.abs(stats.norm.cdf(a, y, 0.1) / stats.norm.cdf(1, y, 0.1) - 0.5) < 0.45)
    assert row["region_coverage"] == pytest.approx(exact, abs=3 * 0.5 / row["answered"] ** 0.5)
    assert row["coverage"] == pytest.approx(0.9, abs=0.02)
    ss.report(found, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Coverage over the prior" in page and "Use fit.calibrated()" in page
    assert not ss.coverage_map(bounded, replications=2000, progress=False).alarms()


@pytest.mark.slow
def test_the_map_finds_a_region_in_the_other_parameters():
    def simulate(key, p):
        return jnp.stack([p["a"], p["b"], p["c"]]) + 0.02 * jax.random.normal(key, (3,))

    class Overconfident(ss.Estimator):
        def train(self, model, simulations, rng):
            return None

        def estimate(self, model, trained, observed, rng):
            y = pd.Series(observed.to_numpy(), list("abc"))
            sd = [0.005 if y["b"] > 0.7 and y["c"] < 0.4 else 0.02, 0.02, 0.02]
            return y, pd.DataFrame(np.diag(sd) ** 2, y.index, y.index)

    model = ss.Model(dict.fromkeys("abc", dist.Uniform(0, 1)), simulate, lambda y: {"y": y})
    found = quietly(
        ss.coverage_map, quietly(Overconfident().fit, model, 200), 0.9, 3000, verify=False
    )
    assert found.table["verdict"].tolist() == ["too low", "ok", "ok"]
    assert_allclose(found.boxes.loc["a"].clip(0, 1), [[0.7, 1], [0, 0.4]], atol=0.12)
    assert ss.plots.coverage_map(found, "a").axes[0].get_xlabel() == "True b"


@pytest.mark.slow
def test_near_a_unit_root_the_sets_are_those_of_andrews():
    fit = ss.NNE().fit(weak.near_unit_root(), progress=False).calibrated(progress=False)
    estimates = np.linspace(0.8, 0.98, 10)
    results = quietly(fit.infer_many, statistics=pd.DataFrame({"least_squares": estimates}))
    found = np.vstack([ends(result, 0.9) for result in results])
    assert_allclose(found, weak.andrews_intervals(estimates, 0.9), atol=0.01)  # a fifth of an sd
    assert quietly(ss.coverage, fit, {"alpha": 1.0}, verify=False).table["verdict"].item() == "ok"


@pytest.mark.slow
def test_a_weak_instrument_is_covered_and_a_far_corner_only_by_the_strict_test(trained_once):
    plain = quietly(ss.NNE().fit, weak.weak_instrument(), 100_000)
    usual, strict = (quietly(plain.calibrated, 100_000, strict=one) for one in (False, True))
    truth = {"beta": 0.0, "pi": 0.0, "rho": 0.8, "sigma": 1.8}
    assert quietly(ss.coverage, plain, truth, 200).table["coverage_90"].min() < 0.7
    assert quietly(ss.coverage, usual, truth, verify=False).table["coverage_90"].min() >= 0.864
    corner = {"beta": -1.9, "pi": 0.0, "rho": 0.94, "sigma": 1.95}
    study = quietly(ss.coverage, strict, corner, 200, verify=False)
    assert (study.table["coverage_90"] >= study.bands["lower_90"]).all()
    for narrow, wide in zip(
        *(
            quietly(fit.infer_many, statistics=study.statistics[:30], verify=False)
            for fit in (usual, strict)
        ),
        strict=True,
    ):
        own, other = (np.diff(ends(result, 0.95))[:, 0] for result in (narrow, wide))
        assert not (other < own - 1e-9).any()
        assert ("far-corner" in codes(narrow)) == (other > 1.5 * own).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NPE-flow", "NeuralMSM", "MomentNetworks", "GPSurrogate"])
def test_every_estimator_can_be_calibrated_and_saved(name, tmp_path):
    fit = ss.load(FOLDER / f"fit-1-{name}.zip", MODEL)
    if name == "GPSurrogate":
        with pytest.raises(ValueError, match="If you can afford them"):
            fit.calibrated()
    fit.calibrated(40_000, progress=False).save(tmp_path / "fit")
    result = quietly(ss.load(tmp_path / "fit", MODEL).infer, [0.9, 1.0])
    assert_allclose(ends(result, 0.95), [[0.754, 1]], atol=0.025)


@pytest.mark.slow
def test_a_fit_stays_calibrated_without_a_statistic_and_when_refined(plain):
    fit = plain.calibrated(quietly(ss.simulate, MODEL, 30_000, 1), progress=False)
    result = quietly(quietly(fit.without, "y[1]").infer, statistics={"y": [0.95, np.nan]})
    assert_allclose(ends(result, 0.9), [[0.95 - 1.645 * 0.1 * 2**0.5, 1]], atol=0.035)
    with warns("refined-fit"):
        refined = fit.refine([0.9, 1.0], 20_000, progress=False)
    assert_allclose(ends(quietly(refined.infer, [0.9, 1.0]), 0.9), [[0.786, 1]], atol=0.025)


@pytest.mark.slow
def test_values_at_which_simulations_fail_are_left_out_of_the_set():
    fit = quietly(quietly(ss.NNE(**SMALL).fit, FAILING, 20_000).calibrated, 40_000)
    assert_allclose(ends(quietly(fit.infer, [0.4, 0.5]), 0.9), [[0.286, 0.5]], atol=0.04)


@pytest.mark.slow
def test_joint_and_unbounded_priors_in_any_units_with_a_nuisance():
    def simulate(key, p):
        e = jax.random.normal(key, (4,))
        logs = jnp.stack([jnp.log(p["size"] / 1e6), p["shift"] * 1e4])
        return jnp.concatenate([p["w"][:2] + 0.03 * e[:2], logs + 0.1 * e[2:]])

    prior = {"w": dist.Dirichlet(np.ones(3)), "size": dist.LogNormal(np.log(1e6), 1)}
    model = ss.Model(prior | {"shift": dist.Normal(0, 1e-4)}, simulate, lambda y: {"y": y})
    fit = quietly(ss.NNE(parameters=["w", "size"], **SMALL).fit, model, 20_000)
    found = ends(quietly(quietly(fit.calibrated, 120_000).infer, [0.3, 0.3, 1.0, 0.5]), 0.9)
    found[3] = np.log(found[3] / 1e6)
    sds = np.array([[0.03], [0.03], [0.03 * 2**0.5], [0.1]])
    assert_allclose((found - [[0.3], [0.3], [0.4], [1]]) / sds, [[-1.695, 1.695]] * 4, atol=0.3)
