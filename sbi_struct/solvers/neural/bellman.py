"""Training value and policy nets on a Bellman equation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit, simulator_jit
from sbi_struct.core.seeds import generator
from sbi_struct.solvers import points
from sbi_struct.solvers.assessment import require_finite
from sbi_struct.solvers.neural.nets import BellmanNet
from sbi_struct.solvers.neural.solver import Course, NeuralSolver
from sbi_struct.solvers.problems.bellman import BellmanProblem
from sbi_struct.solvers.problems.expectations import MonteCarlo, Rule
from sbi_struct.stats import quantile


@dataclass(frozen=True, kw_only=True)
class BellmanSolver(NeuralSolver):
    """Deep policy iteration (Duarte and Fonseca 2026), then Levenberg-Marquardt.

    The options are those of `EulerSolver`. `hidden` applies to the value and the policy net.
    With quadrature, `steps` is by default 12,000 and `finish_steps` 250.
    """

    problem_class = BellmanProblem
    course_with_quadrature = Course(12_000, 250, muon=True)

    def rule(self, problem: Any) -> Rule:
        rule = super().rule(problem)
        if isinstance(rule, MonteCarlo) and problem.prices is not None:
            raise ValueError(
                "The reward need not be linear in prices, so Monte Carlo prices would bias it. "
                "Set expectation to 'monomial' or 'gauss_hermite'."
            )
        return rule

    def new_nets(self, problem: BellmanProblem, rng: np.random.Generator) -> BellmanNet:
        # The same for every seed, since the reward's scale is built into the compiled programs.
        box = points.uniform(problem, 2048, generator(0, "typical rewards"))
        rewards = np.asarray(_typical_rewards(problem, box))
        require_finite(problem, "reward", box, rewards)
        film = self.conditioning == "film"
        return BellmanNet(problem, self.hidden, film, rng, *map(float, centre_and_scale(rewards)))


@partial(jit, static=1)
def _typical_rewards(problem: BellmanProblem, box: Array) -> Array:
    return jax.vmap(problem.typical_reward)(box)


@simulator_jit
def centre_and_scale(rewards: Any) -> tuple[Array, Array]:
    """The median and half the central 68% range, which is the unit of Bellman errors."""
    low, centre, high = quantile(rewards, np.array([0.16, 0.5, 0.84]))
    size = jnp.where(centre == 0, 1.0, abs(centre))
    return centre, jnp.where(high - low > 1e-9 * abs(centre), (high - low) / 2, size)
