"""Indirect inference: an MA(1), matched through the coefficients of an auxiliary AR(4)."""

import jax
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss


def simulate(key, p):
    e = p["sigma"] * jax.random.normal(key, (501,))
    return e[1:] + p["theta"] * e[:-1]


def auxiliary(y):
    fit = ss.stats.ols(y[4:], [y[4 - lag : -lag] for lag in (1, 2, 3, 4)], constant=False)
    return {"ar": fit.coefficients, "residual_sd": fit.residual_sd}


if __name__ == "__main__":
    from statsmodels.tsa.arima.model import ARIMA

    prior = {"theta": dist.Uniform(-0.95, 0.95), "sigma": dist.Uniform(0.2, 3)}
    model = ss.Model(prior, simulate, auxiliary)
    y = np.asarray(simulate(jax.random.key(0), {"theta": 0.5, "sigma": 1.0}))

    result = ss.SMM().fit(model).infer(y)
    columns = {
        "Sandwich": result,
        "Bootstrap": ss.bootstrap(result, 200),
        "sigma = 1": ss.SMM().fit(model.fix(sigma=1)).infer(y),
    }
    print(ss.table(columns, level=0.95), result.diagnostics["moments"].round(3), sep="\n\n")
    exact = ARIMA(y, order=(0, 0, 1), trend="n").fit()
    print(f"\nMaximum likelihood: theta = {exact.params[0]:.4f} ({exact.bse[0]:.4f})")
