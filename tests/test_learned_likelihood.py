"""NPE's second net, for the statistics given the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from codes import warns
from known import assert_close, mentions, quietly, with_trained
from stored import COUNTED, FOLDER, MODEL

import sbi_struct as ss


def simulate(key, p):
    first, second = jax.random.split(key)
    y = p["a"] * p["b"] + (0.05 + p["b"] ** 2) * jax.random.normal(first, (6,))
    return jnp.where(jax.random.uniform(second) < jax.nn.sigmoid(2 - 4 * p["a"]), y, jnp.nan)


# The signs of a and b are seen only together. Simulations fail more often as a rises, which makes
# the two modes unequal, and the constraint cuts one of them.
SIGNS = ss.Model(
    {"a": dist.Uniform(-1, 1), "b": dist.Uniform(-1, 1)},
    simulate,
    lambda y: {"y": y},
    lambda p: p["a"] > -0.8,
)
Y = np.array([0.05, 0.45, 0.3, 0.6, 0.2, 0.25])
B = np.linspace(-0.9975, 0.9975, 400)
A = B[:, None]
EXACT = scipy.stats.norm(A * B, 0.05 + B**2).pdf(Y[:, None, None]).prod(0)
EXACT *= (A > -0.8) / (1 + np.exp(4 * A - 2))
EXACT /= EXACT.sum()


@pytest.fixture(scope="module")
def refined():
    first = quietly(ss.NPE(ensemble=1, steps=2000, likelihood=True).fit, SIGNS, 500)
    return quietly(first.refine, Y, 4000)


@pytest.mark.slow
def test_few_simulations_give_a_posterior_with_two_modes(refined):
    result = quietly(refined.infer, Y, verify=False)
    mass = np.exp(result.log_prob({"a": A, "b": B})) * 0.005**2
    assert mass.sum() == pytest.approx(1, abs=0.03)
    assert np.abs(mass - EXACT).sum() / 2 < 0.15
    a, b = (result.draws[name].ravel() for name in "ab")
    assert a.min() > -0.8 and len(np.unique(a)) > 0.8 * len(a)
    assert np.mean(b > 0) == pytest.approx(EXACT[:, B > 0].sum(), abs=0.08)
    assert np.abs(b).mean() == pytest.approx((EXACT * np.abs(B)).sum(), abs=0.02)
    assert "learned likelihood" in result.method and not mentions(result.warnings, "edge")


@pytest.mark.slow
def test_the_gain_holds_on_new_simulations_and_after_loading(refined, tmp_path):
    nets = with_trained(refined, likelihood=None)
    runs = quietly(ss.simulate, refined.model, 300, 5)
    gain = (refined.log_prob(runs) - nets.log_prob(runs)).dropna()
    (row,) = refined.diagnostics["likelihood"].query("chosen").itertuples()
    assert abs(gain.mean() - row.gain) < 3 * np.hypot(gain.sem(), row.se) and gain.mean() > 0
    refined.save(tmp_path / "fit")
    with warns("failed-simulations"):
        loaded = ss.load(tmp_path / "fit", SIGNS)
    again = quietly(loaded.infer, Y)
    assert again.summary().equals(quietly(refined.infer, Y).summary())


@pytest.mark.slow
def test_the_posterior_net_stays_where_the_likelihood_has_two_modes():
    def simulate(key, p):
        return jax.random.rademacher(key) * (
            p["a"] + 0.05 * jax.random.normal(jax.random.split(key)[0])
        )

    model = ss.Model({"a": dist.Uniform(1, 3)}, simulate, lambda y: {"y": y})
    fit = quietly(ss.NPE(likelihood=True).fit, model, 3000)
    assert not fit.diagnostics["likelihood"]["chosen"].any()
    assert_close(quietly(fit.infer, -2.0), 2.0, 0.05)


@pytest.mark.slow
def test_a_stored_fit_with_a_likelihood_opens():
    result = ss.load(FOLDER / "likelihood-1-NPE.zip", MODEL).infer([0.2, 0.4], progress=False)
    assert "learned likelihood" in result.method
    assert_close(result, 0.3, 0.1, rough=True)


def test_the_likelihood_is_refused_where_it_cannot_be_sampled():
    with pytest.raises(ValueError, match="every parameter"):
        ss.NPE(likelihood=True, parameters=["a"])
    with pytest.raises(ValueError, match="likelihood must be"):
        ss.NPE(likelihood="yes")
    with pytest.raises(ss.ModelError, match="discrete"):
        ss.NPE(likelihood=True).fit(COUNTED)
