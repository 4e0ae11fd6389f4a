import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import observe
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import sbi_struct as ss
import simulators
from simulators._consumer_search import MOMENTS, choices, premium
from simulators._search_data import read_lists

pytestmark = pytest.mark.slow

PARAMS = {"beta": np.array([0.4, -0.3]), "eta": 1.0, "delta0": -2.0, "delta1": 0.2}


def ragged(seed=0):
    """Lists of 1 to 6 options with gaps in their ranks, and many equal attributes."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"visit {i:02}", rank, rng.integers(3), rng.integers(2) == 1)
        for i in range(60)
        for rank in np.sort(rng.permutation(9)[: 1 + i % 6]) + 1
    ]
    return pd.DataFrame(rows, columns=["consumer", "rank", "stars", "chain"])


def literal(frame, p, shocks):
    """Weitzman's rule, a consumer and a search at a time."""

    def above(log_cost):
        def gain(m):
            return stats.norm.pdf(m) - m * stats.norm.sf(m) - np.exp(log_cost)

        return optimize.brentq(gain, -50, 10)

    extra = {r: above(p["delta0"] + p["delta1"] * np.log(r)) for r in frame["rank"].unique()}
    frame = frame.assign(searched=0, bought=0)
    for e, (_, options) in zip(shocks.T, frame.groupby("consumer"), strict=True):
        known = options[["stars", "chain"]].to_numpy(float) @ p["beta"]
        reservation = known + options["rank"].map(extra).to_numpy()
        best, chosen = p["eta"] + e[-1], []
        for turn, j in enumerate(np.argsort(-reservation, kind="stable")):
            if turn and best > reservation[j]:
                break
            frame.loc[options.index[j], "searched"] = 1
            if known[j] + e[j] > best:
                best, chosen = known[j] + e[j], [options.index[j]]
        frame.loc[chosen, "bought"] = 1
    return frame


@pytest.fixture(scope="module")
def frame():
    return literal(ragged(), PARAMS, np.random.default_rng(1).standard_normal((7, 60)))


@given(st.floats(-1, 3), st.floats(-6, 1), st.sampled_from([-0.25, 0.0, 0.25]), st.integers(0, 99))
def test_search_without_a_sort_is_the_literal_loop(eta, delta0, delta1, seed):
    p = PARAMS | {"eta": eta, "delta0": delta0, "delta1": delta1}
    shocks = np.random.default_rng(seed).standard_normal((7, 60), np.float32)
    lists = read_lists(ragged(), None)
    found, expected = choices(lists, p, shocks), literal(ragged(), p, shocks)
    for name in found:
        assert_array_equal(np.asarray(found[name])[lists.shown], expected[name])
        assert not np.asarray(found[name])[~lists.shown].any()


def test_the_premium_solves_its_equation_from_free_to_prohibitive():
    log_cost = np.linspace(-90, 6, 50)
    m = np.asarray(premium(log_cost))
    assert_allclose(np.log(stats.norm.pdf(m) - m * stats.norm.sf(m)), log_cost, atol=1e-8)


def test_moments_of_shuffled_rows_are_those_of_pandas(frame):
    shuffled = frame.sample(frac=1, random_state=0).astype(
        {"stars": "Int64", "consumer": "category"}
    )
    found = observe(simulators.consumer_search(frame, moments=81), shuffled, None)
    x = frame[["stars", "chain"]].astype(float).assign(rank=np.log(frame["rank"]))
    x, y = pd.concat([x, x**2], axis=1), frame[["searched", "bought"]]
    totals = y.groupby(frame["consumer"]).sum()
    totals.insert(0, "paid", totals["searched"] > 1)

    def cross(left, right):
        both = np.cov(left.to_numpy(float).T, right.to_numpy(float).T, bias=True)
        return both[: left.shape[1], left.shape[1] :]

    expected = [
        y.mean(),
        cross(y, x).ravel(),
        totals.mean(),
        cross(totals, x.groupby(frame["consumer"]).mean()).ravel(),
        cross(totals, totals)[np.tril_indices(3)],
    ]
    assert_allclose(found, np.concatenate(expected), atol=1e-6)


def test_the_papers_moment_sets():
    for count in MOMENTS:
        assert (
            len(simulators.consumer_search(moments=count, consumers=5).signature.statistics)
            == count
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(stars=f["stars"] + (f.index == 5)), "differ from those"),
        (lambda f: f[1:], "differ from those"),
        (lambda f: f.drop(columns="bought"), "needs one column 'bought'"),
        (lambda f: f.assign(stars=f["stars"].where(f.index != 7)), "missing or infinite in row 7"),
        (lambda f: f.assign(stars=f["stars"].astype(object).mask(f.index == 2, "1,5")), "'1,5'"),
        (lambda f: f.assign(rank=f["rank"] - 1), "positions from 1"),
        (lambda f: pd.concat([f, f[:1]]), "'visit 00' has two rows"),
        (lambda f: f.assign(searched=0), "no search"),
        (lambda f: f.assign(searched=2), "not 0 or 1"),
        (lambda f: f.assign(bought=f["searched"]), "more than one purchase"),
    ],
)
def test_data_that_the_model_cannot_have_made_is_refused(frame, change, message):
    with pytest.raises(ss.DataError, match=message):
        observe(simulators.consumer_search(frame), change(frame), None)


def test_large_covariates_are_arguments_of_the_compiled_simulator(monkeypatch):
    x = np.random.default_rng(0).standard_normal((20_000, 3))
    model = ss.Model(
        {"b": dist.Normal(jnp.zeros(3), 1)},
        lambda key, p: x @ p["b"] + 0.01 * jax.random.normal(key, (len(x),)),
        lambda y: {"slopes": ss.stats.ols(y, x, constant=False).coefficients},
    )
    sizes, jit = [], jax.jit

    def measuring(function, **options):
        compiled = jit(function, **options)
        return lambda *args: sizes.append(len(compiled.lower(*args).as_text())) or compiled(*args)

    monkeypatch.setattr(jax, "jit", measuring)
    runs = ss.simulate(model, 4, progress=False)
    assert_allclose(runs.statistics, runs.parameters, atol=1e-3)
    assert 0 < max(sizes) < x.nbytes / 2


def test_ar1_moments_have_their_closed_forms():
    counts = [len(simulators.ar1(moments=row).signature.statistics) for row in range(1, 7)]
    assert counts == [1, 2, 3, 10, 3, 9]
    for row, expected in ((2, [0.6, 1]), (6, [0.6, 0.36, 0.216, *[0] * 6])):
        model = simulators.ar1(moments=row)
        keys = jax.random.split(jax.random.key(0), 20_000)
        data = jax.vmap(model.simulate, (0, None))(keys, {"beta": 0.6})
        found = np.column_stack(jax.vmap(lambda y, m=model: list(m.summarize(y).values()))(data))
        assert_allclose(found.mean(0), np.array(expected) / 0.64, atol=0.015)
