"""Models on which textbook moment matching goes wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import sbi_struct as ss


def noisy(mean, sd):
    """Independent normal statistics, whose means and sds are functions of `a` in (-1, 1)."""

    def simulate(key, p):
        centre = jnp.asarray(mean(p["a"]))
        return centre + jnp.asarray(sd(p["a"])) * jax.random.normal(key, centre.shape)

    return ss.Model({"a": dist.Uniform(-1, 1)}, simulate, lambda y: {"y": y})


def waves(a):
    return jnp.array([1e6 * a, jnp.sin(30 * a), jnp.cos(30 * a), jnp.sin(7 * a)])


# A criterion with ten basins. Its one monotone moment is noisy, and in large units.
WAVES = noisy(waves, lambda _: [2e5, 0.02, 0.02, 0.02])


def waves_sd(a):
    return 0.02 / np.hypot(30, 7 * np.cos(7 * a))


# The second moment is precise at a = 0, and its noise grows fast with a.
FANNING = noisy(lambda a: [a, a], lambda a: [0.3, 0.002 * jnp.exp(5 * a)])

SHARE = ss.Model(
    {"a": dist.Uniform(-1, 1)},
    lambda key, p: p["a"] + jax.random.normal(key, (400,)) > 0,
    lambda y: {"share": y.mean()},
)
SHARE_DATA = np.arange(400) < 240
SHARE_A = stats.norm.ppf(0.6)
SHARE_SD = np.sqrt(0.6 * 0.4 / 400) / stats.norm.pdf(SHARE_A)
