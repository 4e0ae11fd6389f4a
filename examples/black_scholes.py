"""Moment networks as a differentiable surrogate: call prices, Greeks and implied volatility.

The strike is 1. The nets see prices alone, and are checked against the textbook formulas.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy.stats import norm

import sbi_struct as ss

RANGES = {"spot": (0.7, 1.3), "years": (0.2, 2), "volatility": (0.1, 0.5), "rate": (0, 0.08)}


def formulas(p):
    s, t, v, r = (p[name] for name in RANGES)
    d1 = (jnp.log(s) + (r + v**2 / 2) * t) / (v * t**0.5)
    paid = jnp.exp(-r * t) * norm.cdf(d1 - v * t**0.5)
    return {
        "price": s * norm.cdf(d1) - paid,
        "delta": norm.cdf(d1),
        "gamma": norm.pdf(d1) / (s * v * t**0.5),
        "vega": s * norm.pdf(d1) * t**0.5,
        "theta": -s * norm.pdf(d1) * v / (2 * t**0.5) - r * paid,
    }


def model():
    return ss.Model(
        prior={name: dist.Uniform(*ends) for name, ends in RANGES.items()},
        simulate=lambda _, p: formulas(p)["price"],
        summarize=lambda price: {"price": price},
    )


def from_nets(fit, p, quote):
    def price(p):
        return fit.moments(p)["price"]

    def bisect(ends, _):
        high = price(p | {"volatility": ends.mean()}) > quote
        return ends.at[high.astype(int)].set(ends.mean()), None

    bracket, _ = jax.lax.scan(bisect, jnp.array(RANGES["volatility"]), length=25)
    slopes = jax.grad(price)(p)
    return {
        "price": price(p),
        "delta": slopes["spot"],
        "gamma": jax.grad(lambda p: jax.grad(price)(p)["spot"])(p)["spot"],
        "vega": slopes["volatility"],
        "theta": -slopes["years"],
        "implied volatility": bracket.mean(),
    }


def errors(fit):
    """At 1,000 new options, in units of each quantity's own sd."""
    rng = np.random.default_rng(0)
    options = {name: rng.uniform(*ends, 1000) for name, ends in RANGES.items()}
    exact = pd.DataFrame(formulas(options) | {"implied volatility": options["volatility"]})
    found = jax.jit(jax.vmap(lambda *one: from_nets(fit, *one)))(options, exact["price"].to_numpy())
    gaps = (pd.DataFrame(found)[exact.columns] - exact) / exact.std()
    # Where vega is nil, a price says nothing about volatility.
    gaps.loc[exact["vega"] < 0.05, "implied volatility"] = np.nan
    return pd.DataFrame({"rms": (gaps**2).mean() ** 0.5, "worst": gaps.abs().max()})


if __name__ == "__main__":
    fit = ss.MomentNetworks(steps=4000).fit(model(), 40_000)
    gaps = errors(fit)
    print(fit.diagnostics["accuracy"], gaps.round(4), sep="\n\n")
