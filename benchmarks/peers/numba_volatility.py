"""The volatility model and its 11 statistics in Numba, on two cores.

It is written for speed: float32, one pass for each statistic, selection in place of a sort, and
NumPy's ziggurat normals from a generator for each thread.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

N, BURN_IN, LAGS, THREADS = 500, 100, 10, 2
compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy")


@compiled
def quantile(x, level):
    place = level * (len(x) - 1)
    rank = int(place)
    parted = np.partition(x, rank)
    return parted[rank] + (place - rank) * (parted[rank + 1 :].min() - parted[rank])


@compiled
def summarize(y, out):
    size = np.abs(y)
    out[0], out[1], out[2] = y.std(), size.mean(), size.std()
    a = size / np.float32(out[2])
    centred = a - np.float32(out[1] / out[2])
    out[3], out[4] = (a * a).std(), (centred[1:] * centred[:-1]).sum() / N
    smooth = a[2:] + a[1:-1] + a[:-2]
    out[5] = np.log(quantile(smooth, 0.75) / quantile(smooth, 0.25))

    totals, n = np.cumsum(a.astype(np.float64)), N - LAGS
    x = np.ones((5, n))
    for t in range(n):
        last = t + LAGS - 1
        x[1, t], x[4, t] = a[last], a[last + 1]
        x[2, t] = (totals[last] - totals[last - 4]) / 4
        x[3, t] = (totals[last] - totals[t] + a[t]) / LAGS
    gram = x @ x.T
    out[6:10] = np.linalg.solve(gram[:4, :4].copy(), gram[4, :4].copy())
    out[10] = np.sqrt((gram[4, 4] - (out[6:10] * gram[4, :4]).sum()) / (n - 4))


@compiled
def run(rng, parameters):
    statistics, y = np.empty((len(parameters), 11)), np.empty(N, np.float32)
    for row in range(len(parameters)):
        phi, rho, sigma = parameters[row].astype(np.float32)
        shocks, h = rng.standard_normal(BURN_IN + 2 * N, np.float32), np.float32(0)
        for t in range(BURN_IN + N):
            h = rho * h + sigma * shocks[t]
            if t >= BURN_IN:
                y[t - BURN_IN] = phi * np.exp(h * np.float32(0.5)) * shocks[N + t]
        summarize(y, statistics[row])
    return statistics


def simulate(parameters):
    parts = np.array_split(np.ascontiguousarray(parameters), THREADS)
    with ThreadPoolExecutor(len(parts)) as pool:
        return np.vstack(list(pool.map(run, np.random.default_rng(0).spawn(len(parts)), parts)))
