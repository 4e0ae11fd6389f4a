import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from statsmodels.tsa import stattools

from sbi_struct import stats

rng = np.random.default_rng(0)
X = rng.standard_normal((200, 3)).cumsum(0) * 0.2 + rng.standard_normal((200, 3)) + [0, 5, -3]
x, y = X[:, 0], X[:, 1]
quantile = jax.jit(stats.quantile)


def test_moments():
    expected = [x.mean(), x.std(), scipy.stats.skew(x), scipy.stats.kurtosis(x, fisher=False)]
    assert_allclose(stats.moments(x), expected)


def test_autocorrelations():
    @jax.jit  # one program compiles far faster than each of its steps
    def blocks(x):
        acf, pacf = stats.autocorrelation, stats.partial_autocorrelation
        return acf(x, lags=3), acf(x, [5, 2]), pacf(x, 4)

    first, listed, partial = blocks(x)
    assert_allclose(first, stattools.acf(x, nlags=3)[1:])
    assert_allclose(listed, stattools.acf(x, nlags=5)[[5, 2]])
    assert_allclose(partial, stattools.pacf(x, 4, "ywm")[1:])


def test_cross_covariance_with_lags_and_leads():
    assert_allclose(stats.cross_covariance(x, y, 2), stattools.ccovf(x, y, adjusted=False)[:3])
    assert_allclose(stats.cross_covariance(x, y, [-2]), stattools.ccovf(y, x, adjusted=False)[2])


@pytest.mark.parametrize("window", [1, 4, 50])
def test_moving_average(window):
    expected = np.convolve(x, np.ones(window) / window, "valid")
    assert_allclose(stats.moving_average(x, window), expected)


@pytest.mark.parametrize("constant", [True, False])
def test_ols(constant):
    ours = jax.jit(lambda: stats.ols(x, [X[:, 1], X[:, 2]], constant))()
    theirs = sm.OLS(x, sm.add_constant(X[:, 1:]) if constant else X[:, 1:]).fit(cov_type="HC0")
    assert_allclose(ours.coefficients, theirs.params)
    assert_allclose(ours.residuals, theirs.resid)
    assert_allclose(ours.residual_sd, np.sqrt(theirs.scale))
    assert_allclose(ours.r_squared, theirs.rsquared)
    assert_allclose(ours.robust_covariance, theirs.cov_params())


def test_ols_in_float32_survives_large_means_and_refuses_collinear_columns():
    far = jax.jit(stats.ols)(np.float32(x), np.float32(y + 1000))
    assert_allclose(far.coefficients[1], np.polyfit(y, x, 1)[0], rtol=1e-3)
    assert np.isnan(jax.jit(stats.ols)(x, [y, 2 * y]).coefficients).all()


def test_vector_autoregression():
    ours, theirs = jax.jit(lambda: stats.vector_autoregression(X, 2))(), sm.tsa.VAR(X).fit(2)
    assert_allclose(ours.intercept, theirs.intercept)
    assert_allclose(ours.coefficients, theirs.coefs)
    assert_allclose(ours.residual_covariance, theirs.sigma_u)


@pytest.mark.parametrize("bits", [32, 64])
@given(data=st.data(), q=arrays(float, 3, elements=st.floats(0, 1)))
def test_quantiles_match_numpy_with_ties_and_either_sign(bits, data, q):
    values = st.floats(-1e6, 1e6, width=bits, allow_subnormal=False) | st.sampled_from([0.0, 1.0])
    sample = data.draw(arrays(f"float{bits}", 21, elements=values))
    tolerance = 4 * np.finfo(sample.dtype).eps * np.abs(sample).max() + 1e-30
    assert_allclose(quantile(sample, q), np.quantile(np.float64(sample), q), atol=tolerance)


def test_quantile_edge_cases():
    assert_allclose(quantile(x, np.linspace(0, 1, 50)), np.quantile(x, np.linspace(0, 1, 50)))
    assert jax.jit(lambda: stats.quantile([3, 1, 2, 10], 0.5))() == 2.5
    assert np.isnan(quantile(np.array([1, np.nan, 2]), 0.1))
    assert_allclose(jax.grad(quantile)(jnp.array([3.0, 1.0, 2.0]), 0.125), [0, 0.75, 0.25])
    assert " sort[" not in str(jax.make_jaxpr(lambda x: stats.quantile(x, [0.1, 0.9]))(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stats.quantile(x, 50), "between 0 and 1"),
        (lambda: stats.autocorrelation(x[:3], 5), "shorter than the series"),
        (lambda: stats.autocorrelation(X), "one series"),
        (lambda: stats.ols(x, y[:-1]), "same number of rows"),
        (lambda: stats.moving_average(x, 201), "longer than the series"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
