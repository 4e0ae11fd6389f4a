"""Correlation and covariance matrices as parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from known import assert_close, quietly
from numpy.testing import assert_allclose
from stored import CORRELATED, FOLDER

import sbi_struct as ss

SCALE = np.array([[2.0, 0.6, -0.4], [0.6, 1, 0.2], [-0.4, 0.2, 0.5]])
PRIORS = {
    "LKJ": dist.LKJ(3),
    "LKJ of 4": dist.LKJ(4, 2.5),
    "two LKJs": dist.LKJ(3, np.array([1.0, 4])),
    "LKJCholesky": dist.LKJCholesky(3, 0.7),
    "Wishart": dist.Wishart(5.0, SCALE),
    "WishartCholesky": dist.WishartCholesky(4.0, SCALE),
    "InverseWishart": dist.InverseWishart(9.0, SCALE),
    "InverseWishartCholesky": dist.InverseWishartCholesky(9.0, SCALE),
}


def matrices(prior, n=20_000):
    space = ss.Model({"R": prior}).space
    z = space.draw(n, 0, "test")
    values = space.values_of(z)
    assert_allclose(space.z_of_rows(values), z, atol=1e-4)
    return space.layout.split(values)["R"]


def lkj(d, eta):
    """The correlations of a Wishart matrix with 2η + d - 1 degrees of freedom are LKJ(η)."""
    V = scipy.stats.wishart(2 * eta + d - 1, np.eye(d)).rvs(4000, 0)
    sd = np.sqrt(np.diagonal(V, 0, 1, 2))
    return V / sd[:, None] / sd[:, :, None]


@pytest.mark.parametrize("name", PRIORS)
def test_every_draw_is_valid_and_follows_the_prior(name):
    prior = PRIORS[name]
    ours = matrices(prior, 4000)
    assert np.all(prior.support(ours))
    if name.startswith("Inverse"):
        theirs = scipy.stats.invwishart(9, SCALE).rvs(4000, 0)
    elif name.startswith("Wishart"):
        theirs = scipy.stats.wishart(int(prior.concentration), SCALE).rvs(4000, 0)
    else:
        theirs = np.stack(
            [
                lkj(ours.shape[-1], eta)
                for eta in np.ravel(getattr(prior, "base_dist", prior).concentration)
            ],
            1,
        )
    if name.endswith("Cholesky"):
        theirs = np.linalg.cholesky(theirs)
    pairs = [np.c_[x.reshape(4000, -1), np.linalg.det(x).reshape(4000, -1)] for x in (ours, theirs)]
    assert scipy.stats.ks_2samp(*np.round(pairs, 9)).pvalue.min() > 1e-4


def test_a_flat_lkj_gives_each_correlation_an_sd_of_one_half():
    R = matrices(dist.LKJ(3))
    assert_allclose(R.std(0), 0.5 * (1 - np.eye(3)), atol=0.005)
    assert (R.mT == R).all() and np.linalg.eigvalsh(R).min() > 0


def test_a_matrix_is_given_whole_or_by_its_free_entries():
    model = ss.Model({"R": dist.LKJ(2), "a": dist.Uniform(0, 1)}, lambda _, p: p["R"], dict)
    assert model.space.layout.labels == ["R[0,1]", "a"]
    assert_allclose(model.fix(R=[[1, 0.3], [0.3, 1]]).simulate(0, {"a": 0})[1], [0.3, 1])
    with pytest.raises(ss.DataError, match="symmetric, with ones"):
        model.fix(R=[[1, 0.3], [0.2, 1]])
    with pytest.raises(ss.ModelError, match="Fix it whole"):
        model.fix({"R[0,1]": 0.3})


COVARIANCES = ss.Model(
    {"V": dist.InverseWishart(12.0, 9 * np.eye(2))},
    lambda key, p: jax.random.normal(key, (200, 2)) @ jnp.linalg.cholesky(p["V"]).T,
    lambda y: {"second": (y.T @ y / 200)[np.triu_indices(2)]},
)
Y = np.random.default_rng(0).multivariate_normal([0, 0], [[1.2, 0.4], [0.4, 0.9]], 200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NNE", "NPE", "NeuralMSM", "GPSurrogate"])
def test_an_inverse_wishart_prior_gives_its_conjugate_posterior(name):
    fit = quietly(getattr(ss, name)().fit, COVARIANCES, None if name == "GPSurrogate" else 30_000)
    result, upper = fit.infer(Y, progress=False), np.triu_indices(2)
    exact = scipy.stats.invwishart(212, 9 * np.eye(2) + Y.T @ Y)
    assert list(result.summary().index) == ["V[0,0]", "V[0,1]", "V[1,1]"]
    assert_close(result, exact.mean()[upper], np.sqrt(exact.var()[upper]))
    assert np.linalg.eigvalsh(result.draws["V"]).min() > 0


@pytest.mark.parametrize("name", ["SMM", pytest.param("MomentNetworks", marks=pytest.mark.slow)])
def test_point_estimates_of_a_covariance_have_its_textbook_standard_errors(name):
    fit, S = getattr(ss, name)().fit(COVARIANCES, 10_000, progress=False), Y.T @ Y / 200
    sd, upper = np.sqrt((S**2 + np.outer(*[np.diag(S)] * 2)) / 200), np.triu_indices(2)
    result = fit.infer(Y, progress=False)
    assert_allclose(result.summary()["estimate"], S[upper], atol=0.5 * sd.min())
    assert_allclose(result.summary()["sd"], sd[upper], rtol=0.15)
    if name == "MomentNetworks":
        assert_allclose(fit.moments({"V": S})["second"], S[upper], atol=0.03)


@pytest.mark.slow
def test_a_correlation_matrix_shows_in_files_arviz_plots_and_studies(tmp_path):
    ss.load(FOLDER / "matrix-1-NPE.zip").save(tmp_path / "fit")
    fit = ss.load(tmp_path / "fit", CORRELATED)
    R = np.array([[1, 0.4, -0.2], [0.4, 1, 0.1], [-0.2, 0.1, 1]])
    result, free = fit.infer([0.4, -0.2, 0.1]), ["R[0,1]", "R[0,2]", "R[1,2]"]
    assert_close(result, [0.4, -0.2, 0.1], 0.05)  # the prior is flat
    assert result.log_prob({"R": R}) == pytest.approx(-1.5 * np.log(2 * np.pi * 0.05**2), abs=0.3)
    assert_allclose(result.to_arviz().posterior["R"].mean(("chain", "draw")), R, atol=0.02)
    figure = ss.plots.posteriors(result, "R", truth={"R": R})
    assert [axis.get_title() for axis in figure.axes] == free
    study = ss.coverage(fit, {"R": R}, 200, progress=False).table
    assert list(study.index) == free and list(study["truth"]) == [0.4, -0.2, 0.1]
    assert study["coverage_95"].between(0.9, 0.99).all()
    calibration = ss.calibration(fit, 200, progress=False)
    assert list(calibration.table["verdict"]) == ["ok"] * 3
    ss.report([result, calibration], tmp_path / "report.html")
    assert "LKJ(dimension=3, concentration=1.)" in (tmp_path / "report.html").read_text("utf-8")
