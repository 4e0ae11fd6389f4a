"""SMM against estimagic: the same answers on the same shocks, and a 500-replication study.

Needs `pip install optimagic`, which provides estimagic.
"""

import time
from dataclasses import replace

import estimagic as em
import numpy as np
from common import header, row, start, timed
from scipy import optimize, signal
from smm_coverage import LAGS, RANGES, TRUTH, N, autoregression, shocks

import sbi_struct as ss
from sbi_struct.model.seeds import key_data
from sbi_struct.simulation.run import run_common

REPLICATES, REPLICATIONS = 50, 500
BOUNDS = optimize.Bounds(*np.array(list(RANGES.values()), float).T)
TRUE = np.array(list(TRUTH.values()))


def statistics(theta, e):
    """The model in NumPy, for a row of shocks each."""
    y = theta[0] + theta[2] * signal.lfilter([1], [1, -theta[1]], e)
    mean = y.mean(1)
    y -= mean[:, None]
    products = [np.einsum("ij,ij->i", y[:, k:], y[:, : N - k]) for k in range(LAGS + 1)]
    return np.stack([mean, np.sqrt(products[0] / N), *(products[1:] / products[0])], 1)


def peer(observed, covariance, e, weights, algorithm):
    result = em.estimate_msm(
        lambda theta: statistics(theta, e).mean(0),
        observed,
        (1 + 1 / REPLICATES) * covariance,  # estimagic leaves the simulation factor to its user
        (BOUNDS.lb + BOUNDS.ub) / 2,
        algorithm,
        bounds=BOUNDS,
        weights=weights,
    )
    return result.params, result.se()


def agreement(covariance, rng):
    model = autoregression()
    only_shocks = replace(model, simulate=lambda key, _: shocks(key), summarize=lambda e: {"e": e})
    header("Weights", "Estimates differ by (standard errors)", "Standard errors differ by")
    for weights in ("optimal", "diagonal", "identity"):
        fit, gaps = timed(ss.SMM(weighting=weights).fit, model)[0], []
        for seed, observed in enumerate(statistics(TRUE, rng.standard_normal((10, N)))):
            named = {"mean": observed[0], "sd": observed[1], "acf": observed[2:]}
            ours = timed(fit.infer, None, seed, statistics=named, covariance=covariance)[
                0
            ].summary()
            key = key_data(seed, "common shocks")[None]
            e = run_common(only_shocks, key, TRUE[None], REPLICATES)[0][0]
            theta, se = peer(observed, covariance, e, weights, "scipy_ls_trf")
            gaps.append([(ours["estimate"] - theta) / se, ours["sd"] / se - 1])
        row(weights, *(f"{gap:.1e}" for gap in np.abs(gaps).max((0, 2))))


def peer_study(covariance, rng, algorithm, replications):
    began, covered = time.perf_counter(), []
    for _ in range(replications):
        e = rng.standard_normal((1 + REPLICATES, N))
        theta, se = peer(statistics(TRUE, e[:1])[0], covariance, e[1:], "optimal", algorithm)
        covered.append(np.abs(theta - TRUE) < 1.96 * se)
    return time.perf_counter() - began, np.mean(covered, 0)


def main():
    start()
    began = time.perf_counter()  # first, so that nothing has been compiled
    fit, _ = timed(ss.SMM().fit, autoregression())
    study, _ = timed(ss.coverage, fit, TRUTH, REPLICATIONS)
    ours = time.perf_counter() - began

    # estimagic gets the true covariance for nothing, one start, and its fastest optimizer of three.
    rng = np.random.default_rng(0)
    covariance = np.cov(statistics(TRUE, rng.standard_normal((20_000, N))).T)
    names = ("scipy_lbfgsb", "scipy_ls_trf", "scipy_ls_dogbox")
    trials = {name: peer_study(covariance, rng, name, 10)[0] / 10 for name in 2 * names}
    fastest = min(trials, key=trials.get)
    theirs, covered = peer_study(covariance, rng, fastest, REPLICATIONS)
    header("Study", "Time", "95% intervals cover")
    row("sbi_struct", f"{ours:.1f} s", study.table["coverage_95"].round(3).to_list())
    row(f"estimagic, {fastest}", f"{theirs:.1f} s", covered.round(3).tolist())
    each = ", ".join(f"{name} {seconds:.3f} s" for name, seconds in trials.items())
    print(f"\nRatio: {theirs / ours:.1f}. One estimagic estimate: {each}.")
    agreement(covariance, rng)


if __name__ == "__main__":
    main()
