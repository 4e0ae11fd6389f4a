import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from known import assert_close, quietly
from numpy.testing import assert_allclose

import sbi_struct as ss
from sbi_struct.estimators.npe import departures
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.flow import Flow
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mixture import Frame, Mixture

pytestmark = pytest.mark.slow


def simulate(key, p):
    first, second = jax.random.split(key)
    waits = jax.random.exponential(first, (3,)) / p["rate"]
    return jnp.stack([waits.sum(), p["root"] ** 2 + 0.05 * jax.random.normal(second)])


# A skewed posterior, and one with two modes of which the constraint cuts the upper in half.
MODEL = ss.Model(
    {"rate": dist.Gamma(2, 1), "root": dist.Uniform(-1, 1)},
    simulate,
    lambda y: {"y": y},
    lambda p: p["root"] < 0.7,
)
RATE, ROOT = np.linspace(0.001, 8, 300)[:, None], np.linspace(-0.9995, 0.9995, 2000)
CELL = (RATE[1, 0] - RATE[0, 0]) * (ROOT[1] - ROOT[0])
EXACT = scipy.stats.gamma(5, scale=1 / 3).pdf(RATE) * scipy.stats.norm(0.49, 0.05).pdf(ROOT**2)
EXACT = EXACT * (ROOT < 0.7) / (EXACT * (ROOT < 0.7)).sum()


@pytest.fixture(scope="module")
def fit():
    return quietly(ss.NPE().fit, MODEL, 40_000)


def assert_is_the_posterior(result):
    mass = np.exp(result.log_prob({"rate": RATE, "root": ROOT})) * CELL
    assert mass.sum() == pytest.approx(1, abs=0.02)
    assert np.abs(mass - EXACT).sum() / 2 < 0.1
    root, rate = result.draws["root"], result.draws["rate"]
    assert root.min() > -1 and root.max() < 0.7 and np.mean(np.abs(root) < 0.5) < 0.01
    assert np.mean(root > 0) == pytest.approx(EXACT[:, ROOT > 0].sum(), abs=0.06)
    ends = scipy.stats.gamma(5, scale=1 / 3).interval(0.9)
    assert_allclose(np.quantile(rate, [0.05, 0.95]), ends, rtol=0.1)


def test_the_mixture_finds_a_skewed_and_bimodal_density(fit):
    assert_is_the_posterior(quietly(fit.infer, [2.0, 0.49]))


def test_a_component_keeps_its_weight_when_the_constraint_cuts_it():
    net, rng = Mixture([1, 4], 1, 2, np.random.default_rng(0)), np.random.default_rng(1)
    net.offsets[...] = np.float32([-4, 4])  # two modes of equal weight, with sds of 1
    x = np.zeros(1, np.float32)
    baseline = Baseline(x[None], x, x + 1)
    space = ParameterSpace({"a": dist.Normal(0, 1)}, lambda p: p["a"] < 4.3)
    normal = rng.standard_normal((20_000, 1), np.float32)
    kept = departures.with_kept_weights(net, baseline, x, space, normal)
    for one, exact in ((kept, 0.5), (net, 1 / (1 + 1 / scipy.stats.norm.cdf(0.3)))):
        z = np.asarray(one.draw(baseline, x, normal, rng.random(len(normal))))
        assert np.mean(z[z < 4.3] > 0) == pytest.approx(exact, abs=0.02)


def test_the_flow_does_too():
    fit = quietly(ss.NPE(head="flow", hidden=(32, 32), batch_size=128).fit, MODEL, 40_000)
    assert_is_the_posterior(quietly(fit.infer, [2.0, 0.49]))


def test_log_prob_takes_names_and_is_minus_infinity_outside(fit):
    result = quietly(fit.infer, [2.0, 0.49])
    frame = pd.DataFrame({"root": [-0.7, 0.8, -1.5, -0.7], "rate": [1, 1, 1, -1]})
    found = result.log_prob(frame)
    assert found[0] == result.log_prob({"rate": 1, "root": -0.7}) and np.isneginf(found[1:]).all()
    assert np.isfinite(result.log_prob(result.draws)).all()
    with pytest.raises(ss.DataError, match=r"no entry 'root' .is it 'roots'"):
        result.log_prob({"rate": 1, "roots": 0})

    statistics = pd.DataFrame({"y[0]": [2.0, np.nan], "y[1]": 0.49})
    held_out = fit.log_prob(ss.Simulations.from_frames(frame[:2], statistics))
    alone = quietly(fit.infer, [2.0, 0.49], verify=False).log_prob(frame)
    assert held_out[0] == pytest.approx(alone[0], abs=0.03) and np.isnan(held_out[1])


