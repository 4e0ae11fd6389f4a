"""The real business cycle model of Creel (2021), section 4.4."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

ALPHA, DELTA, BURN_IN = 0.33, 0.025, 200
RANGES = {
    "beta": (0.95, 0.995),
    "gamma": (0.5, 5.0),
    "rho_z": (0.0, 0.995),
    "sigma_z": (0.0, 0.05),
    "rho_eta": (0.0, 0.995),
    "sigma_eta": (0.0, 0.05),
    "n_ss": (0.25, 0.375),
}


def economy(s: Named, c: Named, p: Named) -> Named:
    """This period's quantities and prices in levels.

    The states z, eta and k, and the control c / y, come as log gaps from the steady state.
    """
    gamma, n_ss = p["gamma"], p["n_ss"]
    r_ss = 1 / p["beta"] - 1 + DELTA  # the Euler equation at rest
    k_ss = n_ss * (ALPHA / r_ss) ** (1 / (1 - ALPHA))
    y_ss = r_ss / ALPHA * k_ss
    c_ss = y_ss - DELTA * k_ss

    log_zk = s["log_z"] + ALPHA * s["log_k"]  # z k^alpha
    # Labour supply, w = psi eta c^gamma, solved for n. psi is what makes n_ss the steady state.
    log_n = (1 - gamma) * log_zk - s["log_eta"] - gamma * c["log_share"]
    log_n /= ALPHA + gamma * (1 - ALPHA)
    log_y = log_zk + (1 - ALPHA) * log_n  # production, y = z k^alpha n^(1 - alpha)

    y, k, n = y_ss * jnp.exp(log_y), k_ss * jnp.exp(s["log_k"]), n_ss * jnp.exp(log_n)
    consumption = c_ss * jnp.exp(log_y + c["log_share"])
    r = ALPHA * y / k  # the firm's demand for capital
    w = (1 - ALPHA) * y / n  # and for labour
    return {"y": y, "c": consumption, "n": n, "r": r, "w": w, "k": k}


def problem() -> ss.solvers.EulerProblem:
    """The household's problem, with utility c^(1 - gamma) / (1 - gamma) + (1 - n) eta psi."""

    def transition(s: Named, c: Named, e: Named, p: Named) -> Named:
        now = economy(s, c, p)
        log_z = p["rho_z"] * s["log_z"] + p["sigma_z"] * e["technology"]
        log_eta = p["rho_eta"] * s["log_eta"] + p["sigma_eta"] * e["leisure"]
        i = now["y"] - now["c"]  # the resource constraint
        log_k = s["log_k"] + jnp.log(1 - DELTA + i / now["k"])  # k' = i + (1 - delta) k
        return {"log_z": log_z, "log_eta": log_eta, "log_k": log_k}

    def residual(s: Named, c: Named, s_next: Named, c_next: Named, p: Named) -> Array:
        now, later = economy(s, c, p), economy(s_next, c_next, p)
        discount_factor = p["beta"] * (now["c"] / later["c"]) ** p["gamma"]
        return 1 - discount_factor * (1 - DELTA + later["r"])  # the Euler equation

    # One region for all parameters keeps the policy almost free of the shocks' sds.
    return ss.solvers.EulerProblem(
        parameters=RANGES,
        states={"log_z": (-1.4, 1.4), "log_eta": (-1.4, 1.4), "log_k": (-2.8, 2.8)},
        controls={"log_share": (-np.inf, np.inf)},
        shocks=["technology", "leisure"],
        transition=transition,
        residual=residual,
    )


# Most of that region is never visited, so only simulated states are trained on.
SOLVER = ss.solvers.EulerSolver(
    hidden=(28, 28),
    expectation="monomial",
    simulated=1,
    steps=6000,
    finish_steps=120,
    finish_points=12_000,
)


def dsge(n: int = 160, *, progress: bool = True) -> ss.Model:
    """The real business cycle model of Creel (2021), with 45 statistics.

    The data is `n` quarters of output, consumption, hours, the return and the wage, in levels, as
    `y c n r w`. Two shocks drive the five, so the statistics obey almost exact relations.

    The prior is narrower than the paper's, which has `gamma` from 0 and the shocks' sds up to 0.1.
    The first call trains the policy net, which is then kept in the user's cache folder.
    """
    return model(SOLVER.solve(problem(), cache=True, progress=progress), n)


def model(policy: ss.solvers.Policy, n: int) -> ss.Model:
    """The model whose data follow this policy."""

    def simulate(key: Array, params: Named) -> Named:
        path = policy.simulate(key, params, n, burn_in=BURN_IN)
        return {name: series for name, series in economy(path, path, params).items() if name != "k"}

    prior = {name: dist.Uniform(*bounds) for name, bounds in RANGES.items()}
    return ss.Model(prior=prior, simulate=simulate, summarize=_summarize, redundant=True)


def _summarize(data: Named) -> Named:
    """Regressions that recover the two shocks, and the moments and dynamics of six log series."""
    y, c, n, r, w = (jnp.log(data[name]) for name in "ycnrw")
    k = np.log(ALPHA / (1 - ALPHA)) + n + w - r  # from the firm's two demands
    series = jnp.stack([y, c, n, r, w, k])
    wage, leisure = _line(w, c)
    mean, sd = series.mean(1), series.std(1)
    unit = (series - mean[:, None]) / sd[:, None]
    slopes, surprises = _line(unit[:, 1:], unit[:, :-1])
    return {
        "technology": _autoregression(y - ALPHA * k - (1 - ALPHA) * n),
        "wage": jnp.stack([w.mean() - wage * c.mean(), wage]),
        "leisure": _autoregression(leisure),
        "mean": mean,
        "sd": sd,
        "persistence": slopes,
        "covariance": jnp.cov(surprises)[np.tril_indices(len(series))],
    }


def _line(y: Array, x: Array) -> tuple[Array, Array]:
    """Slopes and residuals of `y` on `x` and a constant, along the last axis."""
    y, x = y - y.mean(-1, keepdims=True), x - x.mean(-1, keepdims=True)
    slopes = jnp.sum(x * y, -1) / jnp.sum(x * x, -1)
    return slopes, y - slopes[..., None] * x


def _autoregression(x: Array) -> Array:
    """The slope and residual sd, without a constant: both shocks have a mean of zero."""
    slope = jnp.sum(x[1:] * x[:-1]) / jnp.sum(x[:-1] ** 2)
    return jnp.stack([slope, jnp.std(x[1:] - slope * x[:-1])])
