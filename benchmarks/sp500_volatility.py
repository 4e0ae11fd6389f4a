"""The demo's S&P 500 posteriors beside exact MSM and the full-likelihood posterior."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from common import header, mean_and_sd, row, start
from numpyro.diagnostics import summary

import sbi_struct as ss
import simulators


def likelihood_model(prior, y):
    """The simulator's model, with the latent log variances sampled."""
    p = {name: numpyro.sample(name, distribution) for name, distribution in prior.items()}
    numpyro.factor("constraint", jnp.where(p["sigma"] ** 2 < 25 * (1 - p["rho"] ** 2), 0, -jnp.inf))
    u = numpyro.sample("u", dist.Normal(jnp.zeros(len(y)), 1))
    first = u[0] * jnp.sqrt((1 - p["rho"] ** 202) / (1 - p["rho"] ** 2))  # after the burn-in
    _, rest = jax.lax.scan(lambda h, u: (p["rho"] * h + u,) * 2, first, u[1:])
    h = p["sigma"] * jnp.append(first, rest)
    numpyro.sample("y", dist.Normal(0, p["phi"] * jnp.exp(h / 2)), obs=y)


def main():
    from demo import sp500_returns
    from known import same_nets

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-likelihood", action="store_true", help="skip NUTS")
    parser.add_argument("--no-gp", action="store_true", help="skip the eight GP fits")
    options = parser.parse_args()
    start()
    y, model = sp500_returns().to_numpy(), simulators.stochastic_volatility()
    runs, notes = ss.simulate(model, 120_000, progress=False), []
    header("Method", *model.prior)
    emulated = ss.NeuralMSM().fit(model, runs, progress=False)
    for fit in (
        ss.NNE().fit(model, runs, progress=False),
        emulated,
        same_nets(emulated, exact=True),
        same_nets(emulated, log_determinant=True),
    ):
        result = fit.infer(y, progress=False)
        row(result.method, *mean_and_sd(result.summary()))
        check = ss.predictive_check(result, progress=False)
        notes += [f"{result.method}: p = {check.p_value:.3f} {check.unmatched} {result.warnings}"]
    if not options.no_gp:
        gps = [ss.GPSurrogate().fit(model, seed=seed, progress=False) for seed in range(8)]
        tables = [fit.infer(y, progress=False).summary() for fit in gps]
        row("GPSurrogate, the mean of eight seeds", *mean_and_sd(sum(tables) / len(tables)))
        sds = np.array([table["sd"] for table in tables])
        notes += [f"The GP's sds run from {sds.min(0).round(3)} to {sds.max(0).round(3)}."]
    print("", *notes, sep="\n")
    if options.no_likelihood:
        return

    kernel = numpyro.infer.NUTS(likelihood_model, init_strategy=numpyro.infer.init_to_median)
    chains = numpyro.infer.MCMC(
        kernel,
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(jax.random.key(0), model.prior, y)
    draws = chains.get_samples(group_by_chain=True)
    table = summary({name: np.asarray(draws[name]) for name in model.prior}).values()
    cells = [f"{one['mean']:.3f} ({one['std']:.3f})" for one in table]
    row("Full likelihood (NumPyro NUTS)", *cells)
    print(
        f"\nNUTS: ESS at least {min(one['n_eff'] for one in table):.0f}, R-hat at most "
        f"{max(one['r_hat'] for one in table):.3f}, "
        f"{chains.get_extra_fields()['diverging'].sum()} divergences."
    )


if __name__ == "__main__":
    main()