def test_a_refined_ensemble_has_the_density_of_a_dirichlet_and_a_normal():
    def simulate(key, p):
        return jnp.append(jnp.log(p["share"][0] / p["share"][1]), p["mean"]) + jnp.array(
            [1, 0.05]
        ) * jax.random.normal(key, (2,))

    prior = {"share": dist.Dirichlet(jnp.array([2.0, 3])), "mean": dist.Normal(0, 2)}
    options, data = ss.NPE(ensemble=2, components=2, hidden=(16,), steps=600), [0.5, 1.0]
    fit = quietly(options.fit, ss.Model(prior, simulate, lambda y: {"y": y}), 10_000)
    result = quietly(quietly(fit.refine, data, 10_000).infer, data)
    share, mean = np.linspace(0.0025, 0.9975, 200)[:, None], np.linspace(0.7, 1.3, 121)
    exact = scipy.stats.beta(2, 3).pdf(share) * scipy.stats.norm(0.5).pdf(
        np.log(share / (1 - share))
    )
    exact = exact * scipy.stats.norm(1, 0.05).pdf(mean) * scipy.stats.norm(0, 2).pdf(mean)
    params = {"share": np.stack([share, 1 - share], -1), "mean": mean}
    mass = np.exp(result.log_prob(params)) * 0.005**2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    assert np.abs(mass - exact / exact.sum()).sum() / 2 < 0.1


@pytest.mark.parametrize("head", [lambda *a: Mixture(*a[:2], 3, a[2]), Flow.start])
def test_draws_follow_the_density_whatever_the_weights(head):
    rng = np.random.default_rng(0)
    net = jax.tree.map(
        lambda w: w + np.float32(0.15 * rng.standard_normal(w.shape)), head([1, 4], 2, rng)
    )
    baseline = Baseline(*(np.float32(part) for part in ([[0.2, 0]], [0, 0.1], [0.5, 0.4])))
    x, axis = np.ones(1, np.float32), np.linspace(-6, 6, 301, dtype=np.float32)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    density = jax.jit(lambda y: net.log_density(baseline, x + 0 * y[:, :1], y))(grid)
    mass = np.exp(density) * 0.04**2
    noise = rng.standard_normal((40_000, 2), np.float32), rng.random(40_000)
    draws = np.asarray(jax.jit(lambda *noise: net.draw(baseline, x, *noise))(*noise))
    assert mass.sum() == pytest.approx(1, abs=0.005)
    for corner in ([0.02, 0.02], [0.5, -0.3], [-0.3, 0.9]):
        share = (draws < corner).all(1).mean()
        assert share == pytest.approx(mass[(grid < corner).all(1)].sum(), abs=0.01)


@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_frame_undoes_itself(size, seed):
    rng = np.random.default_rng(seed)
    frame = Frame(*(rng.standard_normal(n) for n in (size, size, size * (size - 1) // 2)))
    y = rng.standard_normal((3, size))
    assert_allclose(frame.colour(frame.whiten(y)), y, atol=1e-9)


def test_many_statistics_are_also_tried_plainly_scaled(tmp_path):
    """Only a difference of two skewed statistics tells of `a`, and normal scores would bend it."""

    def simulate(key, p):
        e = jax.random.normal(key, (34,))
        common = jnp.exp(0.5 * e[0])
        return e.at[:3].set([common, common + p["a"] + 0.1 * e[1], e[2] / e[3]])

    model = ss.Model({"a": dist.Uniform(-1, 1)}, simulate, lambda y: {"y": y})
    fit = quietly(ss.NPE(hidden=(8,), steps=400, components=1).fit, model, 40_000)
    y = np.r_[1.0, 1.3, 50, np.zeros(31)]
    assert_close(result := quietly(fit.infer, y), 0.3, 0.1)
    assert list(fit.diagnostics["widths"].query("chosen")["plain"]) == [True]
    fit.save(tmp_path / "fit")
    assert quietly(ss.load(tmp_path / "fit", model).infer, y).summary().equals(result.summary())
