"""A model that several tables share."""

import jax
import numpyro.distributions as dist

import sbi_struct as ss

PERIODS, LAGS = 400, 5
RANGES = {"mu": (-2, 2), "rho": (-0.9, 0.9), "sigma": (0.2, 3)}
AUTOREGRESSION = {"mu": 0.5, "rho": 0.5, "sigma": 1.0}  # the true values


def autoregression() -> ss.Model:
    """An AR(1) that starts at its mean, with seven moments for three parameters."""

    def simulate(key, p):
        shocks = jax.random.normal(key, (PERIODS,))
        _, y = jax.lax.scan(lambda y, e: (p["rho"] * y + e,) * 2, 0.0, shocks)
        return p["mu"] + p["sigma"] * y

    def summarize(y):
        return {"mean": y.mean(), "sd": y.std(), "acf": ss.stats.autocorrelation(y, LAGS)}

    return ss.Model({k: dist.Uniform(*ends) for k, ends in RANGES.items()}, simulate, summarize)
