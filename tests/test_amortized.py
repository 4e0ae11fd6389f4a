import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from codes import codes, warns
from known import assert_close, mentions, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sbi_struct as ss

pytestmark = pytest.mark.slow

# Only the sum is seen, so that given the data `a` is normal with 5/6 of its prior variance gone.
SUM = ss.Model(
    {"noise": dist.Normal(0, 0.4), "a": dist.Normal(0, 1)},
    lambda key, p: p["a"] + p["noise"] + 0.2 * jax.random.normal(key, (1,)),
    lambda y: {"y": y[0]},
)
MEAN, SD = 0.6 / 1.2, (1 - 1 / 1.2) ** 0.5
SMALL = {"hidden": (16,), "steps": 600}


@pytest.fixture(scope="module", params=[ss.NNE, ss.NPE])
def fit(request):
    options = request.param(parameters=["a"], ensemble=2, drop=lambda s: s["y"] > 1.5, **SMALL)
    return options.fit(SUM, 20_000, progress=False)


def test_a_subset_has_its_marginal_posterior_in_every_study(fit):
    result = fit.infer([0.6])
    assert list(result.draws) == ["a"] and "2 nets" in result.method
    assert_close(result, [MEAN], [SD])
    study = quietly(ss.coverage, fit, {"a": 0.0, "noise": 0.3}, 100)
    assert study.table.loc["a", "bias"] == pytest.approx(0.3 / 1.2, abs=0.07)
    assert list(quietly(ss.calibration, fit, 50).table.index) == ["a"]
    with pytest.raises(ValueError, match="needs draws of 'noise' too"):
        ss.predictive_check(result)


def test_dropping_corners_leaves_other_posteriors_and_the_net_alone_refuses_the_corner(fit):
    assert f"{fit.screen.simulations / 20_000:.2f}" == f"{scipy.stats.norm.cdf(1.5 / 1.2**0.5):.2f}"
    assert_close(fit.infer([1.2]), [1.0], [SD])
    with pytest.raises(ss.DataError, match="meet the rule in drop"):
        fit.infer([1.51], verify=False)
    assert_close(quietly(fit.infer, [1.8]), [1.5], [SD])


def test_many_datasets_give_what_each_gives_alone(fit):
    datasets = {"b": [0.6], "far": [1.6], "a": [-1]}
    with warns("several-results", "1 of 3 results have warnings: 'far'"):
        fit.infer_many(datasets, progress=False, verify=False)
    many = quietly(fit.infer_many, datasets, seed=3)
    assert list(many) == ["b", "far", "a"]
    (same,) = fit.infer_many(statistics=pd.DataFrame({"y": [-1]}), seed=3, progress=False)
    for result in (many["a"], same):
        assert_frame_equal(result.summary(), fit.infer([-1], seed=3).summary(), rtol=1e-5)
    with pytest.raises(ss.DataError, match=r"In dataset 1: .*NaN"):
        fit.infer_many([[0.0], [np.nan]])
    with pytest.raises(ss.DataError, match="list or dict of datasets"):
        fit.infer_many(pd.DataFrame({"y": [1]}))


def test_counterfactuals_carry_the_posterior_through_any_function(fit):
    result = fit.infer([0.6])
    traced = quietly(ss.counterfactual, result, lambda key, p: {"level": jnp.exp(p["a"])}, 4000)
    exact = scipy.stats.lognorm(SD, scale=np.exp(MEAN))
    assert_allclose(
        traced.summary().loc["level"], [exact.mean(), exact.std(), *exact.interval(0.95)], 0.1
    )
    plain = quietly(ss.counterfactual, result, lambda key, p: p["a"] if p["a"] > 0 else np.nan, 200)
    kept = plain.parameters["a"].where(plain.parameters["a"] > 0)
    assert_allclose(plain.draws["value"], kept)
    assert mentions(plain.warnings, f"at {kept.isna().sum()} of 200 draws, all with a <")
    with pytest.raises(ss.ModelError, match=r"KeyError\('noise'\).*function\(key, params\)"):
        ss.counterfactual(result, lambda key, p: p["noise"])


def test_a_subset_respects_a_constraint_with_a_nuisance_and_can_be_refined():
    model = ss.Model(
        {"low": dist.Uniform(0.3, 1), "high": dist.Uniform(0, 1)},
        lambda key, p: p["high"] + 0.03 * jax.random.normal(key, (1,)),
        lambda y: {"y": y[0]},
        lambda p: p["low"] < p["high"],
    )
    fit = quietly(ss.NPE(parameters="high", ensemble=1, **SMALL).fit, model, 20_000)
    refined = quietly(fit.refine, [0.33], 10_000)
    high = np.linspace(0.3, 1, 2000)
    weights = (high - 0.3) * scipy.stats.norm(0.33, 0.03).pdf(high)
    mean = np.average(high, weights=weights)
    result = quietly(refined.infer, [0.33])
    assert_close(result, [mean], [np.average((high - mean) ** 2, weights=weights) ** 0.5])
    assert result.draws["high"].min() > 0.3
    assert quietly(ss.simulate, refined.model, 200).parameters["high"].max() < 0.6


def test_the_width_with_the_lowest_validation_loss_is_kept():
    def simulate(key, p):
        return jnp.array([jnp.cos(p["angle"]), jnp.sin(p["angle"])]) * jnp.exp(
            jax.random.normal(key)
        ) + 0.01 * jax.random.normal(jax.random.fold_in(key, 1), (2,))

    model = ss.Model({"angle": dist.Uniform(-2.5, 2.5)}, simulate, lambda y: {"y": y})
    fit = quietly(ss.NNE(widths=(1, 24), hidden=(8, 8), ensemble=1).fit, model, 5000)
    table = fit.diagnostics["widths"]
    assert list(table["chosen"]) == [False, True]
    assert table.loc[24, "validation"] < table.loc[1, "validation"] - 0.5
    assert quietly(fit.infer, [0, 1]).summary()["estimate"].item() == pytest.approx(np.pi / 2, 0.05)


def test_an_estimate_that_presses_on_the_edge_says_that_the_range_misses():
    model = ss.Model(
        {"cost": dist.Uniform(-3.8, -2)},
        lambda key, p: p["cost"] + 0.1 * jax.random.normal(key, (1,)),
        lambda y: {"y": y[0]},
    )
    fit = quietly(ss.NNE(**SMALL).fit, model, 20_000)
    assert mentions(quietly(fit.infer, [-4.0]).warnings, "lower edge", "probably misses the true")
    assert "not-identified" not in codes(quietly(fit.infer, [-4.2]))
    assert not mentions(quietly(fit.infer, [-3.7]).warnings, "probably misses")
    with pytest.raises(ValueError, match="gave no density"):
        fit.infer([-3.0], verify=False).log_prob({"cost": -3})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["noize"]}, "is it 'noise'"),
        ({"parameters": []}, "one or more names"),
        ({"ensemble": 0}, "ensemble must be"),
        ({"widths": 32}, "widths must list"),
        ({"drop": lambda s: s["x"] > 0}, r"drop failed \(KeyError"),
        ({"drop": lambda s: s["y"]}, "True or False for each row"),
        ({"drop": lambda s: s["y"] > -9}, "not those to keep"),
        ({"head": "flow", "components": 3}, "only with head='mixture'"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ss.NPE(**options).fit(SUM, 200, progress=False)
