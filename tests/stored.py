"""The problems and the model behind the files in `files/`, which every release must open."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import sbi_struct as ss
from sbi_struct.networks.mlp import weights_of, with_weights

FOLDER = Path(__file__).with_name("files")
# Given y, the posterior is normal with the mean of y and an sd of 0.1.
MODEL = ss.Model(
    {"a": dist.Uniform(-1, 1)},
    lambda key, p: p["a"] + 0.1 * 2**0.5 * jax.random.normal(key, (2,)),
    lambda y: {"y": y},
)
# The models behind the files of learned statistics. The sample's is that of `known.normal`.
SAMPLE = ss.Model(
    {"mu": dist.Uniform(-2, 2), "sigma": dist.Uniform(0.2, 3)},
    lambda key, p: p["mu"] + p["sigma"] * jax.random.normal(key, (100,)),
    lambda y: {"median": jnp.median(y)},
)


def growing(shape):
    def simulate(key, p):
        e, u = jax.random.normal(key, (2, *shape))
        x = jnp.exp(u)
        return {"y": jnp.where(u < 1, p["a"] * x + jnp.cumsum(e, -1), jnp.nan), "x": x}

    return ss.Model(MODEL.prior, simulate)


RAW = {"series": growing((40,)), "panel": growing((8, 16))}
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


def saving(policy):
    """The files named `solved-` were made with `policy-1-euler.zip`, and do not hold its weights.

    Those numbered 1 are from before the compiler's fault was avoided, and 1b from after.
    """

    def simulate(key, p):
        return policy({"log_y": -1.0, "mood": 0}, p)["kept"] + 0.004 * jax.random.normal(key)

    return ss.Model({"beta": dist.Uniform(0.6, 0.9)}, simulate, lambda rate: {"rate": rate})


def shifted(by, problem=EULER):
    """The stored Euler net, as if it had been trained again and come out otherwise."""
    policy = ss.load(FOLDER / "policy-1-euler.zip", EULER)
    weights, bias = weights_of(policy.solution), "policy.trunk.output.bias"
    nets = with_weights(policy.solution, weights | {bias: weights[bias] + np.float32(by)})
    return ss.solvers.Policy(problem, nets, policy.errors, [], policy.record)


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

# Each free entry, or each of the count and the level, is seen once with normal noise.
CORRELATED = ss.Model(
    {"R": dist.LKJ(3)},
    lambda key, p: p["R"][np.triu_indices(3, 1)] + 0.05 * jax.random.normal(key, (3,)),
    lambda y: {"y": y},
)
COUNTED = ss.Model(
    {"k": dist.DiscreteUniform(0, 3), "a": dist.Uniform(-1, 1)},
    lambda key, p: (
        jnp.stack([p["k"], p["a"]]) + jnp.array([0.25, 0.1]) * jax.random.normal(key, (2,))
    ),
    lambda y: {"y": y},
)

# A cake that lasts three ages, a choice between two options, and an aggregate that is forecast.
CAKE = ss.solvers.EulerProblem(
    parameters={"beta": (0.6, 0.9)},
    ages=3,
    states={"cake": ss.solvers.LogRange(0.05, 2)},
    controls=lambda s, p: {"c": (0, s["cake"])},
    shocks=["e"],
    transition=lambda s, c, e, p: {"cake": (s["cake"] - c["c"]) * jnp.exp(0.05 * e["e"])},
    residual=lambda s, c, s1, c1, p, e: 1 - p["beta"] * jnp.exp(0.05 * e["e"]) * c["c"] / c1["c"],
    terminal_controls=lambda s, p: {"c": s["cake"]},
    initial={"cake": 1},
)
SWITCH = ss.solvers.BellmanProblem(
    parameters={"beta": (0.6, 0.9)},
    states={"on": ss.solvers.Discrete([0, 1])},
    controls={"switch": ss.solvers.Choice([0, 1])},
    transition=lambda s, c, e, p: {"on": c["switch"]},
    reward=lambda s, c, p: s["on"] - 0.5 * c["switch"],
    discount=lambda p: p["beta"],
)
OWNERS = ss.solvers.EulerProblem(
    parameters={"beta": (0.6, 0.9)},
    states={
        "log_z": ss.solvers.MarkovChain([-0.05, 0.05], [[0.8, 0.2], [0.2, 0.8]]),
        "log_K": (-2.6, -1.4),
        "log_k": (-4, 0),
    },
    common=["log_z", "log_K"],
    aggregates=lambda panel, p: {"log_K": jnp.log(jnp.exp(panel["log_k"]).mean())},
    controls={"kept": (0, 1)},
    transition=lambda s, c, e, p: {
        "log_k": jnp.log(0.36 * c["kept"]) + s["log_z"] - 0.64 * s["log_K"] + s["log_k"]
    },
    residual=lambda s, c, s1, c1, p: (
        1 - p["beta"] * (1 - c["kept"]) / (c["kept"] * (1 - c1["kept"]))
    ),
    initial={"log_k": -2},
)
