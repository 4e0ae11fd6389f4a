"""Two posteriors for the volatility model that owe nothing to our estimators."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import sbi_struct as ss

ACCEPTED = 1000


def full_likelihood(model: ss.Model, y: np.ndarray, draws: int) -> pd.DataFrame:
    """Draws from four chains of NUTS, which samples the latent log variances too."""

    def joint() -> None:
        p = {name: numpyro.sample(name, prior) for name, prior in model.prior.items()}
        numpyro.factor("constraint", jnp.where(model.constraint(p), 0, -jnp.inf))
        u = numpyro.sample("u", dist.Normal(jnp.zeros(len(y)), 1))
        first = u[0] * jnp.sqrt((1 - p["rho"] ** 202) / (1 - p["rho"] ** 2))  # after the burn-in
        _, rest = jax.lax.scan(lambda h, u: (p["rho"] * h + u,) * 2, first, u[1:])
        h = p["sigma"] * jnp.append(first, rest)
        numpyro.sample("y", dist.Normal(0, p["phi"] * jnp.exp(h / 2)), obs=y)

    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(joint, init_strategy=numpyro.infer.init_to_median),
        num_warmup=draws // 2,
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(jax.random.key(0))
    return pd.DataFrame({name: chains.get_samples()[name] for name in model.prior})


def rejection(model: ss.Model, observed: pd.Series, count: int) -> pd.DataFrame:
    """The parameters of the simulations nearest the data, after Fearnhead and Prangle (2012).

    Nearness is that of the parameters' regressions on a quadratic in the statistics' normal scores.
    Those are run on all simulations, and again on the nearest tenth.
    """
    runs = ss.simulate(model, count, seed=1)
    usable = np.isfinite(runs.statistics).all(axis=1)
    theta, statistics = runs.parameters[usable], np.vstack([observed, runs.statistics[usable]])
    scores = special.ndtri(stats.rankdata(statistics, axis=0) / (len(statistics) + 1))
    x = np.c_[np.ones(len(theta)), scores[1:] - scores[0]]  # so the data's terms are 1, 0, 0, ...
    first, second = np.triu_indices(x.shape[1])
    for kept in (len(theta) // 10, ACCEPTED):
        terms = x[:, first] * x[:, second]
        coefficients = np.linalg.solve(terms.T @ terms, terms.T @ theta.to_numpy())
        fitted = terms @ coefficients
        gaps = (fitted - coefficients[0]) / (theta.to_numpy() - fitted).std(0)
        nearest = np.argsort((gaps**2).sum(1))[:kept]
        theta, x = theta.iloc[nearest], x[nearest]
    return theta
