"""Posterior model probabilities, from a discrete parameter that picks the model.

Firms' patent counts are Poisson if all firms are alike, and geometric if their rates differ
exponentially. Both priors are conjugate, so the exact probabilities are known.

The probabilities are given the statistics. The mean is sufficient within each model, but only with
the mean of log y! is it sufficient for the choice between them (Robert et al. 2011).
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

import sbi_struct as ss

FIRMS, SHAPE, RATE, A, B = 30, 4.0, 4.0, 5.0, 4.0
PATENTS = np.repeat([0, 1, 2, 3, 4], [14, 8, 4, 3, 1])


def simulate(key, p):
    first, second = jax.random.split(key)
    alike = jax.random.poisson(first, p["rate"], (FIRMS,))
    different = jax.random.geometric(second, p["stop"], (FIRMS,)) - 1
    return jnp.where(p["geometric"], different, alike)


def model():
    return ss.Model(
        prior={
            "geometric": dist.Bernoulli(0.5),
            "rate": dist.Gamma(SHAPE, RATE),
            "stop": dist.Beta(A, B),
        },
        simulate=simulate,
        summarize=lambda y: {"mean": y.mean(), "log_factorial": jax.lax.lgamma(y + 1.0).mean()},
    )


def exact_probability(y):
    """Of the geometric model, from the two marginal likelihoods."""
    n, total = len(y), y.sum()
    poisson = special.gammaln(SHAPE + total) - special.gammaln(SHAPE) + SHAPE * np.log(RATE)
    poisson -= (SHAPE + total) * np.log(RATE + n) + special.gammaln(y + 1).sum()
    geometric = special.betaln(A + n, B + total) - special.betaln(A, B)
    return special.expit(geometric - poisson)


if __name__ == "__main__":
    result = ss.NNE(parameters=["geometric"]).fit(model()).infer(PATENTS)
    print(result)
    print(f"The exact probability of the geometric model is {exact_probability(PATENTS):.3f}.")
