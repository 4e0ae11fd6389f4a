"""Priors, and models that cannot work."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from known import ESTIMATORS, POSTERIORS, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss


def noisy(key, p):
    return p["a"] + jax.random.normal(key, (5,))


def model(prior=None, simulate=noisy, summarize=lambda y: {"mean": y.mean()}, **more):
    return ss.Model(prior or {"a": dist.Uniform(0, 1)}, simulate, summarize, **more)


def moved(base, loc, scale):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(loc, scale))


@pytest.mark.parametrize("ends", [{"low": 0}, {"high": 1}, {"low": 4, "high": 4.5}])
def test_a_truncated_student_t_has_its_quantiles(ends):
    space, t = (
        model({"a": dist.TruncatedDistribution(dist.StudentT(3), **ends)}).space,
        scipy.stats.t(3),
    )
    (low, high), z = (
        t.cdf([ends.get("low", -np.inf), ends.get("high", np.inf)]),
        np.arange(-3.0, 4),
    )
    expected = t.ppf(low + (high - low) * scipy.stats.norm.cdf(z))
    assert_allclose(space.values_of(z[:, None])[:, 0], expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("prior", "bounds"),
    [
        (moved(moved(dist.Beta(2, 2), 0, 9), 0.9, 0.01).expand([2]), (0.9, 0.99)),
        (moved(dist.Beta(2, 2).expand([2]).to_event(1), 0.9, 0.09), (0.9, 0.99)),
        (moved(dist.Gamma(2, 2), 1, -1), (-np.inf, 1)),
        (dist.TransformedDistribution(dist.Uniform(), dist.transforms.ExpTransform()), (1, np.e)),
    ],
)
def test_a_transformed_prior_has_its_bases_bounds(prior, bounds):
    assert_allclose(model({"a": prior}).space.bounds[:, -1], bounds)


def test_smm_on_a_moved_beta_stops_where_it_does_on_a_uniform():
    def estimate(prior):
        small_noise = model(
            {"a": prior}, lambda key, p: p["a"] + 0.05 * jax.random.normal(key, (5,))
        )
        return quietly(quietly(ss.SMM().fit, small_noise).infer, statistics={"mean": 1.0})

    beta, uniform = estimate(moved(dist.Beta(2, 2), 0.9, 0.09)), estimate(dist.Uniform(0.9, 0.99))
    assert_allclose(beta.summary(), uniform.summary(), rtol=1e-3)
    assert beta.summary().loc["a", "upper"] == pytest.approx(0.99)


def test_standard_normal_coordinates_give_the_priors_own_quantiles():
    pairs = {
        "uniform": (dist.Uniform(-1, 3), scipy.stats.uniform(-1, 4)),
        "normal": (dist.Normal(1e6, 2), scipy.stats.norm(1e6, 2)),
        "lognormal": (dist.LogNormal(0, 2), scipy.stats.lognorm(2)),
        "half_cauchy": (dist.HalfCauchy(2), scipy.stats.halfcauchy(scale=2)),
        "gamma": (dist.Gamma(0.5, 3), scipy.stats.gamma(0.5, scale=1 / 3)),
        "inverse_gamma": (dist.InverseGamma(3, 2), scipy.stats.invgamma(3, scale=2)),
        "beta": (dist.Beta(0.5, 4), scipy.stats.beta(0.5, 4)),
        "student": (dist.StudentT(3, 1, 2), scipy.stats.t(3, 1, 2)),
        "truncated": (dist.TruncatedNormal(low=1.0), scipy.stats.truncnorm(1, np.inf)),
        "capped": (dist.TruncatedNormal(-1, 1, high=0), scipy.stats.truncnorm(-np.inf, 1, -1)),
        "moved": (moved(dist.Beta(0.5, 0.5), 0.9, 0.09), scipy.stats.beta(0.5, 0.5, 0.9, 0.09)),
        "mirrored": (moved(dist.Beta(2, 5), 1, -1), scipy.stats.beta(5, 2)),
    }
    space = model({name: pair[0] for name, pair in pairs.items()}).space
    z = np.outer(np.linspace(-4, 4, 17), np.ones(len(pairs)))
    expected = np.stack([peer.ppf(scipy.stats.norm.cdf(z[:, 0])) for _, peer in pairs.values()])
    assert_allclose(space.values_of(z), expected.T, rtol=2e-4, atol=1e-9)
    assert_allclose(space.z_of_rows(expected.T), z, atol=1e-3)


def test_joint_priors_have_their_moments_and_keep_the_users_order():
    covariance, weights = np.array([[1, 1.6], [1.6, 4]]), np.array([1.0, 2, 5])
    prior = {
        "z": dist.MultivariateNormal(jnp.array([1.0, -1]), covariance),
        "share": dist.Dirichlet(weights),
        "a": dist.Normal(0, 1).expand([1, 2]).to_event(2),
    }
    joint = model(prior, lambda key, p: p["z"], lambda y: {"second": y[1], "both": y})
    runs = quietly(ss.simulate, joint, 20_000)
    names = ["z[0]", "z[1]", "share[0]", "share[1]", "share[2]", "a[0,0]", "a[0,1]"]
    assert list(runs.parameters) == names
    assert list(runs.statistics) == ["second", "both[0]", "both[1]"]
    values = runs.parameters.to_numpy()
    assert_allclose(np.cov(values[:, :2].T), covariance, rtol=0.05)
    assert_allclose(np.cov(values[:, 2:5].T), scipy.stats.dirichlet(weights).cov(), atol=1e-3)
    assert_allclose(values[:, 2:5].sum(1), 1)
    assert joint.space.contains(values).all()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Poisson(1e6), "'a'.*more than 4,096 values"),
        (dist.Multinomial(3, np.full(2, 0.5)), "'a'.*not supported"),
        (dist.DiscreteUniform(2, 2), "'a'.*only one value"),
        (0.5, "'a'.*not a NumPyro distribution"),
        (scipy.stats.norm(), "'a'.*not a NumPyro distribution"),
        (dist.Delta(1.0), "'a'.*no proper density"),
        (dist.MultivariateStudentT(3, np.zeros(2), np.eye(2)), "'a'.*not supported"),
        (dist.Uniform(1, 0, validate_args=False), "'a'.*no valid range"),
    ],
)
def test_unusable_priors_are_named_at_once(prior, message):
    with pytest.raises(ss.ModelError, match=message):
        model({"a": prior})


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda p: p["a"] > 2, "constraint holds for 0 of"),
        (lambda p: p["a"] - 1, "True or False"),
        (lambda p: 0 < p["a"] < 1, "cannot trace constraint"),
        (lambda p: p["b"] > 0, "KeyError"),
    ],
)
def test_unusable_constraints_are_named_at_once(constraint, message):
    with pytest.raises(ss.ModelError, match=message):
        model(constraint=constraint)


@pytest.mark.parametrize(
    "broken",
    [
        {"simulate": lambda key, p: np.exp(p["a"]) * np.ones(5)},
        {"simulate": lambda key, p: jnp.ones(5) if p["a"] > 0.5 else jnp.zeros(5)},
        {"simulate": lambda key, p: np.random.default_rng(key).normal(size=5)},
        {"summarize": lambda y: {"positive": y[y > 0].mean()}},
        {"summarize": lambda y: {"median": np.median(y)}},
    ],
)
def test_untraceable_code_points_to_black_box(broken):
    with pytest.raises(ss.ModelError, match="BlackBoxModel"):
        quietly(ss.NNE().fit, model(**broken))


@pytest.mark.parametrize("summarize", [lambda y: y, lambda y: {}, lambda y: {"a": "text"}])
def test_statistics_must_be_named_numbers(summarize):
    with pytest.raises(ss.ModelError, match=r"named statistics|real number"):
        quietly(ss.simulate, model(summarize=summarize), 10)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_simulation_failing_gives_a_parameter_value(name):
    failing = model(summarize=lambda y: {"mean": y.mean(), "log": jnp.log(-(y[0] ** 2))})
    with pytest.raises(ss.ModelError, match=r"failed. At a=0\.\d+, statistic 'log'"):
        quietly(getattr(ss, name)().fit, failing, 200)


@pytest.mark.parametrize("name", ["NNE", "NPE", "NeuralMSM"])
@pytest.mark.parametrize("noise", [lambda: np.zeros(5), lambda: np.random.normal(size=5)])
def test_a_simulator_that_ignores_its_key_is_refused(name, noise):
    with pytest.raises(ss.ModelError, match="ignores its key"):
        quietly(getattr(ss, name)().fit, model(simulate=lambda key, p: p["a"] + noise()))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_options_are_checked_and_immutable(name):
    estimator, option = getattr(ss, name), "draws" if name in POSTERIORS else "starts"
    with pytest.raises(TypeError, match="drawz"):
        estimator(drawz=10)
    with pytest.raises(ValueError, match=f"{option} must be a whole number"):
        estimator(**{option: 0})
    with pytest.raises(AttributeError):
        setattr(estimator(), option, 5)
    with pytest.raises(ValueError, match="limit"):
        estimator().fit(model(), simulations=10**13)
    with pytest.raises(ValueError, match="seed"):
        estimator().fit(model(), seed=-1)
    too_few = pytest.raises(ValueError, match="at least")
    with pytest.warns(ss.InferenceWarning, match="raised to 200") if name == "SMM" else too_few:
        estimator().fit(model(), simulations=5)
    with pytest.raises(ss.ModelError, match="Call it first"):
        estimator().fit(model)


def test_only_a_model_over_sizes_has_a_sample_size_among_its_statistics():
    own = model(summarize=lambda y: {"mean": y.mean(), "sample_size": 5.0})
    assert own.signature.size_column is None
    sized = ss.over_sizes(lambda n: model(simulate=lambda key, p: p["a"] * jnp.ones(n)), 5, 10)
    assert sized.signature.size_column == sized.at(7).signature.size_column == 1


def test_misspelt_choices_are_errors():
    with pytest.raises(ValueError, match="'full', 'diagonal', 'mean'"):
        ss.NNE(head="ful")
    with pytest.raises(ValueError, match="'cue', 'two_step'"):
        ss.NeuralMSM(weighting="twostep")
    with pytest.raises(ValueError, match="only with exact=True"):
        ss.NeuralMSM(replicates=100)
    with pytest.raises(ValueError, match="limit"):
        ss.GPSurrogate(points=100_000)
