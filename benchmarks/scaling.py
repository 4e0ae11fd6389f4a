"""Worker processes against one, and the memory and cost of a million simulations."""

import resource
import time
from dataclasses import replace

import numpyro.distributions as dist
from common import header, row, start, timed

import sbi_struct as ss
import simulators

CALLS = 400


def busy(rng, p):
    """50 ms of this process's own CPU time. Sleeping would need no second core."""
    until = time.process_time() + 0.05
    while time.process_time() < until:
        pass
    return p["a"] + rng.normal()


def main():
    start()
    header("Volatility simulations", "Time", "Each", "Peak memory")
    model = simulators.stochastic_volatility()
    timed(ss.simulate, model, 1000)  # compiles
    for n in (100_000, 1_000_000):
        seconds = timed(ss.simulate, model, n)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        row(f"{n:,}", f"{seconds:.1f} s", f"{1e6 * seconds / n:.1f} µs", f"{peak:.2f} GB")

    header("Workers", f"{CALLS} calls of 50 ms, with start-up", "Speed-up")
    box = ss.BlackBoxModel({"a": dist.Uniform(0, 1)}, busy, lambda y: {"y": y})
    times = {n: timed(ss.simulate, replace(box, workers=n), CALLS)[1] for n in (1, 2)}
    for n, seconds in times.items():
        row(n, f"{seconds:.1f} s", f"{times[1] / seconds:.2f}")


if __name__ == "__main__":
    main()
