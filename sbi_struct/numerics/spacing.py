"""Starting points that lie far apart."""

import numpy as np


def far_apart(pool: np.ndarray, count: int) -> list[int]:
    """The first row, and then each time the one farthest from those chosen."""
    unit = pool / (pool.std(0) + 1e-300)
    chosen, distance = [0], np.full(len(pool), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((unit - unit[chosen[-1]]) ** 2).sum(1))
        chosen.append(int(distance.argmax()))
    return chosen
