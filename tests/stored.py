"""The problems and the model behind the files in `files/`, which every release must open."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss

FOLDER = Path(__file__).with_name("files")
# Given y, the posterior is normal with the mean of y and an sd of 0.1.
MODEL = ss.Model(
    {"a": dist.Uniform(-1, 1)},
    lambda key, p: p["a"] + 0.1 * 2**0.5 * jax.random.normal(key, (2,)),
    lambda y: {"y": y},
)
SHARED = {
    "parameters": {"beta": (0.6, 0.9)},
    "states": {"log_y": (-4, 2), "mood": ss.solvers.MarkovChain([0, 1], [[0.9, 0.1], [0.3, 0.7]])},
    "controls": {"kept": (0, 1)},
    "shocks": ["e"],
    "transition": lambda s, c, e, p: {
        "log_y": 0.4 * (s["log_y"] + jnp.log(c["kept"])) + 0.1 * (e["e"] + e["mood"])
    },
}
EULER = ss.solvers.EulerProblem(
    **SHARED,
    residual=lambda s, c, s1, c1, p: (
        1 - 0.4 * p["beta"] * (1 - c["kept"]) / (c["kept"] * (1 - c1["kept"]))
    ),
)
BELLMAN = ss.solvers.BellmanProblem(
    **SHARED,
    reward=lambda s, c, p: s["log_y"] + jnp.log(1 - c["kept"]),
    discount=lambda p: p["beta"],
)
POLICIES = {
    "policy-1-euler.zip": EULER,
    "policy-1-bellman.zip": BELLMAN,
    "policy-1-grid.zip": BELLMAN,
}

# jaxlib's faulty fusion gets this sum wrong. The files named `spoiled-` were made with it on.
X = np.random.default_rng(0).normal(size=(30_000, 3)) * np.linspace(1, 3, 30_000)[:, None]


def mean_square(key, p):
    squares = jax.vmap(lambda x: jnp.sum(((p["a"] * jnp.eye(3)) @ x) ** 2))(X)
    return squares.mean() + 0.01 * jax.random.normal(key)


def expected_square(a):
    return a**2 * (X**2).sum(1).mean()


SQUARES = ss.Model({"a": dist.Uniform(1, 2)}, mean_square, lambda y: {"square": y})

# NumPyro gives this prior no bounds, and `moved-1-MomentNetworks.zip` was fitted without them.
MOVED = ss.Model(
    {"a": dist.TransformedDistribution(dist.Beta(2, 2), dist.transforms.AffineTransform(-1, 2))},
    MODEL.simulate,
    MODEL.summarize,
)

# Simulations fail above 0.5, which cuts the posterior. `failing-1-*.zip` hold three older forms of
# the model of failures.
FAILING = ss.Model(
    MODEL.prior,
    lambda key, p: jnp.where(p["a"] > 0.5, jnp.nan, MODEL.simulate(key, p)),
    MODEL.summarize,
)
