"""SMM against estimagic: 500-replication studies, and the same answers on the same shocks.

Needs `pip install optimagic`, which provides estimagic. Both sides use 50 replicates and a
covariance from 500 simulations, which estimagic measures once and we iterate. It has one start to
our eight, and the fastest of three optimizers. It is also timed in one step, with the true
covariance given.
"""

import time
from dataclasses import replace

import estimagic as em
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from common import header, row, start, timed
from scipy import optimize, signal
from smm_coverage import LAGS, RANGES, TRUTH, N, autoregression, shocks

import sbi_struct as ss
from sbi_struct.core.seeds import key_data
from sbi_struct.simulation.rows import run_common

REPLICATES, FRESH, REPLICATIONS = 50, 500, 500
ALGORITHMS = ("scipy_lbfgsb", "scipy_ls_trf", "scipy_ls_dogbox")
GROWTH = {"saving": (0.1, 0.5), "alpha": (0.1, 0.8), "sigma": (0.01, 0.3)}


def growth():
    """Log capital in a Solow model with productivity shocks: a recursion that is not linear."""

    def simulate(key, p):
        def step(k, e):
            return (0.7 * k + p["saving"] * jnp.exp(p["sigma"] * e) * k ** p["alpha"],) * 2

        return jnp.log(jax.lax.scan(step, 1.0, shocks(key))[1])

    prior = {name: dist.Uniform(*ends) for name, ends in GROWTH.items()}
    return replace(autoregression(), prior=prior, simulate=simulate)


def numpy_growth(theta, e):
    gains = np.ascontiguousarray(theta[0] * np.exp(theta[2] * e.T))
    path, k = np.empty_like(gains), 1.0
    for t, gain in enumerate(gains):
        path[t] = k = 0.7 * k + gain * k ** theta[1]
    return np.log(path).T


def numpy_autoregression(theta, e):
    return theta[0] + theta[2] * signal.lfilter([1], [1, -theta[1]], e)


class Peer:
    def __init__(self, series, ranges, truth):
        self.series, self.truth, self.rng = series, np.array(truth), np.random.default_rng(0)
        self.bounds = optimize.Bounds(*np.array(list(ranges.values()), float).T)
        self.covariance = np.cov(self.statistics(self.truth, self.shocks(20_000)).T)

    def shocks(self, count):
        return self.rng.standard_normal((count, N))

    def statistics(self, theta, e):
        y = self.series(theta, e)
        mean = y.mean(1)
        y -= mean[:, None]
        products = [np.einsum("ij,ij->i", y[:, k:], y[:, : N - k]) for k in range(LAGS + 1)]
        return np.stack([mean, np.sqrt(products[0] / N), *(products[1:] / products[0])], 1)

    def estimate(self, observed, covariance, e, weights, algorithm, first=None):
        return em.estimate_msm(
            lambda theta: self.statistics(theta, e).mean(0),
            observed,
            (1 + 1 / REPLICATES) * covariance,  # estimagic leaves this factor to its user
            (self.bounds.lb + self.bounds.ub) / 2 if first is None else first,
            algorithm,
            bounds=self.bounds,
            weights=weights,
        )

    def study(self, algorithm, replications, two_step):
        began, covered = time.perf_counter(), []
        for _ in range(replications):
            observed, e = self.statistics(self.truth, self.shocks(1))[0], self.shocks(REPLICATES)
            covariance, first = self.covariance, None
            if two_step:
                first = self.estimate(observed, covariance, e, "diagonal", algorithm).params
                covariance = np.cov(self.statistics(first, self.shocks(FRESH)).T)
            result = self.estimate(observed, covariance, e, "optimal", algorithm, first)
            covered.append(np.abs(result.params - self.truth) < 1.96 * result.se())
        return time.perf_counter() - began, np.mean(covered, 0)


def race(build, peer):
    jax.clear_caches()
    began = time.perf_counter()
    fit, _ = timed(ss.SMM().fit, build())
    truth = dict(zip(fit.model.prior, peer.truth, strict=True))
    study, _ = timed(ss.coverage, fit, truth, REPLICATIONS)
    ours = time.perf_counter() - began

    trials = {name: peer.study(name, count, True)[0] for count in (1, 4) for name in ALGORITHMS}
    fastest = min(trials, key=trials.get)
    theirs, covered = peer.study(fastest, REPLICATIONS, two_step=True)
    given = peer.study(fastest, REPLICATIONS, two_step=False)[0]
    times = [f"{seconds:.0f} s ({seconds / ours:.1f}x)" for seconds in (theirs, given)]
    shares = (
        ", ".join(f"{one:.3f}" for one in side) for side in (study.table["coverage_95"], covered)
    )
    row(build.__name__, f"{ours:.1f} s", *times, fastest, *shares)


def agreement(peer):
    model = autoregression()
    only_shocks = replace(model, simulate=lambda key, _: shocks(key), summarize=lambda e: {"e": e})
    header("Weights", "Estimates differ by (standard errors)", "Standard errors differ by")
    for weights in ("optimal", "diagonal", "identity"):
        fit, gaps = timed(ss.SMM(weighting=weights).fit, model)[0], []
        for seed, observed in enumerate(peer.statistics(peer.truth, peer.shocks(10))):
            named = {"mean": observed[0], "sd": observed[1], "acf": observed[2:]}
            ours, _ = timed(fit.infer, None, seed, statistics=named, covariance=peer.covariance)
            key, table = key_data(seed, "common shocks")[None], ours.summary()
            e = run_common(only_shocks, key, peer.truth[None], REPLICATES)[0][0]
            theirs = peer.estimate(observed, peer.covariance, e, weights, "scipy_ls_trf")
            se = theirs.se()
            gaps.append([(table["estimate"] - theirs.params) / se, table["sd"] / se - 1])
        row(weights, *(f"{gap:.0e}" for gap in np.abs(gaps).max((0, 2))))


def main():
    start()
    header("Model", "sbi_struct", "estimagic", "In one step", "Optimizer", "We cover", "It covers")
    linear = Peer(numpy_autoregression, RANGES, list(TRUTH.values()))
    race(autoregression, linear)
    race(growth, Peer(numpy_growth, GROWTH, [0.25, 0.36, 0.1]))
    agreement(linear)


if __name__ == "__main__":
    main()
