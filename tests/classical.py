"""Classical solutions that share no code with the solvers."""

import numpy as np
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.optimize import least_squares

ALPHA, SIGMA = 0.36, 0.04


def consumption(beta, rho, delta, z, k):
    """Brock-Mirman by the endogenous grid method, at each pair of productivity and capital."""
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


def dsge_consumption(p, z, eta, k, degree=4):
    """Creel's model by least-squares collocation on a polynomial, in levels from his equations."""
    alpha, delta, beta, gamma = 0.33, 0.025, p["beta"], p["gamma"]
    k_ss = p["n_ss"] * (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    y_ss = k_ss**alpha * p["n_ss"] ** (1 - alpha)
    c_ss = y_ss - delta * k_ss
    psi = c_ss**-gamma * (1 - alpha) * y_ss / p["n_ss"]
    at = np.log([z, eta, k / k_ss])
    reach = 1.3 * np.abs(at).max(1)
    powers = np.array([e for e in np.ndindex(*[degree + 1] * 3) if sum(e) <= degree])

    def basis(x):
        return ((np.stack(x, -1) / reach)[..., None, :] ** powers).prod(-1)

    def economy(weights, x):
        c, z, k = c_ss * np.exp(basis(x) @ weights), np.exp(x[0]), k_ss * np.exp(x[2])
        n = k * ((1 - alpha) * z / (psi * np.exp(x[1]) * c**gamma)) ** (1 / alpha)
        return c, z * k**alpha * n ** (1 - alpha), k

    now = reach[:, None] * np.cos(np.random.default_rng(0).uniform(0, np.pi, (3, 4 * len(powers))))
    nodes = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])[..., None]
    shocked = [
        p[f"rho_{s}"] * now[j] + p[f"sigma_{s}"] * nodes[j] for j, s in enumerate(["z", "eta"])
    ]

    def errors(weights):
        c, y, k = economy(weights, now)
        log_k = np.log(((1 - delta) * k + y - c) / k_ss) + 0 * shocked[0]
        c_next, y_next, k_next = economy(weights, [*shocked, log_k])
        return 1 - beta * ((c / c_next) ** gamma * (1 - delta + alpha * y_next / k_next)).mean(0)

    start = np.zeros(len(powers))
    start[(powers == [0, 0, 1]).all(1)] = 0.5 / gamma**0.5 * reach[2]  # near the stable root
    return economy(least_squares(errors, start, method="lm").x, at)[0]


def saving_consumption(beta, gamma, rho, sigma, points=(7, 15)):
    """Consumption under the borrowing limit by the endogenous grid method.

    Returns a function of wealth and of the exogenous states [r, delta, income components].
    Expectations are trapezoid sums of the normal density on each state's own grid.
    """
    axes, moves = [], []
    processes = [(0.2, 0.02, points[0])] * 2 + [(r, sigma, points[1]) for r in rho]
    for persistence, sd, n in processes:
        axes.append(np.linspace(-4.5, 4.5, n) * sd / np.sqrt(1 - persistence**2))
        density = np.exp(-(((axes[-1] - persistence * axes[-1][:, None]) / sd) ** 2) / 2)
        moves.append(density / density.sum(1, keepdims=True))
    r, delta, *income = (x[..., None] for x in np.meshgrid(*axes, indexing="ij"))
    saved = 12 * np.linspace(0, 1, 80) ** 3
    gross = 1.04 * np.exp(r)
    wealth_next = gross * saved + np.exp(sum(income))

    def at(wealth, c):
        rows = zip(wealth.reshape(-1, wealth.shape[-1]), c.reshape(-1, len(saved)), strict=True)
        return np.reshape([np.interp(w, saved + row, row) for w, row in rows], wealth.shape)

    c_next = wealth_next
    for _ in range(500):
        marginal = gross * np.exp(delta) * c_next**-gamma
        for j, move in enumerate(moves):
            marginal = np.moveaxis(np.tensordot(move, marginal, (1, j)), 0, j)
        c = (beta * marginal / np.exp(delta)) ** (-1 / gamma)
        c_next, last = np.minimum(at(wealth_next, c), wealth_next), c_next
        if np.abs(np.log(c_next / last)).max() < 1e-6:
            break
    by_state = RegularGridInterpolator(axes, np.log(c), bounds_error=False, fill_value=None)
    return lambda w, states: np.minimum(at(w[:, None], np.exp(by_state(states)))[:, 0], w)
