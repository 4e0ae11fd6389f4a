"""Rules for expectations over independent standard normal shocks."""

from itertools import product

import numpy as np

_MOST_NODES = 4096


def gauss_hermite(shocks: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points [point, shock] and weights, exact up to degree 2 * nodes - 1 in each shock."""
    if nodes**shocks > _MOST_NODES:
        raise ValueError(
            f"{nodes} nodes for each of {shocks} shocks make {nodes**shocks:,} points in each "
            f"expectation, and the limit is {_MOST_NODES:,}. Lower nodes."
        )
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(range(nodes), repeat=shocks)), int)
    return points[grid], (weights / weights.sum())[grid].prod(1)
