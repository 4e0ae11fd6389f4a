"""The GMM formulas against the textbook's, and against statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sbi_struct.inference import gmm

RNG = np.random.default_rng(0)
g, G = RNG.normal(size=5), RNG.normal(size=(5, 2))
S, W = (np.cov(RNG.normal(size=(5, 12))) for _ in range(2))


def test_the_criterion_sensitivity_and_sandwich_are_the_textbooks():
    root, bread = np.linalg.cholesky(W).T, np.linalg.inv(G.T @ W @ G)
    assert gmm.criterion(g, root) == pytest.approx(g @ W @ g)
    assert_allclose(gmm.sensitivity(G, root), bread @ G.T @ W)
    assert_allclose(gmm.sandwich(G, root, S), bread @ G.T @ W @ S @ W @ G @ bread)


def test_optimal_weights_invert_the_covariance_in_any_units():
    units = 10.0 ** np.array([-12, -6, 0, 6, 12])
    root = gmm.optimal_root(S * np.outer(units, units)) * units
    assert_allclose(root.T @ root, np.linalg.inv(S))
    assert_allclose(gmm.sandwich(G, root, S), np.linalg.inv(G.T @ np.linalg.inv(S) @ G))


def test_j_is_the_least_optimal_criterion_wherever_it_is_taken_and_counts_ranks():
    weights = np.linalg.inv(S)
    best = g - G @ np.linalg.solve(G.T @ weights @ G, G.T @ weights @ g)
    J = best @ weights @ best
    twice = np.vstack([np.eye(5), 2 * np.eye(5)[0]])
    for found in (
        gmm.j_test(g, G, S),
        gmm.j_test(best, G[:, [0, 1, 1]], S),
        gmm.j_test(twice @ g, twice @ G, twice @ S @ twice.T),
    ):
        assert_allclose(found, [J, 3, stats.chi2.sf(J, 3)])
    assert np.isnan(gmm.j_test(g[:2], G[:2], S[:2, :2]).p_value)


def test_a_mean_of_four_simulated_datasets_adds_a_quarter_to_the_variance():
    draws = np.random.default_rng(1).normal(size=(5, 200_000))
    assert np.var(draws[0] - draws[1:].mean(0)) == pytest.approx(gmm.simulation_factor(4), rel=0.01)


def test_instrumental_variables_agree_with_statsmodels():
    peer = pytest.importorskip("statsmodels.sandbox.regression.gmm")
    rng, n = np.random.default_rng(2), 300
    z, u = rng.normal(size=(n, 4)), rng.normal(size=n)
    x = z @ rng.normal(size=(4, 2)) + u[:, None]
    y = x @ [1, -1] + u * (1 + z[:, 0] ** 2)
    G, model = z.T @ x / n, peer.LinearIVGMM(y, x, z)
    options = {"has_optimal_weights": False, "wargs": {"centered": False}}
    first = model.fit(maxiter=1, inv_weights=z.T @ z / n, **options)
    terms = z * (x @ first.params - y)[:, None]
    root, S = gmm.optimal_root(z.T @ z), terms.T @ terms / n**2
    assert_allclose(gmm.sensitivity(G, root) @ z.T @ y / n, first.params)
    assert_allclose(gmm.sandwich(G, root, S), first.cov_params())
    J, degrees, p_value = gmm.j_test(terms.mean(0), G, S)
    assert_allclose([J, p_value, degrees], model.fit(maxiter=1, inv_weights=n * S).jtest())
