"""Brock-Mirman by the endogenous grid method, sharing no code with the policy net."""

import numpy as np
from scipy.interpolate import CubicSpline

ALPHA, SIGMA = 0.36, 0.04


def consumption(beta, rho, delta, z, k):
    """Consumption at each pair of productivity and capital."""
    reach = 7 * SIGMA / np.sqrt(1 - rho**2)
    log_z = np.linspace(-reach, reach, 25)
    steady = np.log(ALPHA / (1 / beta - 1 + delta)) / (1 - ALPHA)
    log_k = steady + np.linspace(-1, 1, 41) * (reach / (1 - ALPHA) + 0.3)
    shocks, weights = np.polynomial.hermite.hermgauss(9)
    next_z = rho * log_z[:, None] + np.sqrt(2) * SIGMA * shocks

    def resources(log_z, log_k):
        return np.exp(log_z + ALPHA * log_k) + (1 - delta) * np.exp(log_k)

    log_resources = np.log(resources(log_z[:, None], log_k))
    payoff = 1 - delta + ALPHA * np.exp(next_z[..., None] + (ALPHA - 1) * log_k)
    log_c = log_resources - 1
    for _ in range(5000):
        marginal = payoff / np.exp(CubicSpline(log_z, log_c)(next_z))
        c = 1 / (beta * np.einsum("e,zek->zk", weights / np.sqrt(np.pi), marginal))
        rows = zip(np.log(c + np.exp(log_k)), np.log(c), log_resources, strict=True)
        log_c, last = (
            np.array([CubicSpline(x, y, bc_type="natural")(at) for x, y, at in rows]),
            log_c,
        )
        if np.abs(log_c - last).max() < 1e-10:
            break
    by_z = CubicSpline(log_z, log_c)(np.log(z))
    return np.exp([CubicSpline(log_k, row)(at) for row, at in zip(by_z, np.log(k), strict=True)])
