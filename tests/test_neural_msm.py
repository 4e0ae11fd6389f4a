import jax
import jax.numpy as jnp
import known
import numpy as np
import numpyro.distributions as dist
import pytest
from arch.data import sp500
from codes import codes
from known import assert_close, grid_moments, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
import simulators
from sbi_struct.inference.gmm import discrepancy, log_criterion
from sbi_struct.inference.sampler import Sampler
from sbi_struct.results.answer import Answer

pytestmark = pytest.mark.slow

# The sd of y grows with a, so each form of the criterion has its own, known, posterior.
UNEVEN = ss.Model(
    {"a": dist.Uniform(0.5, 2)},
    lambda key, p: p["a"] * (1 + 0.25 * jax.random.normal(key)),
    lambda y: {"y": y},
)
A = np.linspace(0.5, 2, 1000)
CUE = -0.5 * ((1 - A) / (0.25 * A)) ** 2


@pytest.mark.parametrize(
    ("exact", "log_determinant"), [(False, False), (False, True), (True, False)]
)
def test_raw_criteria_against_their_closed_forms(exact, log_determinant):
    # The default 512 checks leave noise of 0.01 in the mean, and the chains nearly as much.
    options = {"exact": True, "replicates": 2000} if exact else {"check_simulations": 8000}
    estimator = ss.NeuralMSM(moments="raw", log_determinant=log_determinant, **options)
    table = quietly(quietly(estimator.fit, UNEVEN, 20_000).infer, 1.0).summary()
    mean, sd = grid_moments(CUE - log_determinant * np.log(A), A)
    assert_allclose(table["estimate"], mean, atol=0.03)  # the two forms differ by 0.08
    assert_allclose(table["sd"], sd, rtol=0.08)


def test_two_step_holds_the_weights_of_its_first_estimate():
    fit = quietly(ss.NeuralMSM(moments="raw", weighting="two_step").fit, UNEVEN, 20_000)
    first = grid_moments(CUE, A)[0]
    assert_close(quietly(fit.infer, 1.0), *grid_moments(-8 * ((1 - A) / first) ** 2, A), rough=True)


def test_simulation_noise_inflates_the_covariance():
    covariance, gap = np.array([[2.0, 0.5], [0.5, 1]]), np.array([1.0, -2])
    expected = -gap @ np.linalg.solve(1.25 * covariance, gap) / 2
    assert log_criterion(gap, discrepancy(np.zeros(2), covariance, 4), False) == pytest.approx(
        expected
    )


def test_an_emulator_that_is_off_is_reported_and_corrected():
    model = known.normal()
    runs = quietly(ss.simulate, model, 20_000)
    shifted = ss.Simulations.from_frames(runs.parameters, runs.statistics + np.array([0.1, 0]))
    fit = quietly(ss.NeuralMSM().fit, model, shifted)
    result = quietly(fit.infer, statistics={"mean": 0, "sd": 1})
    assert "the fit alone missed" in str(result)
    assert result.diagnostics["verification"].loc["mu", "shift"] == pytest.approx(-1, abs=0.25)
    assert result.summary().loc["mu", "estimate"] == pytest.approx(0, abs=0.025)


@pytest.mark.parametrize("exact", [False, True])
def test_partial_failure_is_weighed_and_reported(exact):
    def simulate(key, p):
        luck, shock = jax.random.split(key)
        y = p["a"] + 0.5 * jax.random.normal(shock)
        return jnp.where(jax.random.uniform(luck) < jax.nn.sigmoid(3 * p["a"] + 1), y, jnp.nan)

    model = ss.Model({"a": dist.Normal(0, 1)}, simulate, lambda y: {"y": y})
    estimator = ss.NeuralMSM(exact=exact, replicates=1000 if exact else None)
    result = quietly(quietly(estimator.fit, model, 20_000).infer, -0.5)
    a = np.linspace(-4, 4, 1000)
    assert_close(
        result, *grid_moments(-(a**2) / 2 - 2 * (a + 0.5) ** 2 - np.log1p(np.exp(-3 * a - 1)), a)
    )
    assert "failed-simulations" in codes(result)


def test_chains_that_have_not_mixed_give_way_to_the_simulations(monkeypatch):
    fit = quietly(ss.NeuralMSM(hidden=(16,), steps=400).fit, known.linear(), 5000)
    y, usual = np.array([0.45, -0.1, 0.2, 1.0]), Sampler.sample

    def stuck(*given):  # each chain keeps a quarter of the right draws
        (answer,) = usual(*given)
        z = answer.z.reshape(-1, 2)
        z = z[z[:, 0].argsort()].reshape(answer.z.shape)
        return [Answer.from_z(fit.model.space, z, markov=True)]

    monkeypatch.setattr(Sampler, "sample", stuck)
    assert quietly(fit.infer, y, verify=False).summary()["r_hat"].max() > 1.5
    result, (mean, covariance, _) = fit.infer(y, progress=False), known.gls(y, known.NOISE)
    assert_close(result, mean, np.sqrt(np.diag(covariance)))
    assert result.summary()["r_hat"].max() < 1.05


def test_a_mode_that_the_emulator_makes_up_beyond_its_simulations_is_ruled_out():
    y = 100 * np.log(sp500.load()["Adj Close"]).diff().iloc[-500:]
    fit = quietly(ss.NeuralMSM().fit, simulators.stochastic_volatility())
    sds = [quietly(fit.infer, y, seed).summary().loc[["rho", "sigma"], "sd"] for seed in range(4)]
    # By rejection, from 8 million simulations. Such a mode makes the first twice as large.
    assert_allclose(np.array(sds) / [0.038, 0.109], 1, atol=0.3)
