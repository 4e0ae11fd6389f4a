"""The memory of one process over 500 small fits.

In each of 20 turns, every estimator and solver gets a new model, and `NNE` is refitted 16 times.
"""

import gc

import jax
import psutil
from common import header, row, start

TURNS, REFITS = 20, 16


def main():
    from known import ESTIMATORS
    from small_fits import SOLVERS, new_subject, small_fit

    start()
    process, model, done = psutil.Process(), new_subject("NNE"), 0
    header("Fits", "Resident memory", "Memory maps", "Compiled programs", "Python objects")
    for _ in range(TURNS):
        for name in [*ESTIMATORS, *SOLVERS]:
            done += int(small_fit(name, new_subject(name), done))
        for _ in range(REFITS):
            done += int(small_fit("NNE", model, done))
        gc.collect()
        programs = len(jax.devices()[0].client.live_executables())
        counts = len(process.memory_maps(grouped=False)), programs, len(gc.get_objects())
        row(done, f"{process.memory_info().rss / 1e6:,.0f} MB", *(f"{n:,}" for n in counts))


if __name__ == "__main__":
    main()
