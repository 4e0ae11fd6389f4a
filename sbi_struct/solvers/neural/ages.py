"""One net for all ages.

A policy is far from smooth in age: it turns sharply in the last periods, and jumps at retirement.
So each age has a few inputs of its own, which are learned, and its own shift in the outputs. The
attributes' names and the fixed input are part of the file format.
"""

import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

from sbi_struct.networks.film import Conditioned
from sbi_struct.solvers.problems import Problem

OWN_INPUTS = int(os.environ.get("OWN", 3))


class ByAge(nnx.Module):
    """A `Conditioned` net whose first state is the place of age."""

    def __init__(
        self, problem: Problem, sizes: Sequence[int], film: bool, rng: np.random.Generator
    ) -> None:
        assert problem.horizon is not None
        ages, wider = len(problem.horizon.ages), [sizes[0] + 1 + OWN_INPUTS, *sizes[1:]]
        self.net = Conditioned(problem.n_parameters, wider, film, rng, jnp.tanh)
        self.inputs = nnx.Param(jax.device_put(np.zeros((ages, OWN_INPUTS), np.float32)))
        self.shifts = nnx.Param(jax.device_put(np.zeros((ages, sizes[-1]), np.float32)))

    def __call__(self, conditions: Array, places: Array) -> Array:
        ages = len(self.shifts)
        index = jnp.round((places[0] + 1) / 2 * (ages - 1)).astype(int)
        log_left = jnp.asarray(2 * np.log(ages - np.arange(ages)) / np.log(ages) - 1)
        inputs = jnp.concatenate([places, log_left[index, None], self.inputs[index]])
        return self.net(conditions, inputs) + self.shifts[index]


def net_of_states(
    problem: Problem, sizes: Sequence[int], film: bool, rng: np.random.Generator
) -> Conditioned | ByAge:
    """A net that takes the places of the parameters and of the states."""
    if problem.horizon:
        return ByAge(problem, sizes, film, rng)
    return Conditioned(problem.n_parameters, sizes, film, rng, jnp.tanh)
