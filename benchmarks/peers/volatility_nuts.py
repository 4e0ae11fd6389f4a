"""The volatility model's posterior from its full likelihood, by NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import sbi_struct as ss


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
