"""A price as a pseudo-parameter: no root finder, and the market still clears.

Household i spends exp(taste + SPREAD e[i]), and so demands that over the price. Supply for each
household is the price to the power ELASTICITY. A survey records spending, but not the price.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss

HOUSEHOLDS, SPREAD, ELASTICITY = 200, 0.3, 0.5


def simulate(key, p):
    spending = jnp.exp(p["taste"] + SPREAD * jax.random.normal(key, (HOUSEHOLDS,)))
    return {"spending": spending, "demand": spending / p["price"]}


def model():
    return ss.Model(
        prior={"taste": dist.Uniform(-0.5, 1), "price": dist.Uniform(0.5, 2.5)},
        simulate=simulate,
        summarize=lambda d: {"log_spending": jnp.log(d["spending"]).mean()},
        equilibrium=lambda d, p: {
            "excess_demand": d["demand"].mean() / p["price"] ** ELASTICITY - 1
        },
    )


def clearing_price(taste):
    return np.exp((taste + SPREAD**2 / 2) / (1 + ELASTICITY))


def survey(taste):
    return {"spending": np.random.default_rng(0).lognormal(taste, SPREAD, HOUSEHOLDS)}


if __name__ == "__main__":
    result = ss.SMM().fit(model()).infer(survey(0.4))
    print(result)
    price = clearing_price(result.summary().loc["taste", "estimate"])
    print(f"At the estimated taste, the formula clears the market at {price:.4f}.")
