"""Training a policy net on its Euler equations."""

from dataclasses import dataclass

import numpy as np

from sbi_struct.solvers.neural.nets import EulerNet
from sbi_struct.solvers.neural.solver import Course, NeuralSolver
from sbi_struct.solvers.problems.euler import EulerProblem


@dataclass(frozen=True, kw_only=True)
class EulerSolver(NeuralSolver):
    """Learns one policy net for all parameter values: Adam, then Levenberg-Marquardt.

    Args:
        hidden: Widths of the tanh layers.
        conditioning: "concatenate" makes the parameters further inputs; with "film" they scale
            and shift each layer.
        expectation: "gauss_hermite", "monomial" or "monte_carlo". By default the first for up to
            three shocks, and the last for more.
        nodes: Gauss-Hermite nodes for each shock.
        draws: Monte Carlo draws for each state. By default the number that minimizes the variance
            of the loss at a fixed cost.
        antithetic: Whether a draw averages a shock and its negative.
        simulated: The share of training points that are simulated states, from 0 to 1. The rest
            are spread over the region.
        smoothing: The width of `indicator` and `positive_part` in training.
        steps: Gradient steps; by default 3,000, or 9,000 with Monte Carlo.
        batch_size: Points in each step. With Monte Carlo a step has 64 times as many evaluations,
            which are shared between points and draws.
        learning_rate: The highest rate of the cosine schedule.
        finish_steps: The most Levenberg-Marquardt steps on the weights; by default 180, and none
            with Monte Carlo.
        tolerance: The mean error on simulated states above which `solve` warns.
        finish_points: Points for those steps.
    """

    problem_class = EulerProblem
    course_with_quadrature = Course(3000, 180, muon=False)

    def new_nets(self, problem: EulerProblem, rng: np.random.Generator) -> EulerNet:
        return EulerNet(problem, self.hidden, self.conditioning == "film", rng)
