"""The memory of one process over 500 small fits, which take every estimator and solver in turn.

Each turn of nine fits is on new models, except that every other turn repeats the last one's.
"""

import gc

import jax
import psutil
from common import header, row, start

FITS = 500


def main():
    from known import ESTIMATORS
    from small_fits import SOLVERS, new_subject, small_fit

    start()
    names, subjects, process = [*ESTIMATORS, *SOLVERS], {}, psutil.Process()
    header("Fits", "Resident memory", "Memory maps", "Compiled programs", "Python objects")
    for done in range(1, FITS + 1):
        turn, place = divmod(done - 1, len(names))
        name = names[place]
        if turn % 2 == 0:
            subjects[name] = new_subject(name)
        small_fit(name, subjects[name], done)
        if done % (4 * len(names)) == 0 or done == FITS:
            gc.collect()
            programs = jax.devices()[0].client.live_executables()
            counts = len(process.memory_maps(grouped=False)), len(programs), len(gc.get_objects())
            del programs
            row(done, f"{process.memory_info().rss / 1e6:,.0f} MB", *(f"{n:,}" for n in counts))


if __name__ == "__main__":
    main()
