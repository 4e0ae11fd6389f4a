"""The jump diffusion for stock returns of Creel (2021), section 6."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import sbi_struct as ss

Named = dict[str, Array]

BURN_IN = 50
TICKS_A_DAY, TRADING_TICKS = 144, 39  # of ten minutes
CLOSED_STEPS = 8  # from one close to the next open, when no price is recorded


def jump_diffusion(n: int = 1000, *, closed_hours: bool = False) -> ss.Model:
    """The jump diffusion for stock returns of Creel (2021).

    A log price p, in percent, and a log variance h run day and night, weekends included::

        dp = mu dt + exp(h/2) dW1 ± lambda1 exp(h/2) dN
        dh = kappa (alpha - h) dt + sigma dW2

    Time is in days, W1 and W2 have correlation rho, and jumps arrive at the rate lambda0. Prices
    are observed with noise of sd tau. A negative lambda0 or tau means zero. The data is `n`
    trading days of close-to-close returns (`rets`) and of realized variance (`rv`) and bipower
    variation (`bv`) from the ten-minute returns of trading hours. There are 25 statistics.

    Args:
        closed_hours: Add the parameter `omega`, from 0 to 1, which multiplies the variance of
            returns while the market is closed. The paper's model has omega = 1.
    """
    days = BURN_IN + n
    closed = 1 - TRADING_TICKS / TICKS_A_DAY + 2 * (np.arange(days) % 5 == 0)
    trading = np.full((TRADING_TICKS, days), 1 / TICKS_A_DAY)
    dt = np.vstack([np.tile(closed / CLOSED_STEPS, (CLOSED_STEPS, 1)), trading]).astype(np.float32)

    def simulate(key: Array, params: Named) -> Named:
        p = {name: jnp.float32(value) for name, value in params.items()}
        keys = jax.random.split(key, 4)
        # Arrays are [step, day]. e1 and e2 are the increments of W1 and W2, over sqrt(dt).
        e2, own = (jax.random.normal(k, dt.shape, jnp.float32) for k in keys[:2])
        e1 = p["rho"] * e2 + jnp.sqrt(1 - p["rho"] ** 2) * own
        h = _log_variance(p, dt, e2)
        u = jax.random.uniform(keys[2], dt.shape, jnp.float32, -1, 1)
        dN = jnp.abs(u) < p["lambda0"] * dt
        jump = jnp.where(dN, jnp.sign(u) * p["lambda1"], 0)  # J dN, over exp(h/2)
        sd = jnp.exp(h / 2)
        if closed_hours:
            sd *= jnp.where(np.arange(len(dt))[:, None] < CLOSED_STEPS, jnp.sqrt(p["omega"]), 1)
        dp = p["mu"] * dt + sd * (np.sqrt(dt) * e1 + jump)

        e3 = jax.random.normal(keys[3], (TRADING_TICKS + 1, days), jnp.float32)
        error = p["tau"].clip(0) * e3  # in each recorded price
        ticks = jnp.abs(dp[CLOSED_STEPS:] + jnp.diff(error, axis=0))  # absolute ten-minute returns
        rets = dp.sum(0)[1:] + jnp.diff(error[-1])
        rv = jnp.sum(ticks**2, 0)
        bv = np.pi / 2 * jnp.sum(ticks[1:] * ticks[:-1], 0)
        return {"rets": rets[-n:], "rv": rv[-n:], "bv": bv[-n:]}

    return ss.Model(
        prior={
            "mu": dist.Uniform(-0.1, 0.1),
            "kappa": dist.Uniform(0.001, 0.2),
            "alpha": dist.Uniform(-6, 1),  # the paper stops at -2, below the S&P 500's level
            "sigma": dist.Uniform(0.5, 1.5),
            "rho": dist.Uniform(-0.99, -0.5),
            "lambda0": dist.Uniform(-0.02, 0.05),
            "lambda1": dist.Uniform(2, 5),
            "tau": dist.Uniform(-0.02, 0.05),
        }
        | ({"omega": dist.Uniform(0, 1)} if closed_hours else {}),
        simulate=simulate,
        summarize=_summarize,
        # Beyond this sd of h, variances span more than 20 orders of magnitude.
        constraint=lambda p: p["sigma"] < 6 * jnp.sqrt(2 * p["kappa"]),
    )


def _log_variance(p: Named, dt: np.ndarray, e2: Array) -> Array:
    """The log variance h at the start of each [step, day], by its exact transition:

        h' - alpha = decay (h - alpha) + shock

    That is linear in the shocks, so all days run side by side from zero and are then chained.
    """

    def advance(h: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return step[0] * h + step[1], h

    decay = jnp.exp(-p["kappa"] * dt)
    shock = p["sigma"] * jnp.sqrt(-jnp.expm1(-2 * p["kappa"] * dt) / (2 * p["kappa"])) * e2
    ends, within = jax.lax.scan(advance, jnp.zeros_like(e2[0]), (decay, shock))
    _, starts = jax.lax.scan(advance, jnp.float32(0), (jnp.exp(-p["kappa"] * dt.sum(0)), ends))
    return p["alpha"] + within + starts * jnp.exp(-p["kappa"] * (dt.cumsum(0) - dt))


def _summarize(data: Named) -> Named:
    """Levels, the persistence of volatility, leverage, tails, and RV against BV for the jumps."""
    rets, rv, bv = (jnp.asarray(data[name], float) for name in ("rets", "rv", "bv"))
    level, gap = jnp.log(bv), jnp.log(rv / bv)
    scaled = rets / jnp.sqrt(bv)
    size = jnp.log(jnp.abs(scaled) + 0.1 * jnp.abs(scaled).mean())
    past = [ss.stats.moving_average(level[22 - window : -1], window) for window in (1, 5, 22)]
    har = ss.stats.ols(level[22:], past)
    leverage = ss.stats.ols(har.residuals, [scaled[22:], scaled[21:-1]]).coefficients[1:]
    calm = 1 / jnp.sqrt(bv[:-1])
    gaps = ss.stats.quantile(jnp.float32(gap), [0.5, 0.99, 0.997, 1])
    sizes = ss.stats.quantile(jnp.float32(jnp.abs(scaled)), [0.5, 0.95, 0.995])
    levels = ss.stats.quantile(jnp.float32(level), [0.02, 0.5, 0.98])
    return {
        "mean_return": rets.mean(),
        "calm_return": jnp.sum(rets[1:] * calm**2) / jnp.sum(calm**2),
        "return_level": jnp.log(jnp.abs(rets).mean()),
        "rv_level": jnp.log(rv).mean(),
        "rv_sd": jnp.log(rv).std(),
        "bv_tails": jnp.diff(levels),
        "har": har.coefficients[1:],
        "har_sd": har.residual_sd,
        "har_skewness": ss.stats.moments(har.residuals)[2],
        "leverage": leverage * scaled.std(),
        "size_on_bv": ss.stats.ols(size, level).coefficients[1],
        "scaled_skewness": ss.stats.moments(scaled)[2],
        "scaled_tails": jnp.log(sizes[1:] / sizes[0]),
        "gap_sd": gap.std(),
        "gap_on_bv": ss.stats.ols(gap, level).coefficients[1],
        "gap_quantiles": gaps,
        "calm_har_sd": jnp.sqrt(jnp.sum(har.residuals**2 * calm[21:]) / jnp.sum(calm[21:])),
    }
