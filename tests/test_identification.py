import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pytest
from codes import warning
from known import NOISE, mentions, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.inference.matching.profile import Curve
from sbi_struct.inference.matching.shrinkage import _sharp

pytestmark = pytest.mark.slow

Y = np.array([0.45, -0.1, 0.2, 1.0])


def simulate(key, p):
    product = p["b"] * p["c"]
    means = jnp.stack([p["a"] ** 2, product, product + p["d"], p["d"], p["d"] - product])
    return means + 0.02 * jax.random.normal(key, (5,))


TANGLED = ss.Model(
    {
        "a": dist.Uniform(-1, 1.2),
        "b": dist.Uniform(0.5, 2),
        "c": dist.Uniform(0.5, 2),
        "d": dist.Uniform(-1, 1),
    },
    simulate,
    lambda y: {"y": y},
)
DATA = np.array([0.4, 2.8, 3.0, 0.2, -2.6])  # b and c may each lie from 1.4 to 2


@pytest.fixture(scope="module")
def linear():
    return quietly(quietly(ss.SMM().fit, known.linear()).infer, Y, covariance=NOISE)


@pytest.mark.parametrize("target", ["model", "data"])
def test_curves_of_a_linear_model_are_parabolas(linear, target):
    found, summary = ss.identification(linear, target=target, progress=False), linear.summary()
    floor = linear.diagnostics["j_test"].loc["J", "statistic"] * (target == "data")
    for name, row in summary.iterrows():
        curve = found.curves.loc[name, "loss"]
        expected = floor + ((curve.index - row["estimate"]) / row["sd"]) ** 2
        assert_allclose(curve, expected, rtol=2e-3, atol=5e-3)
    assert_allclose(found.table[["lower", "upper"]], summary[["lower", "upper"]], atol=1e-3)
    assert repr(found).count("identified") == 2


def test_the_surface_of_a_linear_model_is_its_ellipse(linear):
    surface = ss.criterion_surface(linear, "b", "a", points=4, ranges={"a": (0, 0.6)})
    assert_allclose(surface.columns, [0, 0.2, 0.4, 0.6], atol=1e-9)
    gaps = np.stack(np.meshgrid(surface.columns, surface.index), -1)
    gaps -= linear.summary()["estimate"].to_numpy()
    assert_allclose(surface, np.sum(gaps @ np.linalg.inv(linear.covariance) * gaps, -1))
    with pytest.raises(ValueError, match="no parameter 'aa'"):
        ss.criterion_surface(linear, "aa", "b")
    with pytest.raises(ValueError, match="from -2 to 2"):
        ss.criterion_surface(linear, "a", "b", ranges={"a": (0, 3)})


@pytest.mark.parametrize("estimator", [ss.SMM(), ss.MomentNetworks(folds=3, starts=10)])
def test_a_square_and_a_product_are_flagged(estimator):
    result = quietly(quietly(estimator.fit, TANGLED, 20_000).infer, DATA)
    assert "a combination of 'b', 'c'" in warning(result, "not-identified")
    assert "'a'" in warning(result, "several-minima")
    assert np.isinf(result.summary()["sd"][["b", "c"]]).all()
    assert result.summary().loc["d", "sd"] == pytest.approx(0.02 / 3**0.5, rel=0.15)
    assert result.diagnostics["j_test"].loc["J", "degrees"] == 2
    found = quietly(ss.identification, result)
    assert list(found.table["verdict"]) == ["several minima", "flat", "flat", "identified"]
    assert_allclose(found.table.loc["b", ["lower", "upper"]].astype(float), [1.4, 2], atol=0.06)
    assert mentions(found.warnings, "'b', 'c'") and mentions(found.warnings, "separate", "'a'")


def test_shrinking_keeps_both_minima_the_flat_direction_and_the_estimate():
    fit = quietly(ss.SMM().fit, TANGLED)
    refined = quietly(fit.refine, DATA)
    bounds = refined.diagnostics["bounds"]
    assert list(bounds["outcome"][["b", "c"]]) == ["identification guard"] * 2
    assert_allclose(bounds.loc["b", ["lower", "upper"]].astype(float), [0.5, 2])
    assert bounds.loc["a", "lower"] < -0.7 and bounds.loc["a", "upper"] > 0.7
    before, after = (quietly(one.infer, DATA).summary().loc["d"] for one in (fit, refined))
    assert_allclose(after, before, atol=2e-3)


def test_repeated_shrinking_closes_in_without_cutting_the_interval():
    fit, volumes = quietly(ss.SMM().fit, known.normal(1000)), [4 * 2.8]
    y = np.random.default_rng(0).normal(0.5, 1, 1000)
    table = quietly(fit.infer, y).summary()
    for _ in range(3):
        fit = quietly(fit.refine, y)
        bounds = fit.diagnostics["bounds"]
        volumes.append((bounds["upper"] - bounds["lower"]).prod())
        assert (bounds["lower"] < table["estimate"] - 4.5 * table["sd"]).all()
        assert (bounds["upper"] > table["estimate"] + 4.5 * table["sd"]).all()
    assert volumes[-1] < 0.05 * volumes[0] <= volumes[1] and sorted(volumes)[::-1] == volumes
    assert_allclose(fit.infer(y, progress=False).summary(), table, atol=2e-3)
    with pytest.raises(ss.DataError, match="refine the first fit on these data"):
        quietly(fit.infer, y + 1)


def test_a_parameter_with_a_joint_prior_has_no_curve():
    prior = {"pair": dist.MultivariateNormal(np.zeros(2), np.eye(2)), "c": dist.Normal(0, 1)}
    model = ss.Model(
        prior,
        lambda rng, p: jnp.append(p["pair"], p["c"]) + 0.1 * jax.random.normal(rng, (3,)),
        lambda y: {"y": y},
    )
    result = quietly(quietly(ss.SMM(derivatives="secant").fit, model).infer, Y[:3])
    with pytest.raises(ValueError, match=r"'pair\[0\]' has a joint prior"):
        ss.identification(result, ["pair[0]"])


def test_folds_that_disagree_stop_the_shrinking():
    places = np.linspace(-1, 1, 31)
    assert _sharp(Curve(places, 500 * (places[:, None] - [-0.02, 0, 0.02]) ** 2), least=0)
    assert not _sharp(Curve(places, 500 * (places[:, None] - [-0.9, 0, 0.9]) ** 2), least=0)
    assert not _sharp(Curve(places, 5 * (places[:, None] - [-0.02, 0, 0.02]) ** 2), least=10)
